//! An index for any arithmetic predicate: a k-d tree that is pruned by interval arithmetic.
//!
//! The predicate is evaluated over the bounding boxes of the build rows, and a box in which it
//! cannot be true is skipped. `EXPLAIN` calls this index `bounds`. The `nearest` index shares the
//! tree and the evaluator.
//!
//! - `tree` builds the tree, and `search` is the index and its cursor.
//! - `evaluator` bounds an expression over the children of a node.
//! - `fast_path` compiles a cheaper form of the expression for finite values, and `block` runs it.

pub(crate) mod block;
pub(crate) mod evaluator;
pub(crate) mod fast_path;
pub(crate) mod search;
pub(crate) mod tree;
