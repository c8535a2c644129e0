//! How the exact check gets its inputs. It reads *slots*, which are numbered expressions of one
//! side, and its caller supplies their values for the pairs under check.

use datafusion::arrow::array::ArrayRef;
use datafusion::common::Result;

use crate::kernels::Role;

/// Whether one-sided parts are computed once for each row, ahead of the check.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Hoisting {
    On,
    /// Only plain columns are slots. This suits few pairs, and rows on which a hoisted part fails,
    /// since the condition may guard that part.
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
