//! Bounds a metric from scalar quantization to 8 bits, and more tightly from the floats.
//!
//! A vector is `scale * codes + error`. By the Cauchy-Schwarz inequality, the dot product of two
//! differs from that of their scaled codes by at most `|error a| |b| + (|a| + |error a|) |error b|`.
//! All three metrics follow from the dot product and the norms.
//!
//! Each bound also allows for every rounding: ours in 32 bits, that of 64-bit inputs to 32 bits, and
//! DataFusion's own. That holds while nothing overflows or underflows, so a vector with an extreme
//! norm, a NaN or an infinity gets no bounds.

use std::ops::{AddAssign, RangeInclusive};

use crate::kernels::dot_products::{MAX_PART_NORM, PART_STEPS};

/// A vector, as the bytes of its 32-bit floats. Bytes need no alignment.
pub(crate) type Floats = [[u8; 4]];

const LANES: usize = 16;
const SQUARED_NORMS: RangeInclusive<f32> = 1e-30..=1e30;
const DIMENSIONS: RangeInclusive<usize> = 1..=1 << 16;
/// Below this norm, rounding to 32 bits may lose more than its usual share.
const TINY: f64 = 1e-20;
/// Rounding 64 codes adds at most 4 to their norm. The rest allows for the scale's own rounding.
const PART_NORM: f32 = MAX_PART_NORM - 4.1;
/// Adding this rounds a small float to an integer, which is then in the low bits.
const ROUNDER: f32 = 1.5 * (1 << 23) as f32;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Metric {
    Cosine,
    Euclidean,
    InnerProduct,
}

/// Twice the greatest relative error of a 32-bit sum of this many products, with some to spare.
#[inline(always)]
pub(crate) fn tolerance(dimensions: usize) -> f32 {
    (dimensions + 64) as f32 * f32::EPSILON
}

/// What is known of a vector beside its codes. For the cosine, it is scaled to a norm of one.
#[derive(Clone, Copy, Default)]
pub(crate) struct Quantized {
    pub scale: f32,
    pub norm: f32,
    /// A bound on the norm of the error.
    pub error: f32,
}

/// Quantizes one vector after another.
#[derive(Default)]
pub(crate) struct Quantizer {
    values: Vec<[f32; LANES]>,
    codes: Vec<[i8; LANES]>,
}

impl Quantizer {
    /// The codes of the latest vector, padded with zeros.
    pub fn codes(&self) -> &[i8] {
        self.codes.as_flattened()
    }

    /// Scales a vector as far as the kernel allows, with no code beyond `max_code`. `None` if it
    /// gets no bounds. A vector of zeros has a norm of zero under every metric.
    #[inline(always)]
    pub fn quantize(
        &mut self,
        vector: &Floats,
        metric: Metric,
        max_code: f32,
    ) -> Option<Quantized> {
        DIMENSIONS.contains(&vector.len()).then_some(())?;
        self.values.resize(vector.len().div_ceil(LANES), [0.0; LANES]);
        self.codes.resize(self.values.len(), [0; LANES]);
        let (values, padding) = self.values.as_flattened_mut().split_at_mut(vector.len());
        values
            .iter_mut()
            .zip(vector)
            .for_each(|(value, &bytes)| *value = f32::from_ne_bytes(bytes));
        padding.fill(0.0);
        let magnitudes = values.iter().map(|value| value.abs().to_bits());
        let largest = f32::from_bits(magnitudes.fold(0, u32::max));
        if largest == 0.0 {
            self.codes.fill([0; LANES]);
            return Some(Quantized::default());
        }
        let (mut squared, mut largest_part) = (0.0, 0f32);
        for some in self.values.chunks(4 * PART_STEPS / LANES) {
            let squares = lane_sums(some, some, |value, _| value * value);
            let four: [f32; 4] = std::array::from_fn(|at| {
                (squares[at] + squares[at + 4]) + (squares[at + 8] + squares[at + 12])
            });
            let parts = [four[0] + four[1], four[2] + four[3]];
            (squared, largest_part) =
                (squared + parts[0] + parts[1], largest_part.max(parts[0]).max(parts[1]));
        }
        SQUARED_NORMS.contains(&squared).then_some(())?;
        let factor = (max_code / largest).min(PART_NORM / largest_part.sqrt());
        for (code, value) in
            self.codes.as_flattened_mut().iter_mut().zip(self.values.as_flattened())
        {
            *code = (value * factor + ROUNDER).to_bits() as i8;
        }
        let errors = lane_sums(&self.values, &self.values, |value, _| {
            let error = value * factor - (value * factor + ROUNDER - ROUNDER);
            error * error
        });
        let (norm, tolerance) = (squared.sqrt(), tolerance(vector.len()));
        let error = errors.iter().sum::<f32>().sqrt() / factor + 3.0 * tolerance * norm;
        let unit = if metric == Metric::Cosine { norm } else { 1.0 };
        Some(Quantized { scale: 1.0 / factor / unit, norm: norm / unit, error: error / unit })
    }
}

/// Adds up in lanes, because a compiler may not reorder a plain sum of floats.
#[inline(always)]
fn lane_sums<T: Copy, Sum: Copy + Default + AddAssign>(
    one: &[[T; LANES]],
    other: &[[T; LANES]],
    term: impl Fn(T, T) -> Sum,
) -> [Sum; LANES] {
    let mut sums = [Sum::default(); LANES];
    for (one, other) in one.iter().zip(other) {
        for lane in 0..LANES {
            sums[lane] += term(one[lane], other[lane]);
        }
    }
    // Without this, the compiler shapes the loop's vectors after whatever reads the sums.
    std::hint::black_box(sums)
}

#[inline(always)]
fn sum(one: &Floats, other: &Floats, term: impl Fn(f64, f64) -> f64) -> f64 {
    let term = |one, other| term(f32::from_ne_bytes(one).into(), f32::from_ne_bytes(other).into());
    let ((one, rest), (other, other_rest)) = (one.as_chunks(), other.as_chunks());
    let rest = rest.iter().zip(other_rest).map(|(&one, &other)| term(one, other));
    lane_sums(one, other, term).into_iter().chain(rest).sum()
}

#[inline(always)]
pub(crate) fn squared_norm(vector: &Floats) -> f64 {
    sum(vector, vector, |value, _| value * value)
}

/// A score is the inner product, or a negated distance.
impl Metric {
    /// What the screen subtracts from a dot product for this vector. Under the Euclidean distance it
    /// is a little less than half of the squared norm.
    #[inline(always)]
    pub fn handicap(self, vector: Quantized, tolerance: f32) -> f32 {
        match self {
            Self::Euclidean => vector.norm * vector.norm * (0.5 - 2.0 * tolerance),
            _ => 0.0,
        }
    }

    /// What a dot product less the build vector's handicap must reach, for a score of `least`.
    #[inline(always)]
    pub fn needed(self, least: f64, probe: Quantized, tolerance: f32) -> f32 {
        let needed = match self {
            Self::Cosine => 1.0 + least,
            Self::InnerProduct => least,
            Self::Euclidean => {
                f64::from(self.handicap(probe, tolerance)) + least * least.abs() / 2.0
            }
        };
        (needed as f32).next_down().max(f32::MIN)
    }

    /// The least and the greatest score, from the dot product of the codes.
    #[inline(always)]
    pub fn coarse(
        self,
        product: i32,
        one: Quantized,
        other: Quantized,
        tolerance: f32,
    ) -> (f64, f64) {
        let wide = |own: Quantized| [own.scale, own.norm, own.error].map(f64::from);
        let ([scale, norm, error], [their_scale, their_norm, their_error]) =
            (wide(one), wide(other));
        let dot = f64::from(product) * scale * their_scale;
        let slack = error * their_norm + (norm + error) * their_error;
        match self {
            Self::Cosine => (dot - slack - 1.0, dot + slack - 1.0),
            Self::InnerProduct => (dot - slack, dot + slack),
            Self::Euclidean => {
                let squares = norm * norm + their_norm * their_norm;
                let (squared, slack) =
                    (squares - 2.0 * dot, 2.0 * (slack + f64::from(tolerance) * squares));
                (-(squared + slack).max(0.0).sqrt(), -(squared - slack).max(0.0).sqrt())
            }
        }
    }

    /// The least and the greatest score, from the floats. `squared` is the [`squared_norm`] of `one`,
    /// and `is_rounded` says whether they were rounded to 32 bits. `None` if only DataFusion's
    /// function can tell.
    #[inline(always)]
    pub fn fine(
        self,
        one: &Floats,
        squared: f64,
        other: &Floats,
        is_rounded: bool,
    ) -> Option<(f64, f64)> {
        (one.len() == other.len() && DIMENSIONS.contains(&one.len())).then_some(())?;
        let of_inputs = if is_rounded { 4.0 * f64::from(f32::EPSILON) } else { 0.0 };
        let tolerance = 4.0 * (one.len() + 64) as f64 * f64::EPSILON + of_inputs;
        let (score, slack) = if self == Self::Euclidean {
            let distance = sum(one, other, |x, y| (x - y) * (x - y)).sqrt();
            (-distance, tolerance * distance + of_inputs * (squared.sqrt() + TINY))
        } else {
            let theirs = squared_norm(other);
            [squared, theirs]
                .iter()
                .all(|&own| SQUARED_NORMS.contains(&(own as f32)))
                .then_some(())?;
            let (dot, norms) = (sum(one, other, |x, y| x * y), (squared * theirs).sqrt());
            match self {
                Self::Cosine => (dot / norms - 1.0, tolerance),
                _ => (dot, tolerance * norms),
            }
        };
        slack.is_finite().then_some((score - slack, score + slack))
    }
}
