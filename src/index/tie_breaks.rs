//! Lets an index that knows one sort key serve an order of several, without proposing every row
//! that ties on the first. Each prepares the build rows, and then builds that index on them.
//!
//! ```text
//! ORDER BY b.priority, b.id        ByRank         the rows' ranks are the one sort key
//! ORDER BY abs(a.t - b.t), b.id    FirstOfEquals  of the rows with one t, only the first k stay
//! ```

use std::sync::Arc;

use datafusion::arrow::array::Float64Array;
use datafusion::common::Result;

use super::join_index::{BuildKeys, BuiltIndex};
use super::row_order::{OrderedRows, RowOrder};
use super::spec::{IndexKind, KeySize};
use crate::kernels::{NO_GROUP, Role, Workers};
use crate::tuning::Branch;

#[derive(Debug)]
pub(crate) enum Preparation {
    /// Fills the build key `rank` with each row's rank in the order, as a float. Rows that tie get
    /// one rank if `keeps_ties` is set.
    ByRank { rank: usize, keeps_ties: bool },
    /// Keeps the first `count` in the order among rows that agree in `keys`. Those must be all that
    /// the condition and the earlier sort keys read, so that such rows tie for every probe row.
    FirstOfEquals { keys: RowOrder, count: usize },
}

#[derive(Debug)]
pub(crate) struct WithTieBreaks {
    pub preparation: Preparation,
    pub order: RowOrder,
    pub inner: Arc<dyn IndexKind>,
}

impl IndexKind for WithTieBreaks {
    fn name(&self) -> &str {
        self.inner.name()
    }

    fn keys(&self, role: Role) -> Vec<usize> {
        let mut all = self.inner.keys(role);
        if let Preparation::FirstOfEquals { keys, .. } = &self.preparation {
            all.extend(keys.keys(role));
        }
        all.extend(self.order.keys(role));
        all
    }

    fn peak_bytes(&self, size: KeySize) -> usize {
        self.inner.peak_bytes(size).max(self.order.peak_bytes(size)) + 8 * size.rows
    }

    fn knows_order(&self) -> bool {
        true
    }

    fn build(&self, mut source: BuildKeys, workers: &Workers) -> Result<BuiltIndex> {
        match &self.preparation {
            Preparation::ByRank { rank, keeps_ties } => {
                Branch::OrderByRank.count();
                let OrderedRows { rows, ties } = self.order.sorted(&source, workers)?;
                let mut ranks = vec![0.0; rows.len()];
                rows.iter().zip(0_u32..).for_each(|(&row, at)| ranks[row as usize] = at.into());
                for run in ties.into_iter().filter(|_| *keeps_ties) {
                    rows[run.clone()]
                        .iter()
                        .for_each(|&row| ranks[row as usize] = run.start as f64);
                }
                let (ranks, mut start) = (Float64Array::from(ranks), 0);
                for batch in &mut source.batches {
                    batch.columns[*rank] = Arc::new(ranks.slice(start, batch.rows));
                    start += batch.rows;
                }
            }
            Preparation::FirstOfEquals { keys, count } => {
                let mut sorted = keys.sorted(&source, workers)?;
                sorted.ties.retain(|run| run.len() > *count);
                sorted.sort_ties_by(
                    &Vec::from_iter(source.groups.iter().map(|&own| own.into())),
                    workers,
                )?;
                sorted.ties.retain(|run| run.len() > *count);
                let crowded = sorted.ties.clone();
                Branch::FirstOfEquals.count_if(!crowded.is_empty());
                self.order.break_ties(&mut sorted, &source, workers)?;
                for &row in crowded.into_iter().flat_map(|run| &sorted.rows[run][*count..]) {
                    source.groups[row as usize] = NO_GROUP;
                }
            }
        }
        self.inner.build(source, workers)
    }
}
