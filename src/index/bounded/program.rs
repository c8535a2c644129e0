//! An expression as steps over [`Spans`].

use super::function::{self, Function};
use super::inputs::Input;
use super::spans::{
    EXACT_INTEGERS, Kinds, LANES, Lanes, Mask, ROUNDING, Spans, each_lane, greater, lanes_where,
    lesser,
};
use crate::index::role::{PerRole, Role};
use crate::native::vectorised;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Place {
    Input(Role, usize),
    Constant(usize),
    Result(usize),
}

#[derive(Clone, Debug)]
pub(crate) enum Step {
    Add(Place, Place),
    Subtract(Place, Place),
    Multiply(Place, Place),
    /// Whether the divisor is a whole number.
    Divide(Place, Place, bool),
    Square(Place),
    Negate(Place),
    Magnitude(Place),
    Call(Function, Place),
    Power(Place, Place),
    Angle(Place, Place),
    Greatest(Place, Place),
    Least(Place, Place),
    /// A line in the squared distance between two points on the unit sphere, each in three inputs.
    Chord {
        first: PerRole<usize>,
        line: Line,
    },
    /// By a share of the size, then by an amount.
    Widen(Place, f64, f64),
    /// Drops or rounds up the fractions of values of at least this size.
    Coarsen(Place, f64),
    /// Values of at least this size may become NULL.
    NullFrom(Place, f64),
    /// Values of at least this size may become infinite.
    Overflow(Place, f64),
    /// Into 32 bits.
    Narrow(Place),
    /// An integer that wraps around outside these ends.
    Wrap(Place, f64, f64),
    /// Whether equal values pass too.
    Below(Place, Place, bool),
    Equal(Place, Place),
    Within(Place, Passing),
    IsNull(Place),
    Not(Place),
    And(Place, Place),
    Or(Place, Place),
    /// A condition, and the values where it is true and where not.
    Choose(Place, Place, Place),
}

/// The value is within `slack` of `at_zero + slope * x`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Line {
    pub at_zero: f64,
    pub slope: f64,
    pub slack: f64,
}

/// The values for which a term may be true.
#[derive(Clone, Debug, Default)]
pub(crate) struct Passing {
    /// In order, and apart.
    pub ranges: Vec<(f64, f64)>,
    pub least_nan: bool,
    pub greatest_nan: bool,
    pub null: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Program {
    pub inputs: PerRole<Vec<Input>>,
    pub constants: Vec<Spans>,
    /// The last gives the result.
    pub steps: Vec<Step>,
}

impl Program {
    pub fn registers(&self) -> Vec<Spans> {
        vec![Spans::default(); self.steps.len()]
    }

    pub fn keys(&self, role: Role) -> Vec<usize> {
        self.inputs[role].iter().flat_map(Input::keys).collect()
    }

    pub fn compares_inputs(&self) -> bool {
        !self.inputs.broadcast.is_empty() && !self.inputs.probe.is_empty()
    }

    /// Whether a pair costs the plain loop far more than a few additions.
    pub fn is_costly(&self) -> bool {
        self.steps.iter().any(|step| matches!(step, Step::Chord { .. }))
    }

    #[inline(always)]
    pub(super) fn at<'a>(
        &'a self,
        place: Place,
        inputs: PerRole<&'a [Spans]>,
        results: &'a [Spans],
    ) -> &'a Spans {
        match place {
            Place::Input(role, input) => &inputs[role][input],
            Place::Constant(constant) => &self.constants[constant],
            Place::Result(step) => &results[step],
        }
    }

    /// There must be a step.
    pub fn run<'a>(&self, inputs: PerRole<&[Spans]>, registers: &'a mut [Spans]) -> &'a Spans {
        vectorised(
            #[inline(always)]
            || self.run_steps(inputs, registers),
        )
    }

    #[inline(always)]
    fn run_steps<'a>(&self, inputs: PerRole<&[Spans]>, registers: &'a mut [Spans]) -> &'a Spans {
        for (nth, step) in self.steps.iter().enumerate() {
            let (results, free) = registers.split_at_mut(nth);
            let at = |place: &Place| self.at(*place, inputs, results);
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
                    Spans {
                        least,
                        greatest,
                        kinds: inputs.broadcast[first.broadcast]
                            .kinds
                            .with(inputs.probe[first.probe].kinds),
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
                    let null = one.kinds.null | other.kinds.null;
                    Spans::truth(
                        one.may_be_below(other, *or_equal),
                        other.may_be_below(one, !or_equal),
                        null,
                    )
                }
                Step::Equal(one, other) => {
                    let (one, other) = (at(one), at(other));
                    let equal = one.may_be_below(other, true) & other.may_be_below(one, true);
                    let differs = one.may_be_below(other, false) | other.may_be_below(one, false);
                    Spans::truth(equal, differs, one.kinds.null | other.kinds.null)
                }
                Step::Within(value, passing) => passing.test(at(value)),
                Step::IsNull(value) => {
                    Spans::truth(at(value).kinds.null, at(value).kinds.value(), 0)
                }
                Step::Not(value) => not(at(value)),
                Step::And(one, other) => and(at(one), at(other)),
                Step::Or(one, other) => not(&and(&not(at(one)), &not(at(other)))),
                Step::Choose(condition, then, otherwise) => {
                    let condition = at(condition);
                    let passes_on = condition.may_be_false() | condition.kinds.null;
                    at(then).united(condition.may_be_true(), at(otherwise), passes_on)
                }
            };
        }
        &registers[self.steps.len() - 1]
    }
}

impl Passing {
    /// Where the numbers may pass, and where they may fail.
    #[inline(always)]
    pub(super) fn of_numbers(&self, value: &Spans) -> [Mask; 2] {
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

    /// Says only whether the term may be true, so it can stand only at the top.
    #[inline(always)]
    fn test(&self, value: &Spans) -> Spans {
        let ([meets, may_fail], kinds) = (self.of_numbers(value), value.kinds);
        let odd = [
            (self.least_nan, kinds.least_nan),
            (self.greatest_nan, kinds.greatest_nan),
            (self.null, kinds.null),
        ];
        let passes = odd.iter().fold(meets & kinds.number, |all, &(passes, lanes)| {
            all | if passes { lanes } else { 0 }
        });
        Spans::truth(passes, may_fail | kinds.nan() | kinds.null, 0)
    }
}

#[inline(always)]
fn not(value: &Spans) -> Spans {
    Spans::truth(value.may_be_false(), value.may_be_true(), value.kinds.null)
}

#[inline(always)]
fn and(one: &Spans, other: &Spans) -> Spans {
    let (first, second) = (one.may_be_true(), other.may_be_true());
    let null = one.kinds.null & (second | other.kinds.null) | other.kinds.null & first;
    Spans::truth(first & second, one.may_be_false() | other.may_be_false(), null)
}

#[inline(always)]
fn wrapped(value: &Spans, least: f64, greatest: f64) -> Spans {
    let exact = lesser(EXACT_INTEGERS, greatest);
    let is_small = |lane: usize| {
        (value.least[lane] >= greater(-exact, least)) & (value.greatest[lane] < exact)
    };
    if lanes_where(is_small) == Mask::MAX && value.kinds.nan() == 0 {
        return *value;
    }
    let wide = value.widened(ROUNDING, 0.0);
    let outside = lanes_where(|lane| (wide.least[lane] < least) | (wide.greatest[lane] > greatest));
    let kept = wide.united(!lanes_where(is_small), value, lanes_where(is_small));
    let kinds = Kinds { least_nan: 0, greatest_nan: 0, ..value.kinds };
    Spans { kinds, ..kept.or_between(outside, least, greatest) }
}

#[inline(always)]
fn narrowed(value: &Spans) -> Spans {
    let wide = value.widened(4.0 * f64::from(f32::EPSILON), f32::MIN_POSITIVE.into());
    let narrow = |end: f64| f64::from(end as f32);
    Spans { least: wide.least.map(narrow), greatest: wide.greatest.map(narrow), ..wide }
}

#[inline(always)]
fn coarsened(value: &Spans, from: f64) -> Spans {
    Spans {
        least: value.least.map(|end| if end.abs() >= from { end.floor() } else { end }),
        greatest: value.greatest.map(|end| if end.abs() >= from { end.ceil() } else { end }),
        kinds: value.kinds,
    }
}

#[inline(always)]
fn null_from(value: &Spans, from: f64) -> Spans {
    let is_large = lanes_where(|lane| greater(-value.least[lane], value.greatest[lane]) >= from);
    let null = value.kinds.null | is_large & value.kinds.number;
    Spans { kinds: Kinds { null, ..value.kinds }, ..*value }
}

#[inline(always)]
fn overflowed(value: &Spans, from: f64) -> Spans {
    Spans {
        least: value.least.map(|end| if end <= -from { f64::NEG_INFINITY } else { end }),
        greatest: value.greatest.map(|end| if end >= from { f64::INFINITY } else { end }),
        kinds: value.kinds,
    }
}

/// The far corners of a box lie outside the sphere, so the greatest distance comes from the antipode.
#[inline(always)]
fn on_chord(first: PerRole<usize>, line: Line, inputs: PerRole<&[Spans]>) -> (Lanes, Lanes) {
    let (mut near, mut opposite) = (Lanes::default(), Lanes::default());
    let gap = |below: f64, above: f64| greater(greater(below, above), 0.0).powi(2);
    for (held, probe) in
        inputs.broadcast[first.broadcast..][..3].iter().zip(&inputs.probe[first.probe..][..3])
    {
        let (least, greatest) = (probe.least[0], probe.greatest[0]);
        for lane in 0..LANES {
            near[lane] += gap(held.least[lane] - greatest, least - held.greatest[lane]);
            opposite[lane] += gap(held.least[lane] + least, -greatest - held.greatest[lane]);
        }
    }
    let Line { at_zero, slope, slack } = line;
    let at = |lane: usize| (at_zero + slope * near[lane], at_zero + slope * (4.0 - opposite[lane]));
    (
        each_lane(|lane| lesser(at(lane).0, at(lane).1) - slack),
        each_lane(|lane| greater(at(lane).0, at(lane).1) + slack),
    )
}
