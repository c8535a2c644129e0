//! The plan nodes, as DataFusion and a cluster see them.

pub(super) mod only_input;
pub(super) mod operator;
mod properties;
mod pushdown;
#[cfg(feature = "ballista")]
pub(super) mod task;
pub(super) mod timeout;
