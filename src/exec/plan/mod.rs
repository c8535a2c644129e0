//! The plan nodes, as DataFusion and a cluster see them.

pub(super) mod only_input;
pub(super) mod operator;
pub(super) mod properties;
#[cfg(feature = "ballista")]
pub(super) mod task;
pub(super) mod timeout;
