//! The exact check: evaluates the condition itself on many candidate pairs at once.
//!
//! Its answers must be those of DataFusion's own expressions on each pair.
//!
//! - `check`: `AND` and `OR`, in the written order.
//! - `formula`, `input`: one leaf of the condition, and the values that it reads.
//! - `kernel`: a vectorised fast path for comparisons of arithmetic.
//! - `constants`, `patterns`: fast paths for values and patterns that many pairs share.

pub(crate) mod check;
mod constants;
pub(crate) mod formula;
pub(crate) mod input;
mod kernel;
mod patterns;
