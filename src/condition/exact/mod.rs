//! The exact check: the condition itself, evaluated on many pairs at once.

pub(crate) mod check;
mod constants;
pub(crate) mod formula;
pub(crate) mod input;
mod kernel;
mod patterns;
