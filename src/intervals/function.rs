//! Interval arithmetic for mathematical functions: roots, powers, logarithms and trigonometry.
//!
//! A monotone function takes its extremes at the ends of an interval. A periodic one is also tested
//! for a peak, trough or pole in between. Library functions are not correctly rounded, so their
//! results are widened a little. An argument that may leave the domain adds NaN to the result.

use std::f64::consts::{FRAC_PI_2, PI, TAU};

use super::arithmetic::{Intervals, Mask, ROUNDING, each_lane, greater, lesser};
use crate::kernels::lanes_where;

/// Beyond this, the place of an angle within its period is not trusted.
const MAX_ANGLE: f64 = 1e6;
/// The fraction of a period by which an interval may miss an angle and still count as holding it.
const ANGLE_SLACK: f64 = 1e-8;
/// An absolute error that covers results that underflow.
pub(crate) const TINY: f64 = 1e-300;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Function {
    /// A function that only rises or only falls within its domain, and is NaN outside it.
    Monotone {
        of: fn(f64) -> f64,
        domain: (f64, f64),
    },
    SquareRoot,
    /// The identity on values that are not negative, widened by a library's error. It follows a
    /// square that the query computes with `power(x, 2)`.
    Rounded,
    /// A constant power of a base that is not negative.
    Power(f64),
    /// A constant odd power, which is monotone for bases of either sign.
    OddPower(f64),
    Sine,
    Cosine,
    Tangent,
}

impl Function {
    #[inline(always)]
    pub fn of(self, input: &Intervals) -> Intervals {
        const NOT_NEGATIVE: (f64, f64) = (0.0, f64::INFINITY);
        match self {
            Self::SquareRoot => monotone(
                input,
                NOT_NEGATIVE,
                #[inline(always)]
                |value| value.sqrt(),
            ),
            Self::Rounded => {
                let wide = input.widened(ROUNDING, TINY);
                Intervals { least: each_lane(|lane| greater(wide.least[lane], 0.0)), ..wide }
            }
            Self::Monotone { of, domain } => loosened(&monotone(input, domain, of)),
            Self::Power(exponent) => {
                let powers = monotone(input, NOT_NEGATIVE, |base| base.abs().powf(exponent));
                // Minus infinity has a power, though other negative numbers have none.
                loosened(&powers.united(
                    Mask::MAX,
                    &Intervals::numbers(0.0, f64::INFINITY),
                    lanes_where(|lane| input.least[lane] == f64::NEG_INFINITY),
                ))
            }
            Self::OddPower(exponent) => {
                loosened(&monotone(input, (f64::NEG_INFINITY, f64::INFINITY), |base| {
                    base.powf(exponent)
                }))
            }
            Self::Sine => wave(input, f64::sin, FRAC_PI_2),
            Self::Cosine => wave(input, f64::cos, 0.0),
            Self::Tangent => {
                let rising = monotone(input, (-MAX_ANGLE, MAX_ANGLE), f64::tan);
                let mut all = rising.or_between(
                    reaches(input, FRAC_PI_2, PI),
                    f64::NEG_INFINITY,
                    f64::INFINITY,
                );
                all.classes.number = input.classes.number;
                loosened(&all)
            }
        }
    }
}

/// Widens a result by a library's error, and lets a NaN have either sign.
fn loosened(result: &Intervals) -> Intervals {
    Intervals {
        classes: result.classes.or_nan(result.classes.nan()),
        ..result.widened(ROUNDING, TINY)
    }
}

#[inline(always)]
fn monotone(input: &Intervals, (start, end): (f64, f64), of: impl Fn(f64) -> f64) -> Intervals {
    let at = |value: f64| of(lesser(greater(value, start), end));
    let (first, last) = (input.least.map(at), input.greatest.map(at));
    let leaves = lanes_where(|lane| (input.least[lane] < start) | (input.greatest[lane] > end));
    let mut classes = input.classes.or_nan(leaves & input.classes.number);
    classes.number &=
        lanes_where(|lane| (input.greatest[lane] >= start) & (input.least[lane] <= end));
    Intervals::between(
        each_lane(|lane| lesser(first[lane], last[lane])),
        each_lane(|lane| greater(first[lane], last[lane])),
        classes,
    )
}

/// The lanes that may hold `angle` plus a multiple of `period`.
fn reaches(input: &Intervals, angle: f64, period: f64) -> Mask {
    lanes_where(|lane| {
        let (least, greatest) = (input.least[lane], input.greatest[lane]);
        let turns = |end: f64| (end - angle) / period;
        greater(-least, greatest) > MAX_ANGLE
            || (turns(least) - ANGLE_SLACK).ceil() <= turns(greatest) + ANGLE_SLACK
    })
}

/// Bounds a sine or a cosine, which has its maximum at the angle `peak`.
fn wave(input: &Intervals, of: fn(f64) -> f64, peak: f64) -> Intervals {
    let mut ends = monotone(input, (-f64::MAX, f64::MAX), of);
    ends.least = ends.or_between(reaches(input, peak + PI, TAU), -1.0, 1.0).least;
    ends.greatest = ends.or_between(reaches(input, peak, TAU), -1.0, 1.0).greatest;
    let wide = loosened(&ends);
    Intervals {
        least: wide.least.map(|end| end.max(-1.0)),
        greatest: wide.greatest.map(|end| end.min(1.0)),
        ..wide
    }
}

/// `atan2`, which jumps where `y` is zero and `x` is not positive.
pub(crate) fn angle(y: &Intervals, x: &Intervals) -> Intervals {
    let jumps = y.zero() & lanes_where(|lane| x.least[lane] <= 0.0);
    loosened(&y.at_corners(x, f64::atan2).or_between(jumps, -PI, PI))
}

/// Bounds `base` to the power `exponent`. For a positive base the extremes lie at the corners; any
/// other base may give any value.
pub(crate) fn power(base: &Intervals, exponent: &Intervals) -> Intervals {
    let is_special =
        lanes_where(|lane| base.least[lane] <= 0.0) | base.classes.nan() | exponent.classes.nan();
    let mut powers = base.at_corners(exponent, f64::powf);
    powers.classes.number |= is_special;
    loosened(&powers.or_anything(is_special))
}
