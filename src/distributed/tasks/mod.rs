//! A broadcast join on the executors: its tasks, and the merging of their matches.

pub(super) mod merge;
pub(super) mod messages;
pub(super) mod sharing;
pub(super) mod task_join;
