//! Translates arithmetic into programs over ranges of values, to index it or to solve it.

mod compile;
mod functions;
pub(crate) mod solve;
#[cfg(all(test, feature = "cli"))]
mod soundness;
mod sphere;
