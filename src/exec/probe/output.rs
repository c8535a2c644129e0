//! Turns matching pairs and preserved rows (those emitted without a pair) into output batches.
//!
//! Matches arrive in any quantity, but the operators above want batches near `batch_size`. So small
//! amounts are buffered in two stages, and large amounts skip both:
//!
//! ```text
//! pairs ─► waiting (row numbers) ─► pieces (short batches) ─► ready
//! ```
//!
//! Row numbers are valid for only one table and one probe batch, so they must be flushed before
//! either changes. No batch in `ready` is longer than `batch_size`.

use std::collections::VecDeque;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, AsArray, BooleanArray, RecordBatch, UInt32Array, new_null_array,
};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{DataType, FieldRef, SchemaRef};
use datafusion::common::Result;

use super::pairs::Pairs;
use super::sink::{Sides, Sink};
use crate::exec::build::table::JoinTable;
use crate::exec::compact::{Dictionaries, batch_bytes, batch_of, compact, map_columns, merged};
use crate::exec::join::{Join, OutputColumn, PreservedRows};
use crate::exec::rows::Rows;
use crate::exec::widths::PIECE_BYTES;
use crate::kernels::{PerRole, Role};
use crate::tuning::Threshold;

/// A run (one row against a range of rows) of this length is gathered at once, as slices and fills.
const LONG_RUN: Threshold = Threshold::new(512, 16);
/// An output column may keep this many unused bytes alive without being compacted.
const SLACK_BYTES: Threshold = Threshold::new(64 << 10, 0);

pub(crate) struct Output<'a> {
    join: &'a Join,
    /// Each partition has its own copy, or they would all contend for its reference count.
    schema: SchemaRef,
    batch_size: usize,
    /// Pairs that are still too few to be worth gathering.
    waiting: PerRole<Vec<u32>>,
    /// An upper bound on the bytes that the waiting pairs copy of wide rows.
    waiting_bytes: usize,
    /// Gathered rows that are still too few for a batch.
    pieces: Vec<RecordBatch>,
    piece_rows: usize,
    piece_bytes: usize,
    /// The most rows that are kept back. Under a `LIMIT` it starts at zero and grows with the
    /// output.
    most_waiting_rows: usize,
    /// One row of the output, whose dictionaries are reused for NULL padding. It may be empty.
    sample: Vec<ArrayRef>,
    pub ready: VecDeque<RecordBatch>,
}

impl<'a> Output<'a> {
    pub fn new(join: &'a Join, batch_size: usize) -> Self {
        Self {
            join,
            schema: Arc::new(join.schema.as_ref().clone()),
            batch_size,
            waiting: PerRole::default(),
            waiting_bytes: 0,
            pieces: vec![],
            piece_rows: 0,
            piece_bytes: 0,
            most_waiting_rows: if join.downstream.is_limited { 0 } else { batch_size },
            sample: vec![],
            ready: VecDeque::new(),
        }
    }

    /// Notes the dictionaries of the output columns, so that NULL padding can share them. An Arrow
    /// file allows only one dictionary per column, so padding must not bring an empty one.
    pub fn note_dictionaries(&mut self, table: &JoinTable, probe: &RecordBatch) -> Result<()> {
        let is_coded = |field: &FieldRef| matches!(field.data_type(), DataType::Dictionary(..));
        let pads = [Role::Probe, Role::Build]
            .map(|role| matches!(self.join.preserved[role], PreservedRows::Unmatched));
        if self.sample.is_empty()
            && self.join.emits_pairs
            && pads.contains(&true)
            && table.rows.min(probe.num_rows()) > 0
            && self.schema.fields().iter().any(is_coded)
        {
            self.sample = self.columns_of(Pairs::listed([0], [0]), table, probe)?;
        }
        Ok(())
    }

    /// Call [`Self::flush`] before the table or the probe batch changes.
    pub fn push_pairs(
        &mut self,
        pairs: &Pairs,
        table: &JoinTable,
        probe: &RecordBatch,
    ) -> Result<()> {
        let is_run = matches!(pairs.probe, Rows::Range(_)) || matches!(pairs.build, Rows::Range(_));
        let enough =
            if is_run { LONG_RUN.get().min(self.batch_size) } else { self.batch_size.div_ceil(2) };
        for piece in pairs.pieces(self.batch_size) {
            if piece.len() >= enough {
                self.gather_pairs(piece, table, probe)?;
                continue;
            }
            if self.waiting.probe.len() + piece.len() > self.batch_size {
                self.flush(table, probe)?;
            }
            piece.probe.append_to(&mut self.waiting.probe);
            piece.build.append_to(&mut self.waiting.build);
            if self.waiting.probe.len() > self.most_waiting_rows {
                self.flush(table, probe)?;
            }
        }
        Ok(())
    }

    pub fn flush(&mut self, table: &JoinTable, probe: &RecordBatch) -> Result<()> {
        self.waiting_bytes = 0;
        if self.waiting.probe.is_empty() {
            return Ok(());
        }
        let waiting = std::mem::take(&mut self.waiting);
        self.gather_pairs(Pairs::listed(waiting.probe, waiting.build), table, probe)
    }

    fn gather_pairs(&mut self, pairs: Pairs, table: &JoinTable, probe: &RecordBatch) -> Result<()> {
        let rows = pairs.len();
        self.push_batch(self.columns_of(pairs, table, probe)?, rows)
    }

    pub fn columns_of(
        &self,
        pairs: Pairs,
        table: &JoinTable,
        probe: &RecordBatch,
    ) -> Result<Vec<ArrayRef>> {
        let probe_rows = pairs.probe.simplified();
        let mut slots = table.checks.output_slots.iter();
        let columns = self.join.columns.iter().map(|column| match *column {
            OutputColumn::Of(Role::Probe, index) => probe_rows.gather(probe.column(index)),
            _ => table.store.gather(slots.next().copied().unwrap_or(0), &pairs.build),
        });
        columns.collect()
    }

    /// Adds pairs whose build columns have been gathered already. `rows` are their probe rows.
    pub fn push_gathered(
        &mut self,
        probe: &RecordBatch,
        rows: &Rows,
        build: &[ArrayRef],
    ) -> Result<()> {
        let mut build = build.iter();
        let columns = self.join.columns.iter().filter_map(|column| match *column {
            OutputColumn::Of(Role::Probe, index) => Some(rows.gather(probe.column(index))),
            _ => build.next().cloned().map(Ok),
        });
        self.push_columns(vec![(columns.collect::<Result<_>>()?, rows.len())])
    }

    /// Adds finished output. Each entry is all the output columns, and their length.
    pub fn push_columns(&mut self, all: Vec<(Vec<ArrayRef>, usize)>) -> Result<()> {
        for (columns, rows) in all {
            for start in (0..rows).step_by(self.batch_size) {
                let len = self.batch_size.min(rows - start);
                let slices = columns.iter().map(|column| column.slice(start, len));
                self.push_batch(slices.collect(), len)?;
            }
        }
        Ok(())
    }

    /// Adds those rows of a batch of one side that the join type preserves.
    pub fn push_preserved_of(
        &mut self,
        role: Role,
        batch: &RecordBatch,
        matched: &BooleanBuffer,
    ) -> Result<()> {
        let columns: Vec<usize> = self.join.output_columns(role).collect();
        self.push_preserved(role, matched, |nth, rows| rows.gather(batch.column(columns[nth])))
    }

    /// Adds the preserved ones among the rows that `matched` has bits for. `gather` gets the number
    /// of a column among this side's output columns, and the rows to take from it.
    pub fn push_preserved(
        &mut self,
        role: Role,
        matched: &BooleanBuffer,
        gather: impl Fn(usize, &Rows) -> Result<ArrayRef>,
    ) -> Result<()> {
        let all = Rows::Range(0..matched.len() as u32);
        let kept = match self.join.preserved[role] {
            PreservedRows::None => return Ok(()),
            PreservedRows::Unmatched => {
                all.filter(&!matched, matched.len() - matched.count_set_bits())
            }
            PreservedRows::Matched => all.filter(matched, matched.count_set_bits()),
            PreservedRows::AllMarked => all,
        };
        for offset in (0..kept.len()).step_by(self.batch_size) {
            let rows = kept.slice(offset, self.batch_size.min(kept.len() - offset));
            let mut gathered = 0;
            let fields = self.join.columns.iter().zip(self.join.schema.fields());
            let columns = fields.enumerate().map(|(at, (column, field))| match *column {
                OutputColumn::Of(of, _) if of == role => {
                    gathered += 1;
                    gather(gathered - 1, &rows)
                }
                OutputColumn::Of(..) => Ok(match self.sample.get(at) {
                    Some(coded) if coded.as_any_dictionary_opt().is_some() => {
                        take(coded, &UInt32Array::new_null(rows.len()), None)?
                    }
                    _ => new_null_array(field.data_type(), rows.len()),
                }),
                OutputColumn::Mark => {
                    Ok(Arc::new(BooleanArray::new(matched.slice(offset, rows.len()), None)) as _)
                }
            });
            self.push_batch(columns.collect::<Result<_>>()?, rows.len())?;
        }
        Ok(())
    }

    fn push_batch(&mut self, columns: Vec<ArrayRef>, rows: usize) -> Result<()> {
        let batch = batch_of(&self.schema, columns, rows)?;
        let is_long = rows >= LONG_RUN.get();
        if 2 * rows >= self.batch_size || is_long && self.join.downstream.drops_batches {
            return self.make_ready(batch);
        }
        if self.piece_rows + rows > self.batch_size {
            self.release()?;
        }
        // Short pieces are compacted, since each of many could keep another probe batch alive.
        self.pieces.push(map_columns(&batch, |column| match column.data_type().is_primitive() {
            true if is_long => Ok(Arc::clone(column)),
            _ => compact(column, 0, Dictionaries::Shared),
        })?);
        self.piece_rows += rows;
        self.piece_bytes += batch_bytes(&batch);
        if self.piece_rows > self.most_waiting_rows || self.piece_bytes > PIECE_BYTES.get() {
            self.release()
        } else {
            Ok(())
        }
    }

    /// Moves the pieces to `ready`, without waiting for a full batch.
    pub fn release(&mut self) -> Result<()> {
        (self.piece_rows, self.piece_bytes) = (0, 0);
        merged(std::mem::take(&mut self.pieces))
            .into_iter()
            .try_for_each(|one| self.make_ready(one))
    }

    fn make_ready(&mut self, batch: RecordBatch) -> Result<()> {
        self.most_waiting_rows = self.batch_size.min(self.most_waiting_rows + batch.num_rows());
        self.ready.push_back(match self.join.downstream.drops_batches {
            true => batch,
            false => map_columns(&batch, |column| {
                compact(column, SLACK_BYTES.get(), Dictionaries::Shared)
            })?,
        });
        Ok(())
    }
}

impl Sink for Output<'_> {
    fn take(&mut self, pairs: Pairs, sides: &Sides) -> Result<()> {
        self.push_pairs(&pairs, sides.table, sides.batch)?;
        // The waiting pairs are gathered together, so their bytes must stay within the limit.
        self.waiting_bytes += sides.bytes_of(&pairs).sum::<usize>();
        if self.waiting_bytes >= PIECE_BYTES.get() { self.finish(sides) } else { Ok(()) }
    }

    fn finish(&mut self, sides: &Sides) -> Result<()> {
        self.flush(sides.table, sides.batch)
    }
}
