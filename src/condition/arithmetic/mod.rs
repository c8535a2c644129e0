//! Translates expressions into programs of interval arithmetic, which `crate::intervals` runs.
//!
//! Given a range for each input, a program gives a range that contains every possible result. An
//! index uses that to rule out many build rows at once, and the planner to solve a test for one of
//! its parts.
//!
//! - `compile`: the translation.
//! - `functions`, `sphere`: what it knows of DataFusion's functions and of great-circle formulas.
//! - `solve`: what the planner asks of programs.
//! - `soundness`: a test of the ranges against DataFusion's real results.

mod compile;
mod functions;
pub(crate) mod solve;
#[cfg(all(test, any(feature = "cli", datafusion_56)))]
mod soundness;
mod sphere;
