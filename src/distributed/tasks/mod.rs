//! A join on the executors. `task_join` is the operator, `sharing` lets an executor's tasks use one
//! build side, and `messages` and `merge` combine the tasks' matches.
//!
//! An outer, semi, anti or mark join must know whether a preserved row matched anywhere. Where such
//! a row would be copied to several places, the crate settles this in one of three ways, according
//! to what those places can share:
//!
//! - **Spilling by ranges** (`exec/spill/repartition.rs`). Build rows are replicated to several
//!   partitions, but all are joined in one process. So each copy carries its row's number and sets
//!   a bit in one shared bitmap, and the rows come out after the last partition.
//! - **A broadcast on a cluster** (`merge`). Tasks share no memory and may be retried, so each
//!   sends its bitmap through the shuffle, and a later stage takes their union. No row numbers are
//!   sent along with the side: every task has all build rows, so sorting them gives each the same
//!   numbers.
//! - **Range partitions on a cluster** (`Join::half`). A task has neither shared memory nor all
//!   build rows, so neither numbering works. Instead the preserved side is made the owner, whose
//!   rows are not copied, and nothing needs merging. A full join preserves both sides, so it runs
//!   twice, with each side as the owner once. Only one of these halves emits the pairs.

pub(super) mod merge;
pub(super) mod messages;
pub(super) mod sharing;
pub(super) mod task_join;
