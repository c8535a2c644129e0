//! Indexes over the broadcast side. They know Arrow arrays, not plans or join types.
//!
//! An index puts the broadcast rows in an order of its own and answers with
//! *positions* in that order, so that neighbouring matches form runs.

mod all_pairs;
mod axis;
mod band;
mod box_tree;
mod candidates;
mod directory;
mod edit_distance;
mod groups;
mod ids;
mod interval;
mod keys;
mod not_equal;
mod ordered;
mod role;
mod sorted;
mod sorted_bytes;
mod spec;
mod text;

use datafusion::arrow::array::ArrayRef;
use datafusion::common::Result;

pub(crate) use all_pairs::AllPairs;
pub(crate) use band::{Band, Operand, Relation, Sum, band_unit};
pub(crate) use candidates::{Candidates, Cursor, Demand, Run};
pub(crate) use edit_distance::EditLimit;
use groups::Groups;
pub(crate) use keys::{is_hashable, is_ordered, value_type};
pub(crate) use role::{PerRole, Role};
pub(crate) use spec::{Bound, Direction, Equality, IndexSpec, Shape};
pub(crate) use text::TextMatch;

use crate::workers::Workers;

/// The most rows that one index holds; the top bit of a position is a flag.
pub(crate) const MAX_ROWS: usize = i32::MAX as usize - 64;

/// The evaluated keys of some rows of one side. An [`IndexSpec`] names them by number.
#[derive(Clone)]
pub(crate) struct KeyBatch {
    pub rows: usize,
    pub columns: Vec<ArrayRef>,
}

/// One way of finding the broadcast rows that a probe row can match.
trait Search: Send + Sync {
    /// `groups` has each probe row's equality group, or [`groups::NO_GROUP`].
    fn cursor(&self, keys: &KeyBatch, groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>>;
    fn kind(&self) -> &'static str;
    fn bytes(&self) -> usize;
}

/// A search, and the broadcast row at each of its positions.
type Built = (Box<dyn Search>, Vec<u32>);

/// What a search is built from.
struct Source {
    batches: Vec<KeyBatch>,
    /// Each row's equality group, or [`groups::NO_GROUP`] if it can match nothing.
    groups: Vec<u32>,
    group_count: usize,
}

impl Source {
    fn column(&self, key: usize) -> Vec<ArrayRef> {
        self.batches.iter().map(|batch| batch.columns[key].clone()).collect()
    }
}

pub(crate) struct Index {
    groups: Groups,
    search: Box<dyn Search>,
}

impl Index {
    /// Returns the index and the row at each position. Rows that can match
    /// nothing have no position. `batches` must not be empty.
    pub fn build(
        spec: &IndexSpec,
        batches: Vec<KeyBatch>,
        workers: &Workers,
    ) -> Result<(Self, Vec<u32>)> {
        let (groups, row_groups) = Groups::build(spec, &batches, workers)?;
        let source = Source { batches, groups: row_groups, group_count: groups.count() };
        let (search, order) = match &spec.shape {
            Shape::Ordered { bounds, bands } => ordered::build(bounds, bands, source, workers)?,
            Shape::NotEqual(keys) => not_equal::build(*keys, source, workers)?,
            Shape::Text { keys, patterns, matching } => {
                text::build(*keys, *patterns, *matching, source, workers)?
            }
            Shape::EditDistance { keys, limit } => {
                edit_distance::build(*keys, *limit, source, workers)?
            }
        };
        Ok((Self { groups, search }, order))
    }

    /// Starts the search for a batch of probe rows.
    pub fn cursor(&self, keys: &KeyBatch) -> Result<Box<dyn Cursor + '_>> {
        self.search.cursor(keys, self.groups.look_up(keys)?)
    }

    /// The structure that was built, which the data may have had a say in.
    pub fn kind(&self) -> &'static str {
        self.search.kind()
    }

    pub fn bytes(&self) -> usize {
        self.groups.bytes() + self.search.bytes()
    }
}

fn vec_bytes<T>(items: &Vec<T>) -> usize {
    items.capacity() * size_of::<T>()
}
