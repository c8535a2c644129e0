//! Equalities whose meaning depends on the held row: it may have a wildcard, a mask or a shift.
//!
//! Held rows are sorted into *forms* by what they care about, and within a form into *cells* by
//! their values. A probe row looks up one cell in each form, and another index may search that.

mod cells;
pub(super) mod field;
pub(super) mod search;
