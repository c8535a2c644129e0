//! Builds a table from broadcast rows.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result};

use super::layout::Layout;
use super::sampling;
use super::store::Store;
use super::table::{IndexedPass, Table};
use crate::condition::{Hoisting, Pass};
use crate::exec::join::Join;
use crate::exec::keys::{MAX_SUSPECTS, evaluate, evaluate_keys};
use crate::exec::metrics::Metrics;
use crate::index::Index;
use crate::workers::Workers;

/// So few rows are indexed on the spot, without the cost of another thread.
const INLINE_ROWS: usize = 256;

/// What a table is built from.
pub(crate) struct Material {
    pub join: Arc<Join>,
    /// At least one, and none is empty.
    pub batches: Vec<RecordBatch>,
    /// Rows to try the indexes on.
    pub probe_sample: RecordBatch,
    pub metrics: Metrics,
}

impl Material {
    /// Builds on threads that may block. Dropping the future stops them.
    pub async fn build(self, threads: usize) -> Result<Table> {
        let workers = Workers::new(threads).for_rows(self.rows());
        if self.rows() <= INLINE_ROWS {
            return self.build_with(&workers);
        }
        let _cancel = workers.cancel_on_drop();
        let built =
            SpawnedTask::spawn_blocking(move || self.build_with(&workers)).join_unwind().await;
        built.map_err(|cause| DataFusionError::ExecutionJoin(Box::new(cause)))?
    }

    fn rows(&self) -> usize {
        self.batches.iter().map(RecordBatch::num_rows).sum()
    }

    fn build_with(self, workers: &Workers) -> Result<Table> {
        let (join, metrics, rows) = (Arc::clone(&self.join), self.metrics.clone(), self.rows());
        let _timer = metrics.build_time.timer();
        let chosen = sampling::choose(&join.accesses, &self.batches, &self.probe_sample);
        let mut planned = join.accesses[chosen].passes.as_slice();
        let indexed =
            workers.map(planned.iter().collect(), &|pass, workers| self.index(pass, workers));
        // A bad pattern stops an index. The loop raises the error only where the condition does.
        let indexed = indexed.or_else(|_| workers.check_cancelled().map(|()| vec![]))?;
        planned = &planned[..indexed.len()];
        let (passes, order, suspects) = share_positions(planned, indexed, rows);

        let mut layout = Layout::new(&join, planned, Hoisting::On)?;
        let columns = match self.evaluate_slots(&layout, workers) {
            Ok(columns) => columns,
            Err(_) => {
                layout = Layout::new(&join, planned, Hoisting::Off)?;
                self.evaluate_slots(&layout, workers)?
            }
        };
        let chunk_rows: Vec<usize> = self.batches.iter().map(RecordBatch::num_rows).collect();
        drop(self);
        let table = Table {
            rows,
            passes,
            store: Store::new(columns, layout.busy_slots, &chunk_rows, order, workers)?,
            hoisted: layout.hoisted,
            unhoisted: layout.unhoisted,
            probe_slots: layout.slots.probe,
            output_slots: layout.output_slots,
            suspects,
        };
        metrics.index_bytes.set_max(table.index_bytes());
        for pass in &table.passes {
            metrics.occasional(format!("built_{}", pass.index.kind())).add(1);
        }
        Ok(table)
    }

    fn index(&self, pass: &Pass, workers: &Workers) -> Result<Indexed> {
        let keyed = workers.map(self.batches.iter().collect(), &|batch, _| {
            let mut suspects = vec![];
            Ok((evaluate_keys(&pass.keys.broadcast, batch, &mut suspects)?, suspects))
        })?;
        let (mut first_row, mut suspects) = (0, vec![]);
        for (keys, of_batch) in &keyed {
            suspects.extend(of_batch.iter().map(|row| first_row + row));
            first_row += keys.rows;
        }
        let batches = keyed.into_iter().map(|(keys, _)| keys).collect();
        let (index, order) = Index::build(&pass.spec, batches, workers)?;
        Ok(Indexed { index, order, suspects })
    }

    fn evaluate_slots(&self, layout: &Layout, workers: &Workers) -> Result<Vec<Vec<ArrayRef>>> {
        workers.map(layout.slots.broadcast.iter().collect(), &|slot, workers| {
            workers.map(self.batches.iter().collect(), &|batch, _| evaluate(slot, batch))
        })
    }
}

/// An index with the row at each of its positions, and the rows on which a key failed.
struct Indexed {
    index: Index,
    order: Vec<u32>,
    suspects: Vec<usize>,
}

/// The store takes the first index's order, followed by the rows that it left out.
/// Returns the passes, that order, and the suspects' positions in it.
fn share_positions(
    planned: &[Pass],
    mut indexed: Vec<Indexed>,
    rows: usize,
) -> (Vec<IndexedPass>, Vec<u32>, Vec<u32>) {
    let mut order =
        indexed.first_mut().map(|first| std::mem::take(&mut first.order)).unwrap_or_default();
    if order.len() < rows {
        let mut is_placed = vec![false; rows];
        order.iter().for_each(|&row| is_placed[row as usize] = true);
        order.extend((0..rows as u32).filter(|&row| !is_placed[row as usize]));
    }
    let suspects: Vec<usize> =
        indexed.iter().flat_map(|pass| &pass.suspects).copied().take(MAX_SUSPECTS).collect();
    let mut position_of = vec![];
    if indexed.len() > 1 || !suspects.is_empty() {
        position_of.resize(rows, 0);
        order.iter().zip(0..).for_each(|(&row, position)| position_of[row as usize] = position);
    }
    let passes =
        indexed.into_iter().zip(planned).enumerate().map(|(nth, (indexed, pass))| IndexedPass {
            index: indexed.index,
            probe_keys: pass.keys.probe.clone(),
            positions: (nth > 0)
                .then(|| indexed.order.iter().map(|&row| position_of[row as usize]).collect()),
        });
    (passes.collect(), order, suspects.iter().map(|&row| position_of[row]).collect())
}
