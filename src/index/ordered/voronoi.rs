//! Gives each position a stretch of its group's codes, so that one search finds the nearest row.

use datafusion::common::Result;

use super::sorted::{in_group, put_in_groups};
use crate::index::cursors::NO_POSITION;
use crate::kernels::{NO_GROUP, SortedWords, Workers, vec_bytes};

pub(crate) struct Voronoi1d {
    /// The last word of each stretch.
    words: SortedWords,
    top: u64,
    has_rows: Vec<bool>,
}

impl Voronoi1d {
    /// `sorted` orders the positions by group. `border` gives the last word that is nearer to a
    /// position than to the next in its group, whose first word it gets too.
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

    /// [`NO_POSITION`] where the group has no rows.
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
