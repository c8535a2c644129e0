//! Equality keys, and lists with a common element.
//!
//! - `groups` numbers the sets of rows with equal keys, within which every other index searches.
//! - `table` is its hash table, and `columns` the form of the keys in it.
//! - `whole_groups` is the index for equalities alone, and `lists` an inverted index over elements.

pub(crate) mod columns;
pub(crate) mod groups;
pub(crate) mod lists;
mod table;
pub(crate) mod whole_groups;
