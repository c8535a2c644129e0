//! Turns row numbers into batches.

use std::collections::VecDeque;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BooleanArray, RecordBatch, RecordBatchOptions, new_null_array,
};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::common::Result;

use super::pairs::Pairs;
use crate::exec::build::table::Table;
use crate::exec::join::{Join, OutputColumn, Singles};
use crate::exec::rows::Rows;
use crate::index::{PerRole, Role};

/// A run this long is a batch of its own, made of slices and fills.
const LONG_RUN: usize = 512;

pub(crate) struct Output<'a> {
    join: &'a Join,
    batch_size: usize,
    /// Pairs that are too few for a batch.
    waiting: PerRole<Vec<u32>>,
    pub ready: VecDeque<RecordBatch>,
}

impl<'a> Output<'a> {
    pub fn new(join: &'a Join, batch_size: usize) -> Self {
        Self { join, batch_size, waiting: PerRole::default(), ready: VecDeque::new() }
    }

    /// Call [`Self::flush`] before the table or the probe batch changes.
    pub fn push_pairs(&mut self, pairs: &Pairs, table: &Table, probe: &RecordBatch) -> Result<()> {
        let is_run =
            matches!(pairs.probe, Rows::Range(_)) || matches!(pairs.broadcast, Rows::Range(_));
        let enough =
            if is_run { LONG_RUN.min(self.batch_size) } else { self.batch_size.div_ceil(2) };
        for piece in pairs.pieces(self.batch_size) {
            if piece.len() >= enough {
                self.gather_pairs(piece, table, probe)?;
                continue;
            }
            if self.waiting.probe.len() + piece.len() > self.batch_size {
                self.flush(table, probe)?;
            }
            piece.probe.append_to(&mut self.waiting.probe);
            piece.broadcast.append_to(&mut self.waiting.broadcast);
        }
        Ok(())
    }

    pub fn flush(&mut self, table: &Table, probe: &RecordBatch) -> Result<()> {
        if self.waiting.probe.is_empty() {
            return Ok(());
        }
        let waiting = std::mem::take(&mut self.waiting);
        let pairs = Pairs {
            probe: Rows::Listed(waiting.probe.into()),
            broadcast: Rows::Listed(waiting.broadcast.into()),
        };
        self.gather_pairs(pairs, table, probe)
    }

    fn gather_pairs(&mut self, pairs: Pairs, table: &Table, probe: &RecordBatch) -> Result<()> {
        let probe_rows = pairs.probe.simplified();
        let mut slots = table.output_slots.iter();
        let columns = self.join.columns.iter().map(|column| match *column {
            OutputColumn::Of(Role::Probe, index) => probe_rows.gather(probe.column(index)),
            _ => table.store.gather(slots.next().copied().unwrap_or(0), &pairs.broadcast),
        });
        self.push_batch(columns.collect::<Result<_>>()?, probe_rows.len())
    }

    /// Adds the rows of a batch of one side that come out on their own.
    pub fn push_singles_of(
        &mut self,
        role: Role,
        batch: &RecordBatch,
        matched: &BooleanBuffer,
    ) -> Result<()> {
        let columns: Vec<usize> = self.join.output_columns(role).collect();
        self.push_singles(role, matched, |nth, rows| rows.gather(batch.column(columns[nth])))
    }

    /// `gather` gets the number of a column among that side's in the output, and rows of `matched`.
    pub fn push_singles(
        &mut self,
        role: Role,
        matched: &BooleanBuffer,
        gather: impl Fn(usize, &Rows) -> Result<ArrayRef>,
    ) -> Result<()> {
        let all = Rows::Range(0..matched.len() as u32);
        let kept = match self.join.singles[role] {
            Singles::None => return Ok(()),
            Singles::Unmatched => all.filter(&!matched, matched.len() - matched.count_set_bits()),
            Singles::Matched => all.filter(matched, matched.count_set_bits()),
            Singles::AllMarked => all,
        };
        for offset in (0..kept.len()).step_by(self.batch_size) {
            let rows = kept.slice(offset, self.batch_size.min(kept.len() - offset));
            let mut gathered = 0;
            let fields = self.join.columns.iter().zip(self.join.schema.fields());
            let columns = fields.map(|(column, field)| match *column {
                OutputColumn::Of(of, _) if of == role => {
                    gathered += 1;
                    gather(gathered - 1, &rows)
                }
                OutputColumn::Of(..) => Ok(new_null_array(field.data_type(), rows.len())),
                OutputColumn::Mark => {
                    Ok(Arc::new(BooleanArray::new(matched.slice(offset, rows.len()), None)) as _)
                }
            });
            self.push_batch(columns.collect::<Result<_>>()?, rows.len())?;
        }
        Ok(())
    }

    fn push_batch(&mut self, columns: Vec<ArrayRef>, rows: usize) -> Result<()> {
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        self.ready.push_back(RecordBatch::try_new_with_options(
            Arc::clone(&self.join.schema),
            columns,
            &options,
        )?);
        Ok(())
    }
}
