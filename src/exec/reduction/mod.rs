//! Describes a *reduction*: a top k or an aggregation that the join computes in place of emitting
//! all its pairs. The sibling modules `topk` and `aggregate` run it.
//!
//! - `request` is what the planner asks for. Its expressions read the left input's columns followed
//!   by the right input's, whichever is the build side.
//! - `reducer` compiles a request for one choice of the build side.
//! - `derivation` finds the aggregates that an index can compute without visiting the pairs.

pub(crate) mod derivation;
pub(crate) mod reducer;
pub(crate) mod request;
