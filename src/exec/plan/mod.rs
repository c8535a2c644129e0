//! The plan nodes, as DataFusion and a cluster see them.

pub(crate) mod finish;
pub(crate) mod operator;
mod properties;
mod pushdown;
pub(crate) mod rank;
mod resumed;
#[cfg(feature = "ballista")]
pub(crate) mod task;
pub(crate) mod timeout;
pub(crate) mod unary;
