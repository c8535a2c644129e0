//! Finds the keys that differ from the probe's: those below it and those above.

use std::slice::from_ref;

use datafusion::common::Result;

use super::axis::Axis;
use super::codes::Codes;
use super::sorted::SortedRows;
use crate::index::candidates::Cursor;
use crate::index::keys::for_each_null;
use crate::index::ranges::Ranges;
use crate::index::role::PerRole;
use crate::index::search::{Built, KeyBatch, NO_GROUP, Search, Source};
use crate::workers::Workers;

struct NotEqual {
    probe_key: usize,
    axis: Axis,
    sorted: SortedRows,
}

pub(in crate::index) fn build(
    keys: PerRole<usize>,
    mut source: Source,
    workers: &Workers,
) -> Result<Built> {
    let chunks = source.column(keys.broadcast);
    for_each_null(&chunks, |row| source.groups[row] = NO_GROUP);
    let (axis, [values]) = Axis::build([&chunks], source.group_count, workers)?;
    let (sorted, order) =
        SortedRows::build(&Codes { values, top: axis.top }, &source.groups, workers)?;
    Ok((Box::new(NotEqual { probe_key: keys.probe, axis, sorted }), order))
}

impl Search for NotEqual {
    fn cursor(&self, keys: &KeyBatch, mut groups: Vec<u32>) -> Result<Box<dyn Cursor + '_>> {
        let key = &keys.columns[self.probe_key];
        for_each_null(from_ref(key), |row| groups[row] = NO_GROUP);
        let codes = self.axis.codes(key)?;
        let rows = || groups.iter().zip(&codes);
        let below = rows().map(|(&group, &code)| self.sorted.positions(group, 0..code));
        let above =
            rows().map(|(&group, &code)| self.sorted.positions(group, code + 1..self.axis.top));
        Ok(Box::new(Ranges::new(below.chain(above).collect(), keys.rows)))
    }

    fn kind(&self) -> &'static str {
        "sorted"
    }

    fn bytes(&self) -> usize {
        self.axis.bytes() + self.sorted.bytes()
    }
}
