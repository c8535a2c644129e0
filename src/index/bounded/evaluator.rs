//! Runs a program for many visits of probe rows to the nodes of a tree.

use super::block::{BLOCK, Block, Halves};
use super::inputs::Values;
use super::plain::{Agenda, Plain};
use super::program::Program;
use super::spans::{Kinds, Lanes, Mask, Spans};
use super::tree::{Tree, Visit};
use crate::index::role::PerRole;
use crate::native::vectorised;
use crate::tuning::ShortCut;

/// The halves that a caller reads, of the filter and of the result.
#[derive(Clone, Copy)]
pub(super) struct Wanted {
    pub filter: Halves<bool>,
    pub result: Halves<bool>,
}

pub(super) struct Evaluator<'a> {
    program: &'a Program,
    tree: &'a Tree,
    /// The step that says whether a pair may match.
    filter: Option<usize>,
    values: Vec<Values>,
    /// The range of each input in each row, and whether a row has only finite numbers.
    ends: Vec<Vec<Halves<f64>>>,
    plain_rows: Vec<bool>,
    plain: Option<Plain>,
    is_all_plain: bool,
    /// Whether the short form gives single values in a leaf.
    pub is_exact_in_leaves: bool,
    /// For a brief and for a thorough evaluation.
    agendas: [Agenda; 2],
    /// For the program in full.
    inputs: PerRole<Vec<Spans>>,
    registers: Vec<Spans>,
}

/// A half that was not wanted means nothing.
pub(super) struct Outcome<'a> {
    pub may_pass: Mask,
    pub may_fail: Mask,
    pub least: &'a Lanes,
    pub greatest: &'a Lanes,
    /// `None` for finite numbers only.
    pub kinds: Option<Kinds>,
}

impl<'a> Evaluator<'a> {
    /// `wanted` is for a brief and for a thorough evaluation.
    pub fn new(
        program: &'a Program,
        filter: Option<usize>,
        wanted: [Wanted; 2],
        tree: &'a Tree,
        values: Vec<Values>,
        rows: usize,
    ) -> Self {
        let mut plain_rows = vec![true; rows];
        let ends: Vec<_> = values.iter().map(|values| values.ends(&mut plain_rows)).collect();
        let probe: Vec<Spans> = values.iter().map(|values| Values::whole([values])).collect();
        // The short form keeps numbers and truths apart, so neither can stand for the other.
        let reads_result = wanted.iter().any(|wanted| wanted.result.contains(&true));
        let suits = |plain: &Plain| {
            filter.is_none_or(|step| plain.are_tests[step])
                && !(reads_result && plain.are_tests[program.steps.len() - 1])
        };
        let plain = Plain::new(program, PerRole { broadcast: &tree.whole, probe: &probe })
            .filter(|plain| suits(plain) && ShortCut::FiniteArithmetic.is_taken());
        let agendas = wanted.map(|wanted| {
            let goals = filter
                .map(|step| (step, wanted.filter))
                .into_iter()
                .chain([(program.steps.len() - 1, wanted.result)]);
            plain.as_ref().map_or(vec![], |plain| plain.agenda(goals))
        });
        let is_all_plain = plain.is_some() && tree.is_plain && !plain_rows.contains(&false);
        let is_exact_in_leaves = tree.is_exact
            && values.iter().all(Values::are_exact)
            && plain.as_ref().is_some_and(Plain::is_exact);
        let inputs = PerRole { broadcast: tree.whole.clone(), probe };
        Self {
            program,
            tree,
            filter,
            values,
            ends,
            plain_rows,
            plain,
            is_all_plain,
            is_exact_in_leaves,
            agendas,
            inputs,
            registers: program.registers(),
        }
    }

    /// Takes at most a block of visits.
    #[inline(always)]
    pub fn evaluate(
        &mut self,
        visits: &[Visit],
        is_thorough: bool,
        mut take: impl FnMut(Visit, Outcome),
    ) {
        let (mut plain_visits, mut count, mut others) = ([Visit::default(); BLOCK], 0, 0u32);
        for (nth, &visit) in
            visits.iter().enumerate().take(if self.is_all_plain { 0 } else { BLOCK })
        {
            let is_plain = self.plain.is_some()
                & self.plain_rows[visit.row as usize]
                & self.tree.nodes[visit.node as usize].is_plain;
            plain_visits[count % BLOCK] = visit;
            count += usize::from(is_plain);
            others |= u32::from(!is_plain) << nth;
        }
        if let Some(plain) = &mut self.plain {
            let visits = if self.is_all_plain { visits } else { &plain_visits[..count] };
            run_plainly(
                plain,
                &self.agendas[usize::from(is_thorough)],
                Block { visits, tree: self.tree, probe: &self.ends },
            );
            let (result, filter) = (
                plain.result(self.program.steps.len() - 1),
                self.filter.map(|step| plain.result(step).truths),
            );
            let [may_pass, may_fail] = filter.unwrap_or([[Mask::MAX; BLOCK], [0; BLOCK]]);
            for (nth, &visit) in visits.iter().enumerate() {
                let (least, greatest) = (&result.ends[0][nth], &result.ends[1][nth]);
                take(
                    visit,
                    Outcome {
                        may_pass: may_pass[nth],
                        may_fail: may_fail[nth],
                        least,
                        greatest,
                        kinds: None,
                    },
                );
            }
        }
        while others != 0 {
            let visit = visits[others.trailing_zeros() as usize];
            others &= others - 1;
            take(visit, self.evaluate_in_full(visit));
        }
    }

    #[inline(never)]
    fn evaluate_in_full(&mut self, visit: Visit) -> Outcome<'_> {
        let Self { program, tree, values, inputs, registers, .. } = self;
        for (spans, values) in inputs.probe.iter_mut().zip(&*values) {
            values.repeat(visit.row as usize, spans);
        }
        for (input, spans) in inputs.broadcast.iter_mut().enumerate() {
            *spans = tree.spans(visit.node, input);
        }
        program.run(PerRole { broadcast: &inputs.broadcast, probe: &inputs.probe }, registers);
        let (filter, result) = (
            self.filter.map(|step| &self.registers[step]),
            &self.registers[self.registers.len() - 1],
        );
        Outcome {
            may_pass: filter.map_or(Mask::MAX, Spans::may_be_true),
            may_fail: filter.map_or(0, |filter| filter.may_be_false() | filter.kinds.null),
            least: &result.least,
            greatest: &result.greatest,
            kinds: Some(result.kinds),
        }
    }
}

#[inline(never)]
fn run_plainly(plain: &mut Plain, agenda: &Agenda, block: Block) {
    vectorised(
        #[inline(always)]
        || plain.run(agenda, block),
    );
}
