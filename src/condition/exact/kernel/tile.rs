//! The kernel's inner loops. Each applies one operation to a *tile* of 64-bit values.
//!
//! They have a fixed length and are plain enough for the compiler to vectorise. Floats are held as
//! their bits. An operation gives `None` if DataFusion might raise an error for some value in the
//! tile.

use crate::kernels::{lanes_where, total_order};

pub(crate) const TILE_PAIRS: usize = 256;
pub(crate) type Tile = [i64; TILE_PAIRS];

/// Magnitudes below this are divided exactly in floats.
pub(crate) const EXACT_IN_FLOATS: i64 = 1 << 51;
/// Adding this to a small float rounds it, and leaves the integer in the low bits.
const SHIFT: f64 = (1u64 << 52) as f64;

#[derive(Clone, Copy)]
pub(crate) enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    /// This and `Remainder` give `None` unless every divisor is positive.
    Quotient,
    Remainder,
    FloatAdd,
    FloatSubtract,
    FloatMultiply,
    FloatDivide,
}

#[derive(Clone, Copy)]
pub(crate) enum Unary {
    /// Wraps to 32 bits.
    Narrow,
    /// The absolute value. It gives `None` for the `least` value of the type, which has none.
    Magnitude {
        least: i64,
    },
    /// The remainder by a positive constant below [`EXACT_IN_FLOATS`].
    Remainder(i64),
    ToFloat,
    FloatMagnitude,
    /// Maps a float to an integer that compares as DataFusion compares floats, with -0.0 as 0.0.
    FloatOrder,
}

#[inline(always)]
fn float(bits: i64) -> f64 {
    f64::from_bits(bits as u64)
}

#[inline(always)]
fn bits(float: f64) -> i64 {
    float.to_bits() as i64
}

#[inline(always)]
fn map(from: &Tile, out: &mut Tile, operation: impl Fn(i64) -> i64) {
    for lane in 0..TILE_PAIRS {
        out[lane] = operation(from[lane]);
    }
}

#[inline(always)]
fn zip(left: &Tile, right: &Tile, out: &mut Tile, operation: impl Fn(i64, i64) -> i64) {
    for lane in 0..TILE_PAIRS {
        out[lane] = operation(left[lane], right[lane]);
    }
}

impl Arithmetic {
    #[inline(always)]
    pub fn apply(self, left: &Tile, right: &Tile, out: &mut Tile) -> Option<()> {
        match self {
            Self::Add => zip(left, right, out, i64::wrapping_add),
            Self::Subtract => zip(left, right, out, i64::wrapping_sub),
            Self::Multiply => zip(left, right, out, i64::wrapping_mul),
            Self::Quotient | Self::Remainder
                if right.iter().fold(i64::MAX, |least, &next| least.min(next)) <= 0 =>
            {
                return None;
            }
            Self::Quotient if is_small(left) && is_small(right) => {
                zip(left, right, out, |a, b| divide(a, b, |a, b| a / b).0)
            }
            Self::Remainder if is_small(left) && is_small(right) => {
                zip(left, right, out, |a, b| divide(a, b, |a, b| a / b).1)
            }
            Self::Quotient => zip(left, right, out, |a, b| a / b),
            Self::Remainder => zip(left, right, out, |a, b| a % b),
            Self::FloatAdd => zip(left, right, out, |a, b| bits(float(a) + float(b))),
            Self::FloatSubtract => zip(left, right, out, |a, b| bits(float(a) - float(b))),
            Self::FloatMultiply => zip(left, right, out, |a, b| bits(float(a) * float(b))),
            Self::FloatDivide => zip(left, right, out, |a, b| bits(float(a) / float(b))),
        }
        Some(())
    }
}

impl Unary {
    #[inline(always)]
    pub fn apply(self, from: &Tile, out: &mut Tile) -> Option<()> {
        match self {
            Self::Narrow => map(from, out, |value| (value as i32).into()),
            Self::Magnitude { least } => {
                if from.iter().fold(false, |found, &value| found | (value == least)) {
                    return None;
                }
                map(from, out, i64::wrapping_abs);
            }
            Self::Remainder(divisor) if are_small_and_not_negative(from) => {
                let (divisor, inverse) = (divisor as f64, 1.0 / divisor as f64);
                map(from, out, |value| natural_remainder(value, divisor, inverse));
            }
            Self::Remainder(divisor) if is_small(from) => {
                let inverse = 1.0 / divisor as f64;
                map(from, out, |value| {
                    divide(value, divisor, |magnitude, _| magnitude * inverse).1
                });
            }
            Self::Remainder(divisor) => map(from, out, |value| value % divisor),
            Self::ToFloat => map(from, out, |value| bits(value as f64)),
            Self::FloatMagnitude => map(from, out, |bits| bits & i64::MAX),
            Self::FloatOrder => {
                map(from, out, |bits| if bits == i64::MIN { 0 } else { total_order(bits) })
            }
        }
        Some(())
    }
}

#[inline(always)]
fn is_small(values: &Tile) -> bool {
    values.iter().fold(0, |seen, value| seen | value.unsigned_abs()) < EXACT_IN_FLOATS as u64
}

#[inline(always)]
fn are_small_and_not_negative(values: &Tile) -> bool {
    values.iter().fold(0, |seen, &value| seen | value as u64) < EXACT_IN_FLOATS as u64 / 4
}

/// The remainder of a small value that is not negative. Subtracting half of `divisor - 1` centres
/// the values that share a quotient on its multiple of the divisor. Rounding to the nearest integer
/// then gives that quotient, by a margin that two rounding errors cannot cross.
#[inline(always)]
fn natural_remainder(value: i64, divisor: f64, inverse: f64) -> i64 {
    let shifted = float(value | bits(SHIFT));
    let centred = shifted - SHIFT - 0.5 * (divisor - 1.0);
    let quotient = centred * inverse + 1.5 * SHIFT - 1.5 * SHIFT;
    bits(shifted - quotient * divisor) ^ bits(SHIFT)
}

/// The quotient and the remainder. Vector units lack integer division, so small values are divided
/// as floats: the `estimate` is within one of the quotient, and the remainder corrects it.
#[inline(always)]
fn divide(value: i64, divisor: i64, estimate: impl Fn(f64, f64) -> f64) -> (i64, i64) {
    let magnitude = float(value.wrapping_abs() | bits(SHIFT)) - SHIFT;
    let divisor = float(divisor | bits(SHIFT)) - SHIFT;
    let quotient = estimate(magnitude, divisor) + SHIFT - SHIFT;
    let rest = magnitude - quotient * divisor;
    let (quotient, rest) =
        if rest < 0.0 { (quotient - 1.0, rest + divisor) } else { (quotient, rest) };
    let (quotient, rest) = (bits(quotient + SHIFT) - bits(SHIFT), bits(rest + SHIFT) - bits(SHIFT));
    if value < 0 { (-quotient, -rest) } else { (quotient, rest) }
}

/// A bit for each lane.
#[inline(always)]
pub(crate) fn compare(
    left: &Tile,
    right: &Tile,
    passes: impl Fn(i64, i64) -> bool,
) -> [u64; TILE_PAIRS / 64] {
    let mut words = [0; TILE_PAIRS / 64];
    for (at, word) in words.iter_mut().enumerate() {
        for part in 0..4 {
            let first = 64 * at + 16 * part;
            *word |= u64::from(lanes_where(
                #[inline(always)]
                |lane| passes(left[first + lane], right[first + lane]),
            )) << (16 * part);
        }
    }
    words
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn remainders_are_exact_around_the_multiples_of_any_divisor() {
        let (random, out) = (&mut StdRng::seed_from_u64(1), &mut [0; TILE_PAIRS]);
        for (value_bits, divisor_bits) in
            (1..54).flat_map(|one| (1..52).map(move |other| (one, other)))
        {
            let divisor = random.random_range(1..1 << divisor_bits);
            let values: Tile = std::array::from_fn(|lane| {
                let multiple = random.random_range(0..1 << value_bits) / divisor * divisor;
                (multiple + lane as i64 % 3 - 1).abs()
            });
            Unary::Remainder(divisor).apply(&values, out).unwrap();
            assert_eq!(*out, values.map(|value| value % divisor));
        }
    }
}
