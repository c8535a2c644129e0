//! The exact check: the condition itself, evaluated on many pairs at once.

pub(super) mod check;
mod constants;
pub(super) mod formula;
pub(super) mod input;
mod kernel;
mod patterns;
