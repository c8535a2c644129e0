//! Equality keys, and lists with a common element.
//!
//! - `groups` numbers the sets of rows with equal keys, within which every other index searches.
//! - `table` is its hash table, `columns` the form of the keys in it, and `sampled` a faster way to
//!   build it when few keys are distinct.
//! - `whole_groups` is the index for equalities alone, and `lists` an inverted index over elements.

pub(crate) mod columns;
pub(crate) mod groups;
pub(crate) mod lists;
mod sampled;
mod table;
pub(crate) mod whole_groups;
