//! The steps that match the rows of two streams.

pub(super) mod join;
pub(super) mod lookup;
pub(super) mod sides;
