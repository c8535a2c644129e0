//! What a query keeps of a join's pairs. Expressions read the left input's columns, then the right's.

pub(super) mod reducer;
pub(super) mod request;
pub(super) mod tallied;
