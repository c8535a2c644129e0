//! Bounds an interval program over the children of k-d tree nodes, for one probe batch.
//!
//! A visit is one probe row at one node. Visits whose row and node hold only finite numbers take
//! the fast path (`fast_path.rs`), a block at a time, if the program has one. The others go through
//! the general interpreter one by one, so a few NULLs or NaNs do not slow the whole batch. Either
//! way, the bounds cover the true value for every build row under a child.

use super::block::{BLOCK, LowHigh, VisitBlock};
use super::fast_path::{FiniteFastPath, Schedule};
use super::tree::{KdTree, NodeVisit};
use crate::intervals::{InputColumn, Intervals, Lanes, Mask, Program, ValueClasses};
use crate::kernels::{PerRole, vectorised};
use crate::tuning::ShortCut;

/// What a caller reads: `[may pass, may fail]` of the filter, and `[least, greatest]` of the
/// result. The fast path skips the work for the rest.
#[derive(Clone, Copy)]
pub(crate) struct NeededBounds {
    pub filter: LowHigh<bool>,
    pub result: LowHigh<bool>,
}

pub(crate) struct Evaluator<'a> {
    program: &'a Program,
    tree: &'a KdTree,
    /// The step that says whether a pair may match.
    filter: Option<usize>,
    values: Vec<InputColumn>,
    /// The bounds of the probe values, by input and then by row.
    ends: Vec<Vec<LowHigh<f64>>>,
    /// Whether each probe row has only finite numbers.
    finite_rows: Vec<bool>,
    finite: Option<FiniteFastPath>,
    /// Whether every visit can take the fast path.
    is_all_finite: bool,
    /// Whether the fast path gives equal lower and upper bounds in a leaf.
    pub is_exact_in_leaves: bool,
    /// The fast path's schedules, indexed by `needs_both_bounds`.
    schedules: [Schedule; 2],
    /// Scratch space for the general interpreter, as is `registers`.
    inputs: PerRole<Vec<Intervals>>,
    registers: Vec<Intervals>,
}

/// The outcome of a visit, with a lane for each child. A field that [`NeededBounds`] did not ask
/// for may hold anything.
pub(crate) struct ChildBounds<'a> {
    pub may_pass: Mask,
    pub may_fail: Mask,
    pub least: &'a Lanes,
    pub greatest: &'a Lanes,
    /// `None` if the result is a finite number in every lane.
    pub classes: Option<ValueClasses>,
}

impl<'a> Evaluator<'a> {
    /// `wanted` is indexed by the `needs_both_bounds` argument of [`Self::evaluate`].
    pub fn new(
        program: &'a Program,
        filter: Option<usize>,
        wanted: [NeededBounds; 2],
        tree: &'a KdTree,
        values: Vec<InputColumn>,
        rows: usize,
    ) -> Self {
        let mut finite_rows = vec![true; rows];
        let ends: Vec<_> = values.iter().map(|values| values.ends(&mut finite_rows)).collect();
        let probe: Vec<Intervals> =
            values.iter().map(|values| InputColumn::whole([values])).collect();
        // The fast path stores numbers and truth values apart, so the filter must be a predicate,
        // and a result that is read must be a number.
        let reads_result = wanted.iter().any(|wanted| wanted.result.contains(&true));
        let suits = |finite: &FiniteFastPath| {
            filter.is_none_or(|step| finite.are_tests[step])
                && !(reads_result && finite.are_tests[program.steps.len() - 1])
        };
        let finite = FiniteFastPath::new(program, PerRole { build: &tree.whole, probe: &probe })
            .filter(|finite| suits(finite) && ShortCut::FiniteArithmetic.is_taken());
        let schedules = wanted.map(|wanted| {
            let goals = filter
                .map(|step| (step, wanted.filter))
                .into_iter()
                .chain([(program.steps.len() - 1, wanted.result)]);
            finite.as_ref().map_or(vec![], |finite| finite.schedule(goals))
        });
        let is_all_finite = finite.is_some() && tree.is_finite && !finite_rows.contains(&false);
        let is_exact_in_leaves = tree.is_exact
            && values.iter().all(InputColumn::are_exact)
            && finite.as_ref().is_some_and(FiniteFastPath::is_exact);
        let inputs = PerRole { build: tree.whole.clone(), probe };
        Self {
            program,
            tree,
            filter,
            values,
            ends,
            finite_rows,
            finite,
            is_all_finite,
            is_exact_in_leaves,
            schedules,
            inputs,
            registers: program.registers(),
        }
    }

    /// Calls `take` once for each of at most [`BLOCK`] visits, not necessarily in their order.
    #[inline(always)]
    pub fn evaluate(
        &mut self,
        visits: &[NodeVisit],
        needs_both_bounds: bool,
        mut take: impl FnMut(NodeVisit, ChildBounds),
    ) {
        let (mut finite_visits, mut count, mut others) = ([NodeVisit::default(); BLOCK], 0, 0u32);
        for (nth, &visit) in
            visits.iter().enumerate().take(if self.is_all_finite { 0 } else { BLOCK })
        {
            let is_finite = self.finite.is_some()
                & self.finite_rows[visit.row as usize]
                & self.tree.nodes[visit.node as usize].is_finite;
            finite_visits[count % BLOCK] = visit;
            count += usize::from(is_finite);
            others |= u32::from(!is_finite) << nth;
        }
        if let Some(finite) = &mut self.finite {
            let visits = if self.is_all_finite { visits } else { &finite_visits[..count] };
            run_fast_path(
                finite,
                &self.schedules[usize::from(needs_both_bounds)],
                VisitBlock { visits, tree: self.tree, probe: &self.ends },
            );
            let (result, filter) = (
                finite.result(self.program.steps.len() - 1),
                self.filter.map(|step| finite.result(step).truths),
            );
            let [may_pass, may_fail] = filter.unwrap_or([[Mask::MAX; BLOCK], [0; BLOCK]]);
            for (nth, &visit) in visits.iter().enumerate() {
                let (least, greatest) = (&result.ends[0][nth], &result.ends[1][nth]);
                take(
                    visit,
                    ChildBounds {
                        may_pass: may_pass[nth],
                        may_fail: may_fail[nth],
                        least,
                        greatest,
                        classes: None,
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
    fn evaluate_in_full(&mut self, visit: NodeVisit) -> ChildBounds<'_> {
        let Self { program, tree, values, inputs, registers, .. } = self;
        for (intervals, values) in inputs.probe.iter_mut().zip(&*values) {
            values.repeat(visit.row as usize, intervals);
        }
        for (input, intervals) in inputs.build.iter_mut().enumerate() {
            *intervals = tree.intervals(visit.node, input);
        }
        program.run(PerRole { build: &inputs.build, probe: &inputs.probe }, registers);
        let (filter, result) = (
            self.filter.map(|step| &self.registers[step]),
            &self.registers[self.registers.len() - 1],
        );
        ChildBounds {
            may_pass: filter.map_or(Mask::MAX, Intervals::may_be_true),
            may_fail: filter.map_or(0, |filter| filter.may_be_false() | filter.classes.null),
            least: &result.least,
            greatest: &result.greatest,
            classes: Some(result.classes),
        }
    }
}

#[inline(never)]
fn run_fast_path(finite: &mut FiniteFastPath, schedule: &Schedule, block: VisitBlock) {
    vectorised(
        #[inline(always)]
        || finite.run(schedule, block),
    );
}
