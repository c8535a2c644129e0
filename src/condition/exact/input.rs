//! The values that the exact check reads.

use datafusion::arrow::array::ArrayRef;
use datafusion::common::Result;

use crate::kernels::Role;

/// Whether one-sided parts are computed once for each row, ahead of the check.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Hoisting {
    On,
    /// For rows on which a hoisted part fails, since it might be guarded.
    Off,
}

/// The values of one slot.
pub(crate) enum SlotValues {
    /// One for each pair.
    Each(ArrayRef),
    /// A single value, the same for all pairs.
    Same(ArrayRef),
}

/// Gives a slot's values for the pairs under check.
pub(crate) type SlotReader<'a> = &'a dyn Fn(Role, usize) -> Result<SlotValues>;
