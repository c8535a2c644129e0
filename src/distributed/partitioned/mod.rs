//! A join whose sides both go through Ballista's shuffle, so that each task builds only on its own
//! partition.
//!
//! - `planning`: puts the shuffles into the plan, by equality keys or by ranges.
//! - `route`: samples a side, or labels its rows with their range partitions.
//! - `survey`, `encoding`: the samples as rows, and the routing node as protobuf.

pub(super) mod encoding;
pub(super) mod planning;
pub(super) mod route;
mod survey;
