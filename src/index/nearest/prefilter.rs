//! Drops the neighbours that fail the join condition's other arithmetic terms.
//!
//! The neighbour search knows only distances. With a term such as `a.id <> b.id`, a row's nearest
//! point may be no match, and must not count towards its k. The terms are evaluated by interval
//! arithmetic, on 16 pairs at a time, and a pair is dropped only if they cannot be true.

use datafusion::common::Result;

use super::point_search::Neighbour;
use crate::intervals::{InputColumn, Interval, Intervals, Mask, Program};
use crate::kernels::{KeyBatch, PerRole, Workers, vec_bytes};

/// The build side's values, by input and then by position (a row's place in the index's order).
pub(crate) struct PrefilterInputs(Vec<Vec<Interval>>);

impl PrefilterInputs {
    /// `order` has the row at each position.
    pub fn new(
        program: &Program,
        batches: Vec<KeyBatch>,
        order: &[u32],
        workers: &Workers,
    ) -> Result<Self> {
        let values = InputColumn::of_batches(&program.inputs.build, batches, workers)?;
        let arranged = |input: usize, _: &Workers| {
            let of_batches = values.iter().map(|of_batch| &of_batch[input]);
            let all = Vec::from_iter(of_batches.flat_map(InputColumn::intervals));
            Ok(order.iter().map(|&row| all[row as usize]).collect())
        };
        workers.map((0..program.inputs.build.len()).collect(), &arranged).map(Self)
    }

    pub fn bytes(&self) -> usize {
        self.0.iter().map(vec_bytes).sum()
    }
}

pub(crate) struct Prefilter<'a> {
    program: &'a Program,
    build: &'a PrefilterInputs,
    probe: Vec<InputColumn>,
    inputs: PerRole<Vec<Intervals>>,
    registers: Vec<Intervals>,
}

impl<'a> Prefilter<'a> {
    pub fn new(program: &'a Program, build: &'a PrefilterInputs, keys: &KeyBatch) -> Result<Self> {
        let probe = InputColumn::of_inputs(&program.inputs.probe, keys)?;
        let [of_build, of_probe] =
            [build.0.len(), probe.len()].map(|count| vec![Intervals::default(); count]);
        let inputs = PerRole { build: of_build, probe: of_probe };
        Ok(Self { program, build, probe, inputs, registers: program.registers() })
    }

    /// Pairs up to 16 probe rows with one point each, and returns the lanes whose pair may match.
    pub fn may_pass<'b>(
        &mut self,
        rows: &[u32],
        points: impl Iterator<Item = &'b Neighbour> + Clone,
    ) -> Mask {
        for (intervals, values) in self.inputs.probe.iter_mut().zip(&self.probe) {
            *intervals =
                Interval::side_by_side(rows.iter().map(|&row| values.interval(row as usize)));
        }
        for (intervals, build) in self.inputs.build.iter_mut().zip(&self.build.0) {
            *intervals = Interval::side_by_side(
                points.clone().take(rows.len()).map(|(_, position)| build[*position as usize]),
            );
        }
        let inputs = PerRole { build: &self.inputs.build[..], probe: &self.inputs.probe };
        self.program.run(inputs, &mut self.registers).may_be_true()
    }
}
