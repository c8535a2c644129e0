//! Recognises a sort key that depends on the rows only through the distance between two points.
//!
//! The *distance step* is the step of the key's interval program that is a sum of two or three
//! squared differences, or a formula on the globe that is linear in the squared chord
//! (`Step::Chord`). The rest of the key is the *outer* function:
//!
//! ```text
//! round(sqrt( (a.x - b.x) * (a.x - b.x) + (a.y - b.y) * (a.y - b.y) ))
//! outer       distance step
//! ```
//!
//! Such a key can use a plain nearest-neighbour search. That search computes in 64-bit floats and
//! the query may not, so [`ErrorMargin`] bounds how far the two can differ.

use crate::intervals::{
    Function, HUGE, Intervals, Line, Operand, Preimage, Program, ROUNDING, Step, TINY, greater,
    lesser,
};
use crate::kernels::{PerRole, Role};

pub(crate) const MOST_AXES: usize = 3;
/// The greatest squared chord of the unit sphere.
pub(crate) const ANTIPODE: f64 = 4.0;
/// The relative and absolute error that cover all rounding and underflow in a sum of squares with
/// 32-bit floats in it.
const NARROW_SHARE: f64 = 1e-5;
const NARROW_AMOUNT: f64 = 1e-36;

/// A sort key that reads its inputs only through a distance step.
#[derive(Debug, Default)]
pub(crate) struct Distance {
    /// The inputs on each axis, in the order in which their squares are added.
    pub axes: Vec<PerRole<usize>>,
    /// The key, with the distance step's value as its one input.
    pub outer: Program,
    /// The greatest squared distance that the join condition allows.
    radius: f64,
    /// Whether a pair whose distance is NULL may satisfy the join condition.
    pub null_may_pass: bool,
    /// The program for the condition's arithmetic terms that are not a radius.
    pub prefilter: Option<Program>,
    /// How many build-side inputs the key reads. They come first among the program's inputs.
    pub inputs: usize,
    /// The number of the distance step.
    step: usize,
    /// The steps within the sum of squares that round or wrap.
    inexact: Vec<usize>,
}

/// How the distance step's value follows from the squared distance, for given ranges of the inputs.
#[derive(Clone, Copy)]
pub(crate) struct ErrorMargin {
    line: Line,
    /// The relative error.
    share: f64,
    /// No squared distance is greater.
    pub greatest: f64,
    /// Every squared distance that the condition allows is less than this.
    pub radius: f64,
    /// Within this squared distance of zero or of the antipode, rounding may take a formula on the
    /// globe out of its domain, as in `acos` of more than 1. It is zero for a sum of squares.
    pub unsafe_zone: f64,
}

impl ErrorMargin {
    pub fn is_exact(&self) -> bool {
        self.share == 0.0 && self.line.slack == 0.0
    }

    /// Bounds the distance step's value for squared distances from `near` to `far`.
    #[inline(always)]
    pub fn values(&self, near: f64, far: f64) -> (f64, f64) {
        let Line { at_zero, slope, slack } = self.line;
        let [near, far] =
            [near * (1.0 - self.share), far * (1.0 + self.share)].map(|one| at_zero + slope * one);
        // A sum of squares is never negative.
        let floor = if self.unsafe_zone > 0.0 { f64::MIN } else { 0.0 };
        (greater(lesser(near, far) - slack, floor), greater(near, far) + slack)
    }
}

impl Distance {
    /// Returns `None` unless `step` is a distance step. `outer` compiles the key as a function of
    /// that step, or gives `None` if the key reads anything else.
    pub fn at(
        program: &Program,
        step: usize,
        outer: impl FnOnce() -> Option<Program>,
    ) -> Option<Self> {
        let (radius, inputs) = (f64::INFINITY, program.inputs.build.len());
        let mut own = Self { radius, null_may_pass: true, inputs, step, ..Self::default() };
        match program.steps[step] {
            Step::Chord { first, .. } => own.axes.extend(
                (0..3).map(|nth| PerRole { build: first.build + nth, probe: first.probe + nth }),
            ),
            _ => own.add_sum(program, Operand::Result(step))?,
        }
        own.outer = (own.axes.len() > 1).then(outer)??;
        Some(own)
    }

    /// Narrows the radius by a term that can be true only where the value at `place` is in
    /// `preimage`. Returns false, and changes nothing, unless the term is an upper limit on the
    /// distance.
    pub fn limit(&mut self, program: &Program, place: Operand, preimage: &Preimage) -> bool {
        let (Line { at_zero, slope, .. }, zone) = self.line(program);
        let top = if zone > 0.0 { ANTIPODE - zone } else { f64::INFINITY };
        let squares = preimage.ranges.iter().map(|&(least, greatest)| {
            let [one, other] = [least, greatest].map(|value| (value - at_zero) / slope);
            (lesser(one, other), greater(one, other))
        });
        let reached =
            Vec::from_iter(squares.filter(|&(near, far)| far >= -zone && near < top + zone / 2.0));
        let &[(near, far)] = &reached[..] else { return false };
        let is_radius = place == Operand::Result(self.step) && near <= zone;
        if is_radius {
            self.radius = self.radius.min(far);
            self.null_may_pass &= preimage.null;
        }
        is_radius
    }

    pub fn with_prefilter(self, prefilter: Option<Program>) -> Self {
        Self { prefilter, ..self }
    }

    /// Whether the key is the distance step's value itself.
    pub fn is_the_key(&self) -> bool {
        matches!(self.outer.steps[..], [Step::Widen(Operand::Input(..), 0.0, 0.0)])
    }

    /// The distance step as a linear function of the squared distance, and its unsafe zone.
    fn line(&self, program: &Program) -> (Line, f64) {
        match program.steps[self.step] {
            Step::Chord { line, .. } => (line, 8.0 * line.slack / line.slope.abs()),
            _ => (Line { at_zero: 0.0, slope: 1.0, slack: 0.0 }, 0.0),
        }
    }

    /// The step that computes `place`, looking through steps that only round or wrap. Those are
    /// recorded in `inexact`.
    fn core<'a>(&mut self, program: &'a Program, mut place: Operand) -> Option<&'a Step> {
        loop {
            let Operand::Result(step) = place else { return None };
            place = match program.steps[step] {
                Step::Wrap(value, ..)
                | Step::Narrow(value)
                | Step::Call(Function::Rounded, value) => value,
                ref other => return Some(other),
            };
            self.inexact.push(step);
        }
    }

    /// Adds an axis for each squared difference in a sum. Returns `None` for any other expression.
    fn add_sum(&mut self, program: &Program, place: Operand) -> Option<()> {
        match *self.core(program, place)? {
            Step::Add(one, other) => {
                let known = self.axes.len();
                self.add_sum(program, one)?;
                let is_single = self.axes.len() == known + 1;
                self.add_sum(program, other)?;
                // `x + (y + z)` becomes `(y + z) + x`, so that the search rounds as the query does.
                self.axes[known..].rotate_left(usize::from(is_single));
            }
            Step::Square(gap) if self.axes.len() < MOST_AXES => {
                let Step::Subtract(Operand::Input(role, one), Operand::Input(opposite, other)) =
                    *self.core(program, gap)?
                else {
                    return None;
                };
                let (build, probe) = if role == Role::Build { (one, other) } else { (other, one) };
                self.axes.push((role != opposite).then_some(PerRole { build, probe })?);
            }
            _ => return None,
        }
        Some(())
    }

    /// Returns `None` if the distance step could wrap or overflow within these ranges of the
    /// inputs.
    pub fn margin(&self, program: &Program, whole: PerRole<&[Intervals]>) -> Option<ErrorMargin> {
        let mut results = program.registers();
        program.run(whole, &mut results);
        let (least, greatest) = (results[self.step].least[0], results[self.step].greatest[0]);
        let ((mut line, unsafe_zone), mut share) = (self.line(program), 0.0);
        for &step in &self.inexact {
            let (own_share, amount) = match program.steps[step] {
                Step::Wrap(value, low, high) => {
                    (program.at(value, whole, &results).unwrapped_share(low, high)?, 0.0)
                }
                Step::Narrow(_) => (NARROW_SHARE, NARROW_AMOUNT),
                _ => (ROUNDING, 4.0 * TINY),
            };
            (share, line.slack) = (greater(share, own_share), greater(line.slack, amount));
        }
        let greatest =
            (if line.slope > 0.0 { greatest } else { least } - line.at_zero) / line.slope;
        let radius = (self.radius + 2.0 * line.slack / line.slope.abs()) * (1.0 + 2.0 * share);
        let is_finite =
            unsafe_zone > 0.0 || greatest < HUGE && results[self.step].classes.nan() == 0;
        is_finite.then_some(ErrorMargin {
            line,
            share,
            greatest,
            radius: radius.next_up(),
            unsafe_zone,
        })
    }
}
