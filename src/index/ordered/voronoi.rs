//! A Voronoi diagram in one dimension, so that one search finds the nearest build row.
//!
//! The rows are sorted by *word*, a number that combines their equality group and their key's code.
//! Each row owns the cell of words that are nearest to it, and the cells of a group cover all of
//! its words. Only the last word of each cell is stored, so the rank of a probe's word among those
//! is the nearest row's position in the sorted order.
//!
//! ```text
//! codes         10  20  50
//! cells end at  15  35  top      code 30 has rank 1, the position of 20
//! ```

use datafusion::common::Result;

use super::sorted::{in_group, put_in_groups};
use crate::index::cursors::NO_POSITION;
use crate::kernels::{NO_GROUP, SortedWords, Workers, vec_bytes};

pub(crate) struct Voronoi1d {
    /// The last word of each cell.
    words: SortedWords,
    top: u64,
    /// Whether each group has any rows.
    has_rows: Vec<bool>,
}

impl Voronoi1d {
    /// `sorted` has the word of each position. `border(position, first)` gives the last word in the
    /// cell of a position that is not the last of its group, where `first` is the group's first
    /// word.
    pub fn new(
        sorted: &[u64],
        top: u64,
        border: impl Fn(usize, u64) -> u64,
        workers: &Workers,
    ) -> Result<Self> {
        let (mut words, mut has_rows) = (Vec::with_capacity(sorted.len()), vec![]);
        while let Some(word) = sorted.get(words.len()) {
            let group = (word / (top + 1)) as u32;
            let (first, last) = (in_group(group, 0, top), in_group(group, top, top));
            has_rows.resize(group as usize, false);
            has_rows.push(true);
            let others = sorted[words.len() + 1..].iter().take_while(|&&word| word <= last).count();
            words.extend((words.len()..words.len() + others).map(|at| border(at, first)));
            words.push(last);
        }
        Ok(Self { words: SortedWords::new(words, workers)?, top, has_rows })
    }

    /// The nearest position for each probe row, or [`NO_POSITION`] if its group has no rows.
    pub fn positions(&self, groups: &[u32], mut codes: Vec<u64>) -> Vec<u32> {
        put_in_groups(&mut codes, groups, self.top, 0, |code| code);
        let mut positions = self.words.ranks(&codes);
        for (position, &group) in positions.iter_mut().zip(groups) {
            let has_rows = group != NO_GROUP && self.has_rows.get(group as usize) == Some(&true);
            *position = if has_rows { *position } else { NO_POSITION };
        }
        positions
    }

    pub fn bytes(&self) -> usize {
        self.words.bytes() + vec_bytes(&self.has_rows)
    }
}
