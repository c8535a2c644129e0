//! Executes the operations of the finite fast path (`fast_path.rs`) on a block of node visits.
//!
//! A visit is one probe row at one tree node, with a lane for each of the node's 16 children. Each
//! operation runs over all visits of a block before the next one starts, so the visits share the
//! cost of dispatch and their cache misses overlap.
//!
//! This is interval arithmetic without special cases: every operand must be a finite number, and
//! every divisor positive. A value has two *halves*, its lower and its upper bound, and most
//! operations compute only the halves that are wanted.

use super::tree::{KdTree, NodeVisit};
use crate::intervals::{
    Function, Intervals, Lanes, Line, Mask, ROUNDING, Step, TINY, each_lane, greater, lesser,
};
use crate::kernels::{PerRole, lanes_where};

/// The most visits that are evaluated together.
pub(crate) const BLOCK: usize = 16;

/// The two halves of a value. For a number they are its lower and upper bound, and for a predicate
/// the lanes in which it may be true and those in which it may be false.
pub(crate) type LowHigh<T> = [T; 2];

/// One operation's result for each visit. A number fills `ends`, and a predicate fills `truths`.
#[derive(Clone, Default)]
#[repr(C, align(64))]
pub(crate) struct BlockRegister {
    pub ends: LowHigh<[Lanes; BLOCK]>,
    pub truths: LowHigh<[Mask; BLOCK]>,
}

/// The function of `build input - probe input` that a fused operation computes.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Difference {
    Itself,
    Negated,
    Magnitude,
    Square,
}

#[derive(Clone)]
pub(crate) enum Operation {
    /// Does nothing, because its register was filled when the fast path was compiled.
    Constant,
    /// Loads the children's bounds on a build-side input.
    BuildInput(usize),
    Probe(usize),
    Difference(PerRole<usize>, Difference),
    Chord(PerRole<usize>, Line),
    /// A program step on two earlier registers. A unary step ignores the second.
    Step(Step, [usize; 2]),
}

#[derive(Clone, Copy)]
pub(crate) struct VisitBlock<'a> {
    pub visits: &'a [NodeVisit],
    pub tree: &'a KdTree,
    /// The bounds of the probe values, by input and then by row.
    pub probe: &'a [Vec<LowHigh<f64>>],
}

/// The least absolute value in an interval.
#[inline(always)]
fn nearest([least, greatest]: LowHigh<f64>) -> f64 {
    greater(greater(least, -greatest), 0.0)
}

/// The greatest absolute value in an interval.
#[inline(always)]
fn farthest([least, greatest]: LowHigh<f64>) -> f64 {
    greater(-least, greatest)
}

#[inline(always)]
fn products(one: LowHigh<f64>, other: LowHigh<f64>, pick: impl Fn(f64, f64) -> f64) -> f64 {
    pick(pick(one[0] * other[0], one[0] * other[1]), pick(one[1] * other[0], one[1] * other[1]))
}

impl BlockRegister {
    #[inline(always)]
    fn at(&self, visit: usize, lane: usize) -> LowHigh<f64> {
        [self.ends[0][visit][lane], self.ends[1][visit][lane]]
    }

    #[inline(always)]
    pub fn intervals(&self, visit: usize) -> Intervals {
        Intervals {
            least: self.ends[0][visit],
            greatest: self.ends[1][visit],
            ..Intervals::numbers(0.0, 0.0)
        }
    }
}

impl VisitBlock<'_> {
    #[inline(always)]
    pub fn run(
        self,
        operation: &Operation,
        wanted: LowHigh<bool>,
        earlier: &[BlockRegister],
        out: &mut BlockRegister,
    ) {
        macro_rules! of_gaps {
            ($inputs:expr, |$gap:ident| $($half:literal => $value:expr),*) => {{$(
                if wanted[$half] {
                    self.gaps($inputs, &mut out.ends[$half], #[inline(always)] |$gap| $value);
                }
            )*}};
        }
        match *operation {
            Operation::Constant => {}
            Operation::BuildInput(input) => {
                for (nth, visit) in self.visits.iter().enumerate().take(BLOCK) {
                    let [least, greatest] = self.tree.ends(visit.node, input);
                    (out.ends[0][nth], out.ends[1][nth]) = (*least, *greatest);
                }
            }
            Operation::Probe(input) => {
                for (nth, visit) in self.visits.iter().enumerate().take(BLOCK) {
                    let [least, greatest] = self.probe[input][visit.row as usize];
                    (out.ends[0][nth], out.ends[1][nth]) =
                        (each_lane(|_| least), each_lane(|_| greatest));
                }
            }
            Operation::Difference(inputs, Difference::Itself) => {
                of_gaps!(inputs, |gap| 0 => gap[0], 1 => gap[1])
            }
            Operation::Difference(inputs, Difference::Negated) => {
                of_gaps!(inputs, |gap| 0 => -gap[1], 1 => -gap[0])
            }
            Operation::Difference(inputs, Difference::Magnitude) => {
                of_gaps!(inputs, |gap| 0 => nearest(gap), 1 => farthest(gap))
            }
            Operation::Difference(inputs, Difference::Square) => {
                of_gaps!(inputs, |gap| 0 => nearest(gap) * nearest(gap), 1 => farthest(gap) * farthest(gap))
            }
            Operation::Chord(first, line) => {
                for half in (0..2).filter(|&half| wanted[half]) {
                    self.chords(first, line, half == 0, &mut out.ends[half]);
                }
            }
            Operation::Step(ref step, [one, other]) => run_step(
                step,
                self.visits.len().min(BLOCK),
                wanted,
                [&earlier[one], &earlier[other]],
                out,
            ),
        }
    }

    #[inline(always)]
    fn gaps(self, inputs: PerRole<usize>, out: &mut [Lanes], of: impl Fn(LowHigh<f64>) -> f64) {
        let probe = self.probe[inputs.probe].as_slice();
        for (visit, out) in self.visits.iter().zip(out) {
            let ([least, greatest], own) =
                (self.tree.ends(visit.node, inputs.build), probe[visit.row as usize]);
            *out = each_lane(
                #[inline(always)]
                |lane| of([least[lane] - own[1], greatest[lane] - own[0]]),
            );
        }
    }

    /// Computes one bound of [`Step::Chord`]. On the unit sphere, the greatest squared distance
    /// from a point is 4 minus the least squared distance from its antipode.
    #[inline(always)]
    fn chords(self, first: PerRole<usize>, line: Line, is_least: bool, out: &mut [Lanes]) {
        let slack = if is_least { -line.slack } else { line.slack };
        let (side, start, slope) = match is_least == (line.slope >= 0.0) {
            true => (1.0, line.at_zero + slack, line.slope),
            false => (-1.0, line.at_zero + 4.0 * line.slope + slack, -line.slope),
        };
        let probe = &self.probe[first.probe..][..3];
        for (visit, out) in self.visits.iter().zip(out) {
            let mut squares = Lanes::default();
            for (axis, probe) in probe.iter().enumerate() {
                let ([least, greatest], own) = (
                    self.tree.ends(visit.node, first.build + axis),
                    side * probe[visit.row as usize][0],
                );
                squares = each_lane(
                    #[inline(always)]
                    |lane| {
                        let gap = greater(greater(least[lane] - own, own - greatest[lane]), 0.0);
                        squares[lane] + gap * gap
                    },
                );
            }
            *out = each_lane(
                #[inline(always)]
                |lane| start + slope * squares[lane],
            );
        }
    }
}

#[inline(always)]
fn run_step(
    step: &Step,
    count: usize,
    wanted: LowHigh<bool>,
    [one, other]: [&BlockRegister; 2],
    out: &mut BlockRegister,
) {
    macro_rules! set {
        ($field:ident, $each:ident, |$x:pat_param, $y:pat_param| $($half:literal => $value:expr),*) => {{$(
            if wanted[$half] {
                for visit in 0..count {
                    out.$field[$half][visit] = $each(#[inline(always)] |lane| {
                        let ($x, $y) = (one.at(visit, lane), other.at(visit, lane));
                        $value
                    });
                }
            }
        )*}};
    }
    macro_rules! numbers { ($($all:tt)*) => { set!(ends, each_lane, $($all)*) } }
    macro_rules! truths { ($($all:tt)*) => { set!(truths, lanes_where, $($all)*) } }
    match *step {
        Step::Add(..) => numbers!(|x, y| 0 => x[0] + y[0], 1 => x[1] + y[1]),
        Step::Subtract(..) => numbers!(|x, y| 0 => x[0] - y[1], 1 => x[1] - y[0]),
        Step::Multiply(..) => {
            numbers!(|x, y| 0 => products(x, y, lesser), 1 => products(x, y, greater))
        }
        Step::Divide(..) => numbers!(|x, y|
            0 => x[0] / if x[0] < 0.0 { y[0] } else { y[1] },
            1 => x[1] / if x[1] < 0.0 { y[1] } else { y[0] }),
        Step::Negate(_) => numbers!(|x, _| 0 => -x[1], 1 => -x[0]),
        Step::Magnitude(_) => numbers!(|x, _| 0 => nearest(x), 1 => farthest(x)),
        Step::Square(_) => {
            numbers!(|x, _| 0 => nearest(x) * nearest(x), 1 => farthest(x) * farthest(x))
        }
        Step::Greatest(..) => numbers!(|x, y| 0 => greater(x[0], y[0]), 1 => greater(x[1], y[1])),
        Step::Least(..) => numbers!(|x, y| 0 => lesser(x[0], y[0]), 1 => lesser(x[1], y[1])),
        Step::Widen(_, share, amount) => numbers!(|x, _|
            0 => x[0] - (x[0].abs() * share + amount),
            1 => x[1] + (x[1].abs() * share + amount)),
        Step::Call(Function::SquareRoot, _) => numbers!(|x, _| 0 => x[0].sqrt(), 1 => x[1].sqrt()),
        Step::Call(Function::Rounded, _) => numbers!(|x, _|
            0 => greater(x[0] - (x[0] * ROUNDING + TINY), 0.0),
            1 => x[1] + (x[1] * ROUNDING + TINY)),
        Step::Call(function, _) => {
            for visit in 0..count {
                let result = function.of(&one.intervals(visit));
                (out.ends[0][visit], out.ends[1][visit]) = (result.least, result.greatest);
            }
        }
        Step::Within(_, ref preimage) => {
            for visit in 0..count {
                [out.truths[0][visit], out.truths[1][visit]] =
                    preimage.of_numbers(&one.intervals(visit));
            }
        }
        Step::Below(_, _, true) => truths!(|x, y| 0 => x[0] <= y[1], 1 => x[1] > y[0]),
        Step::Below(_, _, false) => truths!(|x, y| 0 => x[0] < y[1], 1 => x[1] >= y[0]),
        Step::Equal(..) => {
            truths!(|x, y| 0 => (x[0] <= y[1]) & (y[0] <= x[1]), 1 => (x[0] < y[1]) | (y[0] < x[1]))
        }
        Step::Not(_) => out.truths = [one.truths[1], one.truths[0]],
        // Only `Step::And` is left, since the fast path admits no other step.
        _ => {
            for visit in 0..BLOCK {
                out.truths[0][visit] = one.truths[0][visit] & other.truths[0][visit];
                out.truths[1][visit] = one.truths[1][visit] | other.truths[1][visit];
            }
        }
    }
}
