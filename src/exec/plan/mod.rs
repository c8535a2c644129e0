//! The plan nodes, as DataFusion and a cluster see them.

pub(super) mod finish;
pub(super) mod only_input;
pub(super) mod operator;
mod properties;
mod pushdown;
pub(super) mod rank;
mod resumed;
#[cfg(feature = "ballista")]
pub(super) mod task;
pub(super) mod timeout;
