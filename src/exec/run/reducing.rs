//! A partition's steps where the pairs are reduced.

use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::take_record_batch;
use datafusion::common::Result;

use super::carry::Carry;
use super::partition::Partition;
use crate::exec::build::table::Table;
use crate::exec::keep::reducer::Reducer;
use crate::exec::keep::request::{Best, Keep};
use crate::exec::probe::batch::{Matched, Scratch};
use crate::exec::probe::pairs::Pairs;
use crate::exec::reduce::best::{Kept, Leading};
use crate::exec::reduce::totals::Adding;
use crate::exec::rows::Rows;
use crate::index::Role;
use crate::tuning::{Branch, Threshold};

/// An index is asked for this many times more candidates each time that too few have matched.
const DEEPENING: usize = 4;
/// Probe rows are reduced in pieces, so that about this many pairs are kept at a time.
const KEPT_PAIRS: Threshold = Threshold::new(1 << 18, 64);

impl Partition<'_> {
    /// Joins a probe batch with a table, and gives out what the query keeps of the pairs.
    pub(super) async fn join_batch(
        &mut self,
        table: &Table,
        batch: &RecordBatch,
        matched: Matched<'_>,
        scratch: &mut Scratch,
    ) -> Result<()> {
        let Some(reducer) = self.join.reducer.as_deref() else {
            return self.probe(table, batch, matched, scratch, None).await;
        };
        let Keep::Best(best) = &reducer.keep else {
            let mut adding = Adding::new(reducer, batch.num_rows());
            self.probe(table, batch, matched, scratch, Some(&mut adding)).await?;
            self.output.push_columns(adding.finished)?;
            return self.emit_ready().await;
        };
        let step = KEPT_PAIRS.get().div_ceil(best.count);
        for (flags, start) in matched.probe.chunks_mut(step).zip((0..).step_by(step)) {
            let piece = batch.slice(start, flags.len());
            let matched = Matched { probe: flags, broadcast: matched.broadcast };
            for kept in self.best_of(reducer, best, table, &piece, matched, scratch, false).await? {
                let pairs = Pairs {
                    probe: Rows::Listed(kept.rows.into()),
                    broadcast: Rows::Listed(kept.positions.into()),
                };
                self.output.push_pairs(&pairs, table, &piece)?;
            }
            self.output.flush(table, &piece)?;
            self.emit_ready().await?;
        }
        Ok(())
    }

    /// As [`Self::join_batch`] for one of several chunks, where only the best of all may come out.
    pub(super) async fn carry_batch(
        &mut self,
        carry: &mut Carry,
        table: &Table,
        batch: &RecordBatch,
        matched: Matched<'_>,
        scratch: &mut Scratch,
    ) -> Result<()> {
        let Some(reducer @ Reducer { keep: Keep::Best(best), .. }) = self.join.reducer.as_deref()
        else {
            return self.join_batch(table, batch, matched, scratch).await;
        };
        let step = KEPT_PAIRS.get().div_ceil(best.count);
        for (flags, start) in matched.probe.chunks_mut(step).zip((0..).step_by(step)) {
            let (piece, first_row) = (batch.slice(start, flags.len()), carry.next_row);
            let matched = Matched { probe: flags, broadcast: matched.broadcast };
            let found = self.best_of(reducer, best, table, &piece, matched, scratch, true).await?;
            carry.next_row += piece.num_rows() as u64;
            match carry.merge(best, table, found, first_row..carry.next_row).await? {
                Some(merged) if carry.is_last => {
                    let (rows, held) = Carry::unpack(best, &merged, first_row);
                    self.output.push_gathered(&piece, &rows, held)?;
                    self.emit_ready().await?;
                }
                Some(merged) => {
                    Branch::CarriedTopK.count();
                    carry.save(merged, &self.stage.holder)?
                }
                None => {}
            }
        }
        Ok(())
    }

    /// Adds up the rows of a side that have no partner. `column` gives one of its slots for some rows.
    pub(super) fn add_singles(
        &mut self,
        reducer: &Reducer,
        role: Role,
        matched: &BooleanBuffer,
        column: impl Fn(usize, &Rows) -> Result<ArrayRef>,
    ) -> Result<()> {
        let rows = Rows::Listed((!matched).set_indices_u32().collect());
        if !self.join.tracks(role) || rows.len() == 0 {
            return Ok(());
        }
        self.output.push_columns(
            Adding::of_singles(reducer, role, rows.len(), |slot| column(slot, &rows))?.finished,
        )
    }

    /// No probe row is in two of the results.
    #[expect(clippy::too_many_arguments)]
    pub(super) async fn best_of(
        &mut self,
        reducer: &Reducer,
        best: &Best,
        table: &Table,
        batch: &RecordBatch,
        matched: Matched<'_>,
        scratch: &mut Scratch,
        wants_keys: bool,
    ) -> Result<Vec<Kept>> {
        let (mut results, mut depth) = (vec![], best.count);
        // The rows that are still open, and their numbers unless they are all.
        let (mut open, mut numbers) = (batch.clone(), None::<Vec<u32>>);
        loop {
            let mut leading = Leading::new(best, &reducer.keys, open.num_rows(), depth, wants_keys);
            let flags =
                Matched { probe: &mut vec![false; open.num_rows()], broadcast: matched.broadcast };
            self.probe(table, &open, flags, scratch, Some(&mut leading)).await?;
            let (unsure, mut kept) = (leading.unsure_rows(), leading.kept);
            if !unsure.is_empty() {
                kept = kept.only(
                    (0..)
                        .zip(&kept.rows)
                        .filter(|(_, row)| unsure.binary_search(row).is_err())
                        .map(|(at, _)| at)
                        .collect(),
                )?;
            }
            let in_batch = |row: u32| numbers.as_ref().map_or(row, |numbers| numbers[row as usize]);
            if numbers.is_some() {
                kept.rows.iter_mut().for_each(|row| *row = in_batch(*row));
            }
            if self.join.tracks(Role::Probe) {
                kept.rows.iter().for_each(|&row| matched.probe[row as usize] = true);
            }
            results.push(kept);
            if unsure.is_empty() {
                return Ok(results);
            }
            Branch::Deepening.count();
            numbers = Some(unsure.iter().map(|&row| in_batch(row)).collect());
            (open, depth) = (
                take_record_batch(&open, &UInt32Array::from(unsure))?,
                depth.saturating_mul(DEEPENING),
            );
        }
    }
}
