//! Numbers the groups of rows with equal keys, so that every index can search within one.

use std::slice::from_ref;

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;

use super::ids::{KeyIds, WordIds};
use crate::index::keys::for_each_null;
use crate::index::search::{KeyBatch, NO_GROUP};
use crate::index::spec::IndexSpec;
use crate::workers::Workers;

pub(crate) struct Groups {
    probe_filters: Vec<usize>,
    keys: Vec<KeyIds>,
    /// For each key after the first, the ids of (group so far, that key's id).
    combinations: Vec<WordIds>,
    count: usize,
}

impl Groups {
    /// Returns the groups, and the group of each broadcast row.
    pub fn build(
        spec: &IndexSpec,
        batches: &[KeyBatch],
        workers: &Workers,
    ) -> Result<(Self, Vec<u32>)> {
        let mut groups = Self {
            probe_filters: spec.filters.probe.clone(),
            keys: vec![],
            combinations: vec![],
            count: 1,
        };
        let mut row_groups = vec![0; batches.iter().map(|batch| batch.rows).sum()];
        for equality in &spec.equalities {
            let chunks: Vec<ArrayRef> = batches
                .iter()
                .map(|batch| batch.columns[equality.keys.broadcast].clone())
                .collect();
            let (key, ids) = KeyIds::build(equality, &chunks, workers)?;
            if groups.keys.is_empty() {
                (groups.count, row_groups) = (key.count, ids);
            } else {
                let (combination, combined) = WordIds::build(&paired(&row_groups, &ids), workers)?;
                let dead = |row: usize| row_groups[row] == NO_GROUP || ids[row] == NO_GROUP;
                let keep_dead = |(row, id)| if dead(row) { NO_GROUP } else { id };
                row_groups = combined.into_iter().enumerate().map(keep_dead).collect();
                groups.count = combination.count();
                groups.combinations.push(combination);
            }
            groups.keys.push(key);
        }
        let mut rest = row_groups.as_mut_slice();
        for batch in batches {
            let (of_batch, later) = rest.split_at_mut(batch.rows);
            apply_filters(&spec.filters.broadcast, batch, of_batch)?;
            rest = later;
        }
        Ok((groups, row_groups))
    }

    /// The group of each probe row.
    pub fn look_up(&self, batch: &KeyBatch) -> Result<Vec<u32>> {
        let mut keys = self.keys.iter().map(|key| key.look_up(batch));
        let mut groups = keys.next().unwrap_or_else(|| Ok(vec![0; batch.rows]))?;
        // A combination with a dead key may have an id, but no indexed row has that id.
        for (ids, combination) in keys.zip(&self.combinations) {
            groups = combination.look_up(&paired(&groups, &ids?));
        }
        apply_filters(&self.probe_filters, batch, &mut groups)?;
        Ok(groups)
    }

    /// Every group number is below this.
    pub fn count(&self) -> usize {
        self.count
    }

    pub fn bytes(&self) -> usize {
        self.keys
            .iter()
            .map(KeyIds::bytes)
            .chain(self.combinations.iter().map(WordIds::bytes))
            .sum()
    }
}

fn paired(first: &[u32], second: &[u32]) -> Vec<u64> {
    first.iter().zip(second).map(|(&high, &low)| u64::from(high) << 32 | u64::from(low)).collect()
}

fn apply_filters(filters: &[usize], batch: &KeyBatch, groups: &mut [u32]) -> Result<()> {
    for &filter in filters {
        let passes = cast(&batch.columns[filter], &DataType::Boolean)?;
        (!passes.as_boolean().values()).set_indices().for_each(|row| groups[row] = NO_GROUP);
        for_each_null(from_ref(&passes), |row| groups[row] = NO_GROUP);
    }
    Ok(())
}
