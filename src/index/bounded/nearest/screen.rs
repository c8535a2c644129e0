//! Drops the points that a condition's other arithmetic rules out, such as a row's own.

use datafusion::common::Result;

use super::point_search::Near;
use crate::index::bounded::inputs::{Span, Values};
use crate::index::bounded::program::Program;
use crate::index::bounded::spans::{Mask, Spans};
use crate::index::role::PerRole;
use crate::index::search::{KeyBatch, vec_bytes};
use crate::workers::Workers;

/// The held side's inputs, by position.
pub(super) struct Screened(Vec<Vec<Span>>);

impl Screened {
    /// `order` has the row at each position.
    pub fn new(
        program: &Program,
        batches: Vec<KeyBatch>,
        order: &[u32],
        workers: &Workers,
    ) -> Result<Self> {
        let values = Values::of_batches(&program.inputs.broadcast, batches, workers)?;
        let arranged = |input: usize, _: &Workers| {
            let of_batches = values.iter().map(|of_batch| &of_batch[input]);
            let all = Vec::from_iter(of_batches.flat_map(Values::spans));
            Ok(order.iter().map(|&row| all[row as usize]).collect())
        };
        workers.map((0..program.inputs.broadcast.len()).collect(), &arranged).map(Self)
    }

    pub fn bytes(&self) -> usize {
        self.0.iter().map(vec_bytes).sum()
    }
}

pub(super) struct Screen<'a> {
    program: &'a Program,
    held: &'a Screened,
    probe: Vec<Values>,
    inputs: PerRole<Vec<Spans>>,
    registers: Vec<Spans>,
}

impl<'a> Screen<'a> {
    pub fn new(program: &'a Program, held: &'a Screened, keys: &KeyBatch) -> Result<Self> {
        let probe = Values::of_inputs(&program.inputs.probe, keys)?;
        let [broadcast, own] =
            [held.0.len(), probe.len()].map(|count| vec![Spans::default(); count]);
        let inputs = PerRole { broadcast, probe: own };
        Ok(Self { program, held, probe, inputs, registers: program.registers() })
    }

    /// For up to sixteen probe rows, each with a point.
    pub fn may_pass<'b>(
        &mut self,
        rows: &[u32],
        points: impl Iterator<Item = &'b Near> + Clone,
    ) -> Mask {
        for (spans, values) in self.inputs.probe.iter_mut().zip(&self.probe) {
            *spans = Span::side_by_side(rows.iter().map(|&row| values.span(row as usize)));
        }
        for (spans, held) in self.inputs.broadcast.iter_mut().zip(&self.held.0) {
            *spans = Span::side_by_side(
                points.clone().take(rows.len()).map(|near| held[near.1 as usize]),
            );
        }
        let inputs = PerRole { broadcast: &self.inputs.broadcast[..], probe: &self.inputs.probe };
        self.program.run(inputs, &mut self.registers).may_be_true()
    }
}
