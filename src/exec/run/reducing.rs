//! The steps of an output partition whose join reduces its pairs to a top k or to aggregates.
//!
//! An aggregation probes each batch once. A top k for each probe row uses iterative deepening. An
//! index that knows the order is asked for each row's first k *candidates* (the pairs that it
//! proposes). If the residual predicate rejects too many of them, the affected rows are probed
//! again for four times as many, until they have enough matches or scanning is cheaper.
//!
//! To bound memory, a top k works on a *piece* of the probe batch at a time, and starts again with
//! a smaller piece if it has to keep too many pairs.

use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::take_record_batch;
use datafusion::common::Result;

use super::partition::Partition;
use crate::exec::aggregate::by_value::Grouping;
use crate::exec::aggregate::sink::AggregateSink;
use crate::exec::build::table::JoinTable;
use crate::exec::probe::batch::{Matched, Scratch};
use crate::exec::probe::pairs::Pairs;
use crate::exec::probe::sink::Sink;
use crate::exec::reduction::reducer::Reducer;
use crate::exec::reduction::request::{Reduction, TopK};
use crate::exec::rows::Rows;
use crate::exec::topk::merge::CarriedTopK;
use crate::exec::topk::{KeptPairs, Round, TopKSink};
use crate::kernels::Role;
use crate::tuning::{Branch, ShortCut};

/// The factor by which the number of requested candidates grows when too few have matched.
const DEEPENING: usize = 4;
/// The factor by which a piece of probe rows shrinks when it keeps too many pairs.
const SHRINKING: usize = 8;

impl<'a> Partition<'a> {
    /// Joins a probe batch with a table, and emits the pairs or their reduction.
    pub async fn join_batch(
        &mut self,
        table: &JoinTable,
        batch: &RecordBatch,
        matched: Matched<'_>,
        scratch: &mut Scratch,
    ) -> Result<()> {
        let Some(reducer) = self.join.reducer.as_deref() else {
            return self.probe(table, batch, matched, scratch, None).await;
        };
        let Reduction::TopK(top_k) = &reducer.reduction else {
            return self.join_for_aggregation(reducer, table, batch, matched, scratch).await;
        };
        self.join_for_top_k(reducer, top_k, table, batch, matched, scratch, None).await
    }

    async fn join_for_aggregation(
        &mut self,
        reducer: &'a Reducer,
        table: &JoinTable,
        batch: &RecordBatch,
        matched: Matched<'_>,
        scratch: &mut Scratch,
    ) -> Result<()> {
        let mut grouping = std::mem::replace(&mut self.grouping, Grouping::ByRow);
        let states = if let Grouping::ByValue(groups) = &mut grouping {
            self.probe(table, batch, matched, scratch, Some(groups)).await?;
            grouping.review()?
        } else {
            let mut sink = AggregateSink::new(reducer, batch.num_rows());
            self.probe(table, batch, matched, scratch, Some(&mut sink)).await?;
            grouping.watch(reducer, &sink, &self.join.schema, &self.build_phase.env.context)?;
            sink.finished
        };
        self.grouping = grouping;
        self.output.push_columns(states)?;
        self.emit_ready().await
    }

    /// Like [`Self::join_batch`], for a table that is one of several chunks of a spilled side. A
    /// top k is carried from chunk to chunk, and is emitted only after the last.
    pub async fn carry_batch(
        &mut self,
        carry: &mut CarriedTopK,
        table: &JoinTable,
        batch: &RecordBatch,
        matched: Matched<'_>,
        scratch: &mut Scratch,
    ) -> Result<()> {
        let Some(reducer @ Reducer { reduction: Reduction::TopK(top_k), .. }) =
            self.join.reducer.as_deref()
        else {
            return self.join_batch(table, batch, matched, scratch).await;
        };
        self.join_for_top_k(reducer, top_k, table, batch, matched, scratch, Some(carry)).await
    }

    #[expect(clippy::too_many_arguments)]
    async fn join_for_top_k(
        &mut self,
        reducer: &Reducer,
        top_k: &TopK,
        table: &JoinTable,
        batch: &RecordBatch,
        matched: Matched<'_>,
        scratch: &mut Scratch,
        mut carry: Option<&mut CarriedTopK>,
    ) -> Result<()> {
        if reducer.grouped == Role::Build {
            let round =
                Round { depth: top_k.count, scans: false, wants_keys: true, may_give_up: false };
            let mut sink = TopKSink::new(reducer, top_k, table.rows, round);
            self.probe(table, batch, matched, scratch, Some(&mut sink)).await?;
            return self.keep_for_build_rows(
                top_k,
                table,
                batch,
                sink.kept,
                carry.map_or(0, |own| own.first_build_row),
            );
        }
        let mut start = 0;
        while start < batch.num_rows() {
            let most = carry.as_ref().map_or(usize::MAX, |carry| carry.piece_rows());
            let piece =
                batch.slice(start, scratch.piece_rows.min(most).min(batch.num_rows() - start));
            let flags = &mut matched.probe[start..][..piece.num_rows()];
            let own = Matched { probe: flags, build: matched.build };
            let found = self.top_k_of(reducer, top_k, table, &piece, own, scratch, carry.is_some());
            let Some(found) = found.await? else {
                Branch::SmallerPiece.count();
                scratch.piece_rows = piece.num_rows().div_ceil(SHRINKING);
                continue;
            };
            start += piece.num_rows();
            match &mut carry {
                Some(carry) => self.carry_on(carry, top_k, table, &piece, found).await?,
                None => {
                    for KeptPairs { rows, positions, .. } in found {
                        let [probe, build] = [rows, positions].map(|all| Rows::Listed(all.into()));
                        self.output.push_pairs(&Pairs { probe, build }, table, &piece)?;
                    }
                    self.output.flush(table, &piece)?;
                }
            }
            self.emit_ready().await?;
        }
        Ok(())
    }

    /// Merges one probe batch's top k for each build row into the result that the partitions share.
    fn keep_for_build_rows(
        &self,
        top_k: &TopK,
        table: &JoinTable,
        batch: &RecordBatch,
        kept: KeptPairs,
        first_row: usize,
    ) -> Result<()> {
        if kept.rows.is_empty() {
            return Ok(());
        }
        Branch::BuildSideTopK.count();
        let rows = kept.rows.iter().map(|&at| (first_row + table.row_at(at as usize)) as u32);
        let outputs = self.output.columns_of(kept.pairs(Role::Build), table, batch)?;
        self.build_phase.build_top_k.add(top_k, rows.collect(), [kept.keys, outputs].concat())
    }

    /// Merges a piece's top k with that of the earlier chunks. It is saved for the next chunk, or
    /// emitted if this is the last.
    async fn carry_on(
        &mut self,
        carry: &mut CarriedTopK,
        top_k: &TopK,
        table: &JoinTable,
        piece: &RecordBatch,
        found: Vec<KeptPairs>,
    ) -> Result<()> {
        let first_row = carry.next_row;
        carry.next_row += piece.num_rows() as u64;
        match carry.merge(top_k, table, found, first_row..carry.next_row).await? {
            Some(merged) if carry.is_last => {
                let (rows, build) = CarriedTopK::unpack(top_k, &merged, first_row);
                self.output.push_gathered(piece, &rows, build)
            }
            Some(merged) => {
                Branch::CarriedTopK.count();
                carry.save(merged, &self.build_phase.env.context, self.metrics)
            }
            None => Ok(()),
        }
    }

    /// Aggregates the unmatched rows of a side, if the join preserves them. `column` returns the
    /// values of one of that side's slots (its numbered expressions) for the given rows.
    pub fn aggregate_unmatched(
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
            AggregateSink::of_unmatched(reducer, role, rows.len(), |slot| column(slot, &rows))?
                .finished,
        )
    }

    /// Finds the top k of each row of the batch, with one result for each round of deepening. No
    /// probe row is in two results. Returns `None` if the batch keeps too many pairs.
    #[expect(clippy::too_many_arguments)]
    async fn top_k_of(
        &mut self,
        reducer: &Reducer,
        top_k: &TopK,
        table: &JoinTable,
        batch: &RecordBatch,
        matched: Matched<'_>,
        scratch: &mut Scratch,
        wants_keys: bool,
    ) -> Result<Option<Vec<KeptPairs>>> {
        let may_give_up = batch.num_rows() > 1;
        let mut round = Round { depth: top_k.count, scans: false, wants_keys, may_give_up };
        let (mut results, mut load) = (vec![], 0.0);
        // The rows that still need probing, and after the first round their numbers in `batch`.
        let (mut open, mut numbers) = (batch.clone(), None::<Vec<u32>>);
        loop {
            let mut sink = TopKSink::new(reducer, top_k, open.num_rows(), round);
            let flags = Matched { probe: &mut vec![false; open.num_rows()], build: matched.build };
            self.probe(table, &open, flags, scratch, Some(&mut sink)).await?;
            if sink.is_full() {
                return Ok(None);
            }
            load += sink.load();
            let (unsure, mut kept) = (sink.unsure_rows(), sink.kept);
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
                if load < 0.5 {
                    scratch.piece_rows = scratch.piece_rows.max(2 * batch.num_rows());
                }
                return Ok(Some(results));
            }
            Branch::Deepening.count();
            numbers = Some(unsure.iter().map(|&row| in_batch(row)).collect());
            open = take_record_batch(&open, &UInt32Array::from(unsure))?;
            round.depth = round.depth.saturating_mul(DEEPENING);
            round.scans =
                table.scans_faster_than(round.depth) && ShortCut::ScanAfterDeepening.is_taken();
        }
    }
}
