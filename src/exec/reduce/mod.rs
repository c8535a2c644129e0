//! Reduces the pairs of a probe batch to the best few of each row, or to totals.

pub(super) mod best;
pub(super) mod by_value;
pub(super) mod held;
pub(super) mod repeats;
pub(super) mod selection;
mod states;
pub(super) mod totals;
