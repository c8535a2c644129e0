//! What a query keeps of a join's pairs. Expressions read the left input's columns, then the right's.

pub(crate) mod prefix_sums;
pub(crate) mod reducer;
pub(crate) mod request;
