//! An expression as a straight-line program over [`Intervals`], and its interpreter.
//!
//! Step `n` reads inputs, constants and earlier results, and writes register `n`. All values are
//! 64-bit floats, so what a SQL type does to a result, such as rounding or wrapping, is a step of
//! its own. `condition/arithmetic/compile.rs` makes the programs. For 32-bit integers:
//!
//! ```text
//! abs(a.x - b.x) < 5     0: Subtract(a.x, b.x)
//!                        1: Wrap(#0, i32::MIN, i32::MAX)
//!                        2: Magnitude(#1)
//!                        3: Below(#2, 5, false)
//! ```

use super::arithmetic::{
    EXACT_INTEGERS, Intervals, LANES, Lanes, Mask, ROUNDING, ValueClasses, each_lane, greater,
    lesser,
};
use super::function::{self, Function};
use super::inputs::ProgramInput;
use crate::kernels::{PerRole, Role, lanes_where, vectorised};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Operand {
    Input(Role, usize),
    Constant(usize),
    Result(usize),
}

#[derive(Clone, Debug)]
pub(crate) enum Step {
    Add(Operand, Operand),
    Subtract(Operand, Operand),
    Multiply(Operand, Operand),
    /// The flag says that the divisor is an integer.
    Divide(Operand, Operand, bool),
    Square(Operand),
    Negate(Operand),
    Magnitude(Operand),
    Call(Function, Operand),
    Power(Operand, Operand),
    /// `atan2(y, x)`.
    Angle(Operand, Operand),
    Greatest(Operand, Operand),
    Least(Operand, Operand),
    /// A linear function of the squared distance between two points on the unit sphere. Each side's
    /// point is three inputs, from `first` on. All lanes must have the same probe point.
    Chord {
        first: PerRole<usize>,
        line: Line,
    },
    /// Moves the ends outward by a relative and then by an absolute error.
    Widen(Operand, f64, f64),
    /// Values of at least this magnitude may be rounded to an integer, in either direction.
    Coarsen(Operand, f64),
    /// Values of at least this magnitude may become NULL.
    NullFrom(Operand, f64),
    /// Values of at least this magnitude may become infinite.
    Overflow(Operand, f64),
    /// Allows for rounding to a 32-bit float.
    Narrow(Operand),
    /// An integer that wraps around outside these ends.
    Wrap(Operand, f64, f64),
    /// `<`, or `<=` if the flag is set.
    Below(Operand, Operand, bool),
    Equal(Operand, Operand),
    /// Whether the value is in a term's preimage, which stands in for evaluating that term.
    Within(Operand, Preimage),
    IsNull(Operand),
    Not(Operand),
    And(Operand, Operand),
    Or(Operand, Operand),
    /// `CASE`: a condition, the value where it is true, and the value where it is false or NULL.
    Choose(Operand, Operand, Operand),
}

/// A linear function with an error: its value is within `slack` of `at_zero + slope * x`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Line {
    pub at_zero: f64,
    pub slope: f64,
    pub slack: f64,
}

/// The values for which a term may be true.
#[derive(Clone, Debug, Default)]
pub(crate) struct Preimage {
    /// Closed ranges of numbers, ascending and disjoint.
    pub ranges: Vec<(f64, f64)>,
    pub least_nan: bool,
    pub greatest_nan: bool,
    pub null: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Program {
    pub inputs: PerRole<Vec<ProgramInput>>,
    pub constants: Vec<Intervals>,
    /// The last step gives the result.
    pub steps: Vec<Step>,
}

impl Program {
    pub fn registers(&self) -> Vec<Intervals> {
        vec![Intervals::default(); self.steps.len()]
    }

    pub fn keys(&self, role: Role) -> Vec<usize> {
        self.inputs[role].iter().flat_map(ProgramInput::keys).collect()
    }

    pub fn compares_inputs(&self) -> bool {
        !self.inputs.build.is_empty() && !self.inputs.probe.is_empty()
    }

    /// Whether one pair costs the nested loop far more than a few additions.
    pub fn is_costly(&self) -> bool {
        self.steps.iter().any(|step| matches!(step, Step::Chord { .. }))
    }

    #[inline(always)]
    pub fn at<'a>(
        &'a self,
        place: Operand,
        inputs: PerRole<&'a [Intervals]>,
        results: &'a [Intervals],
    ) -> &'a Intervals {
        match place {
            Operand::Input(role, input) => &inputs[role][input],
            Operand::Constant(constant) => &self.constants[constant],
            Operand::Result(step) => &results[step],
        }
    }

    /// Runs all steps, of which there must be at least one, and returns the last one's result.
    pub fn run<'a>(
        &self,
        inputs: PerRole<&[Intervals]>,
        registers: &'a mut [Intervals],
    ) -> &'a Intervals {
        vectorised(
            #[inline(always)]
            || self.run_steps(inputs, registers),
        )
    }

    #[inline(always)]
    fn run_steps<'a>(
        &self,
        inputs: PerRole<&[Intervals]>,
        registers: &'a mut [Intervals],
    ) -> &'a Intervals {
        for (nth, step) in self.steps.iter().enumerate() {
            let (results, free) = registers.split_at_mut(nth);
            let at = |place: &Operand| self.at(*place, inputs, results);
            free[0] = match step {
                Step::Add(one, other) => at(one).add(at(other)),
                Step::Subtract(one, other) => at(one).add(&at(other).opposite()),
                Step::Multiply(one, other) => at(one).multiply(at(other)),
                Step::Divide(one, by, is_whole) => at(one).divide(at(by), *is_whole),
                Step::Square(value) => at(value).square(),
                Step::Negate(value) => at(value).negated(),
                Step::Magnitude(value) => at(value).magnitude(),
                Step::Call(function, value) => function.of(at(value)),
                Step::Power(base, exponent) => function::power(at(base), at(exponent)),
                Step::Angle(y, x) => function::angle(at(y), at(x)),
                Step::Greatest(one, other) => at(one).greater_of(at(other)),
                Step::Least(one, other) => {
                    at(one).negated().greater_of(&at(other).negated()).negated()
                }
                Step::Chord { first, line } => {
                    let (least, greatest) = on_chord(*first, *line, inputs);
                    Intervals {
                        least,
                        greatest,
                        classes: inputs.build[first.build]
                            .classes
                            .with(inputs.probe[first.probe].classes),
                    }
                }
                Step::Widen(value, share, amount) => at(value).widened(*share, *amount),
                Step::Coarsen(value, from) => coarsened(at(value), *from),
                Step::NullFrom(value, from) => null_from(at(value), *from),
                Step::Overflow(value, from) => overflowed(at(value), *from),
                Step::Narrow(value) => narrowed(at(value)),
                Step::Wrap(value, least, greatest) => wrapped(at(value), *least, *greatest),
                Step::Below(one, other, or_equal) => {
                    let (one, other) = (at(one), at(other));
                    let null = one.classes.null | other.classes.null;
                    Intervals::truth(
                        one.may_be_below(other, *or_equal),
                        other.may_be_below(one, !or_equal),
                        null,
                    )
                }
                Step::Equal(one, other) => {
                    let (one, other) = (at(one), at(other));
                    let equal = one.may_be_below(other, true) & other.may_be_below(one, true);
                    let differs = one.may_be_below(other, false) | other.may_be_below(one, false);
                    Intervals::truth(equal, differs, one.classes.null | other.classes.null)
                }
                Step::Within(value, preimage) => preimage.test(at(value)),
                Step::IsNull(value) => {
                    Intervals::truth(at(value).classes.null, at(value).classes.value(), 0)
                }
                Step::Not(value) => not(at(value)),
                Step::And(one, other) => and(at(one), at(other)),
                Step::Or(one, other) => not(&and(&not(at(one)), &not(at(other)))),
                Step::Choose(condition, then, otherwise) => {
                    let condition = at(condition);
                    let passes_on = condition.may_be_false() | condition.classes.null;
                    at(then).united(condition.may_be_true(), at(otherwise), passes_on)
                }
            };
        }
        &registers[self.steps.len() - 1]
    }
}

impl Preimage {
    /// The lanes in which a number may be inside the ranges, and those in which one may be outside.
    #[inline(always)]
    pub fn of_numbers(&self, value: &Intervals) -> [Mask; 2] {
        let (mut meets, mut inside) = (0, 0);
        for &(least, greatest) in &self.ranges {
            let own = lanes_where(|lane| {
                (value.least[lane] <= greatest) & (value.greatest[lane] >= least)
            });
            if own != 0 {
                inside |= lanes_where(|lane| {
                    (value.least[lane] >= least) & (value.greatest[lane] <= greatest)
                });
            }
            meets |= own;
        }
        [meets, !inside]
    }

    /// A preimage tells only where its term may be true, and not whether it is otherwise false or
    /// NULL. So the result may be a conjunct of the condition, but must not be negated.
    #[inline(always)]
    fn test(&self, value: &Intervals) -> Intervals {
        let ([meets, may_fail], classes) = (self.of_numbers(value), value.classes);
        let special = [
            (self.least_nan, classes.least_nan),
            (self.greatest_nan, classes.greatest_nan),
            (self.null, classes.null),
        ];
        let passes = special.iter().fold(meets & classes.number, |all, &(passes, lanes)| {
            all | if passes { lanes } else { 0 }
        });
        Intervals::truth(passes, may_fail | classes.nan() | classes.null, 0)
    }
}

#[inline(always)]
fn not(value: &Intervals) -> Intervals {
    Intervals::truth(value.may_be_false(), value.may_be_true(), value.classes.null)
}

#[inline(always)]
fn and(one: &Intervals, other: &Intervals) -> Intervals {
    let (first, second) = (one.may_be_true(), other.may_be_true());
    let null = one.classes.null & (second | other.classes.null) | other.classes.null & first;
    Intervals::truth(first & second, one.may_be_false() | other.may_be_false(), null)
}

#[inline(always)]
fn wrapped(value: &Intervals, least: f64, greatest: f64) -> Intervals {
    let exact = lesser(EXACT_INTEGERS, greatest);
    let is_small = |lane: usize| {
        (value.least[lane] >= greater(-exact, least)) & (value.greatest[lane] < exact)
    };
    if lanes_where(is_small) == Mask::MAX && value.classes.nan() == 0 {
        return *value;
    }
    let wide = value.widened(ROUNDING, 0.0);
    let outside = lanes_where(|lane| (wide.least[lane] < least) | (wide.greatest[lane] > greatest));
    let kept = wide.united(!lanes_where(is_small), value, lanes_where(is_small));
    let classes = ValueClasses { least_nan: 0, greatest_nan: 0, ..value.classes };
    Intervals { classes, ..kept.or_between(outside, least, greatest) }
}

#[inline(always)]
fn narrowed(value: &Intervals) -> Intervals {
    let wide = value.widened(4.0 * f64::from(f32::EPSILON), f32::MIN_POSITIVE.into());
    let narrow = |end: f64| f64::from(end as f32);
    Intervals { least: wide.least.map(narrow), greatest: wide.greatest.map(narrow), ..wide }
}

#[inline(always)]
fn coarsened(value: &Intervals, from: f64) -> Intervals {
    Intervals {
        least: value.least.map(|end| if end.abs() >= from { end.floor() } else { end }),
        greatest: value.greatest.map(|end| if end.abs() >= from { end.ceil() } else { end }),
        classes: value.classes,
    }
}

#[inline(always)]
fn null_from(value: &Intervals, from: f64) -> Intervals {
    let is_large = lanes_where(|lane| greater(-value.least[lane], value.greatest[lane]) >= from);
    let null = value.classes.null | is_large & value.classes.number;
    Intervals { classes: ValueClasses { null, ..value.classes }, ..*value }
}

#[inline(always)]
fn overflowed(value: &Intervals, from: f64) -> Intervals {
    Intervals {
        least: value.least.map(|end| if end <= -from { f64::NEG_INFINITY } else { end }),
        greatest: value.greatest.map(|end| if end >= from { f64::INFINITY } else { end }),
        classes: value.classes,
    }
}

/// Bounds [`Step::Chord`]. The far corners of a box lie outside the sphere, so the greatest squared
/// distance is taken as 4 minus the least one from the probe point's antipode.
#[inline(always)]
fn on_chord(first: PerRole<usize>, line: Line, inputs: PerRole<&[Intervals]>) -> (Lanes, Lanes) {
    let (mut near, mut opposite) = (Lanes::default(), Lanes::default());
    let gap = |below: f64, above: f64| greater(greater(below, above), 0.0).powi(2);
    for (build, probe) in
        inputs.build[first.build..][..3].iter().zip(&inputs.probe[first.probe..][..3])
    {
        let (least, greatest) = (probe.least[0], probe.greatest[0]);
        for lane in 0..LANES {
            near[lane] += gap(build.least[lane] - greatest, least - build.greatest[lane]);
            opposite[lane] += gap(build.least[lane] + least, -greatest - build.greatest[lane]);
        }
    }
    let Line { at_zero, slope, slack } = line;
    let at = |lane: usize| (at_zero + slope * near[lane], at_zero + slope * (4.0 - opposite[lane]));
    (
        each_lane(|lane| lesser(at(lane).0, at(lane).1) - slack),
        each_lane(|lane| greater(at(lane).0, at(lane).1) + slack),
    )
}
