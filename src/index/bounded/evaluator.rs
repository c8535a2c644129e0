//! Runs a program on the nodes of a tree, for one probe row after another.

use datafusion::common::Result;

use super::inputs::Values;
use super::plain::Plain;
use super::program::Program;
use super::spans::{Mask, Spans};
use super::tree::Tree;
use crate::index::role::PerRole;
use crate::index::search::KeyBatch;
use crate::simd::vectorised;

pub(super) struct Evaluator<'a> {
    program: &'a Program,
    tree: &'a Tree,
    /// The step that says whether a pair may match.
    filter: Option<usize>,
    values: Vec<Values>,
    /// The current row's inputs, and whether they are all finite numbers.
    probe: Vec<Spans>,
    is_plain: bool,
    plain: Option<Plain<'a>>,
    registers: Vec<Spans>,
}

pub(super) struct Outcome<'a> {
    pub may_pass: Mask,
    pub may_fail: Mask,
    pub result: &'a Spans,
    /// Whether the result holds finite numbers only, whatever its kinds say.
    pub is_plain: bool,
}

impl<'a> Evaluator<'a> {
    pub fn new(
        program: &'a Program,
        filter: Option<usize>,
        tree: &'a Tree,
        keys: &KeyBatch,
    ) -> Result<Self> {
        let values = Values::of_inputs(&program.inputs.probe, keys)?;
        let probe: Vec<Spans> = values.iter().map(|values| Values::whole([values])).collect();
        let plain = Plain::new(program, PerRole { broadcast: &tree.whole, probe: &probe });
        Ok(Self {
            program,
            tree,
            filter,
            values,
            probe,
            is_plain: false,
            plain,
            registers: program.registers(),
        })
    }

    #[inline(always)]
    pub fn start_row(&mut self, row: usize) {
        self.is_plain = true;
        for (spans, values) in self.probe.iter_mut().zip(&self.values) {
            self.is_plain &= values.repeat(row, spans);
        }
    }

    #[inline(always)]
    pub fn evaluate(&mut self, node: u32) -> Outcome<'_> {
        let inputs = PerRole { broadcast: self.tree.spans_of(node), probe: &self.probe };
        match &mut self.plain {
            Some(plain) if self.is_plain && self.tree.nodes[node as usize].is_plain => {
                plain.run(inputs);
                let [may_pass, may_fail] =
                    self.filter.map_or([Mask::MAX, 0], |step| plain.truth(step));
                Outcome { may_pass, may_fail, result: plain.result(inputs), is_plain: true }
            }
            _ => {
                run_in_full(self.program, inputs, &mut self.registers);
                let filter = self.filter.map(|step| &self.registers[step]);
                Outcome {
                    may_pass: filter.map_or(Mask::MAX, Spans::may_be_true),
                    may_fail: filter.map_or(0, |filter| filter.may_be_false() | filter.kinds.null),
                    result: &self.registers[self.registers.len() - 1],
                    is_plain: false,
                }
            }
        }
    }
}

/// Out of line, so that the short form keeps the processor's registers to itself.
#[inline(never)]
fn run_in_full(program: &Program, inputs: PerRole<&[Spans]>, registers: &mut [Spans]) {
    vectorised(
        #[inline(always)]
        || _ = program.run(inputs, registers),
    );
}
