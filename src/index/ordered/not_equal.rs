//! The index for `build <> probe`.
//!
//! The build rows are sorted by the key within each group (the rows with equal equality keys), so
//! the matches of a probe row are two ranges: the keys below its own, and those above. A NULL on
//! either side matches nothing.

use std::slice::from_ref;

use datafusion::common::Result;

use super::key_encoder::{Codes, KeyEncoder};
use super::sorted::SortedRows;
use crate::index::candidates::Cursor;
use crate::index::cursors::RangeCursor;
use crate::index::join_index::{BuildKeys, BuiltIndex, JoinIndex};
use crate::index::spec::{IndexKind, KeySize};
use crate::kernels::{KeyBatch, NO_GROUP, PerRole, Role, Workers, for_each_null};

struct NotEqualIndex {
    probe_key: usize,
    encoder: KeyEncoder,
    sorted: SortedRows,
}

/// The index kind for a condition in which these two keys differ.
#[derive(Debug)]
pub(crate) struct NotEqual(pub PerRole<usize>);

impl IndexKind for NotEqual {
    fn name(&self) -> &'static str {
        "sorted"
    }

    fn keys(&self, role: Role) -> Vec<usize> {
        vec![self.0[role]]
    }

    fn peak_bytes(&self, size: KeySize) -> usize {
        size.bytes(44)
    }

    fn build(&self, mut source: BuildKeys, workers: &Workers) -> Result<BuiltIndex> {
        let Self(keys) = self;
        let chunks = source.column(keys.build);
        for_each_null(&chunks, |row| source.groups[row] = NO_GROUP);
        let (encoder, [values]) = KeyEncoder::build([&chunks], source.group_count, workers)?;
        let (sorted, order) =
            SortedRows::build(&Codes { values, top: encoder.top }, &source.groups, workers)?;
        Ok((Box::new(NotEqualIndex { probe_key: keys.probe, encoder, sorted }), order))
    }
}

impl JoinIndex for NotEqualIndex {
    fn cursor(&self, keys: &KeyBatch, mut groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>> {
        let key = &keys.columns[self.probe_key];
        for_each_null(from_ref(key), |row| groups[row] = NO_GROUP);
        let codes = self.encoder.codes(key)?;
        let rows = || groups.iter().zip(&codes);
        let below = rows().map(|(&group, &code)| self.sorted.positions(group, 0..code));
        let above =
            rows().map(|(&group, &code)| self.sorted.positions(group, code + 1..self.encoder.top));
        Ok(Box::new(RangeCursor::new(below.chain(above).collect(), keys.rows)))
    }

    fn name(&self) -> &'static str {
        "sorted"
    }

    fn bytes(&self) -> usize {
        self.encoder.bytes() + self.sorted.bytes()
    }
}
