//! Translates arithmetic into programs over ranges of values, to index it or to solve it.

pub(super) mod compile;
mod functions;
pub(super) mod solve;
#[cfg(all(test, feature = "cli"))]
mod soundness;
mod sphere;
