//! Band joins: turns a limit on a difference or a distance into plain inequalities on derived keys.
//!
//! ```text
//! abs(b.x - p.x) <= w   becomes   b.x <= p.x + w  AND  b.x >= p.x - w
//! ```
//!
//! A limit on a distance in several dimensions becomes such a pair for each dimension, which is the
//! bounding box. The terms are moved across in floats and the bounds are widened for rounding, so
//! they may keep too many pairs but never too few, and an exact check must follow. A row on which
//! the original arithmetic could wrap or leave the finite numbers gets an infinite bound.

use std::ops::RangeInclusive;
use std::sync::Arc;

use datafusion::arrow::array::Float64Array;
use datafusion::arrow::buffer::NullBuffer;
use datafusion::common::Result;

use super::bound::{Bound, Direction};
use crate::kernels::{KeyBatch, PerRole, Role, Workers, as_floats};

const SAMPLED_TOTALS: usize = 512;
/// Adding an offset rounds the keys. An offset of at most this many times the least gap between
/// keys leaves half of a float's digits to tell values within that gap apart.
const OFFSET_PER_GAP: f64 = (1 << 26) as f64;

/// One key, multiplied by `factor`.
#[derive(Clone, Debug)]
pub(crate) struct Summand {
    pub role: Role,
    pub key: usize,
    pub factor: f64,
}

/// A sum of keys from both sides.
#[derive(Clone, Debug)]
pub(crate) struct Sum {
    pub operands: Vec<Summand>,
    /// The values that the original arithmetic reaches without wrapping.
    pub exact_in: RangeInclusive<f64>,
}

/// How every sum of a band relates to its width.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Relation {
    AtMost,
    AtLeast,
    /// The magnitude is at most the width.
    Within,
    /// The square is at most the width.
    SquareWithin,
}

/// A condition that limits each of `sums` by `width`, in the way that `relation` says.
#[derive(Clone, Debug)]
pub(crate) struct Band {
    pub sums: Vec<Sum>,
    pub relation: Relation,
    pub width: Summand,
    /// Whether any of the original arithmetic is in 32-bit floats.
    pub single_precision: bool,
    /// How much the original arithmetic may lose to truncation.
    pub truncation: f64,
}

/// What one side contributes to a band, for each row of a batch.
struct Share {
    /// For each of the band's sums, this side's operands added up.
    totals: Vec<Vec<f64>>,
    /// Zeros if the width is on the other side.
    widths: Vec<f64>,
    /// The allowance for rounding; infinite for a row that gets no bound.
    slack: Vec<f64>,
    nulls: Option<NullBuffer>,
}

impl Band {
    pub fn keys(&self, role: Role) -> impl Iterator<Item = usize> {
        let operands = self.sums.iter().flat_map(|sum| &sum.operands).chain([&self.width]);
        operands.filter(move |operand| operand.role == role).map(|operand| operand.key)
    }

    /// How many plain bounds it turns into.
    pub fn bound_count(&self) -> usize {
        self.sides().count()
    }

    pub fn directions(&self) -> &'static [Direction] {
        match self.relation {
            Relation::AtMost => &[Direction::AtMost],
            Relation::AtLeast => &[Direction::AtLeast],
            Relation::Within | Relation::SquareWithin => &[Direction::AtMost, Direction::AtLeast],
        }
    }

    fn share(&self, role: Role, keys: &KeyBatch) -> Result<Share> {
        let mut nulls = None;
        let mut magnitudes = vec![0.0; keys.rows];
        let mut total = |operands: &[Summand], is_square: bool| -> Result<Vec<f64>> {
            let mut totals = vec![0.0; keys.rows];
            for operand in operands.iter().filter(|operand| operand.role == role) {
                let column = &keys.columns[operand.key];
                nulls = NullBuffer::union(nulls.as_ref(), column.logical_nulls().as_ref());
                let values = as_floats(column)?;
                for ((total, magnitude), value) in
                    totals.iter_mut().zip(&mut magnitudes).zip(&values)
                {
                    let value = value * operand.factor;
                    let value = if is_square { value.abs().sqrt() } else { value };
                    *total += value;
                    *magnitude += value.abs();
                }
            }
            Ok(totals)
        };
        let totals =
            self.sums.iter().map(|sum| total(&sum.operands, false)).collect::<Result<_>>()?;
        let widths =
            total(std::slice::from_ref(&self.width), self.relation == Relation::SquareWithin)?;
        // Between `tiny` and its inverse, not even a square underflows or overflows.
        let (epsilon, tiny) = if self.single_precision {
            (f32::EPSILON.into(), 1e-18)
        } else {
            (f64::EPSILON, 1e-150)
        };
        let slack = magnitudes.into_iter().map(|magnitude: f64| {
            if magnitude < 1.0 / tiny {
                16.0 * epsilon * magnitude + tiny + self.truncation
            } else {
                f64::INFINITY
            }
        });
        Ok(Share { totals, widths, slack: slack.collect(), nulls })
    }

    /// The derived key of `role` for the bound on one sum in one direction, plus `offset`.
    fn key(
        &self,
        role: Role,
        share: &Share,
        (sum, direction): (usize, Direction),
        offset: f64,
    ) -> Vec<f64> {
        let outward = if direction == Direction::AtMost { -1.0 } else { 1.0 };
        let width_sign = if self.relation == Relation::AtLeast { -1.0 } else { outward };
        let side_sign = if role == Role::Build { 1.0 } else { -1.0 };
        let rows = share.totals[sum].iter().zip(&share.widths).zip(&share.slack);
        rows.map(|((total, width), slack)| {
            let exact = if slack.is_finite() { total + width_sign * width } else { 0.0 };
            side_sign * (exact + outward * slack) + offset
        })
        .collect()
    }

    /// One side's derived key for one bound, valid whatever rows the other side has. NaN stands for
    /// NULL.
    pub fn key_alone(
        &self,
        role: Role,
        keys: &KeyBatch,
        sum: usize,
        direction: Direction,
    ) -> Result<Vec<f64>> {
        let share = self.share(role, keys)?;
        let mut key = self.key(role, &share, (sum, direction), 0.0);
        let is_distance = self.is_distance();
        for (other, way) in self.sides().filter(|&side| is_distance || side == (sum, direction)) {
            // If each side's part lies within half of the range, their sum cannot wrap.
            let exact_in = &self.sums[other].exact_in;
            for ((key, total), slack) in key.iter_mut().zip(&share.totals[other]).zip(&share.slack)
            {
                let is_safe = match way {
                    Direction::AtMost => total + slack <= exact_in.end() / 2.0,
                    Direction::AtLeast => total - slack >= exact_in.start() / 2.0,
                };
                *key = if is_safe { *key } else { direction.endless(role) };
            }
        }
        if let Some(nulls) = share.nulls {
            (!nulls.inner()).set_indices().for_each(|row| key[row] = f64::NAN);
        }
        Ok(key)
    }

    fn is_distance(&self) -> bool {
        self.sums.len() > 1 || self.relation == Relation::SquareWithin
    }

    /// Every pair of a sum and a direction, in the order of the band's bounds.
    fn sides(&self) -> impl Iterator<Item = (usize, Direction)> {
        (0..self.sums.len()).flat_map(|sum| self.directions().iter().map(move |&way| (sum, way)))
    }
}

/// The smallest positive difference between two rows' parts of a sum, in a sample of the rows.
fn least_gap(shares: &[Share]) -> f64 {
    let rows: usize = shares.iter().map(|share| share.slack.len()).sum();
    let of_sum = |sum: usize| {
        let totals = shares.iter().flat_map(|share| &share.totals[sum]).copied();
        let mut sample = Vec::from_iter(totals.step_by((rows / SAMPLED_TOTALS) | 1));
        sample.sort_unstable_by(f64::total_cmp);
        let gaps = sample.windows(2).map(|pair| pair[1] - pair[0]);
        gaps.filter(|&gap| gap > 0.0).reduce(f64::min).unwrap_or(0.0)
    };
    (0..shares[0].totals.len()).map(of_sum).fold(f64::INFINITY, f64::min)
}

/// The plain bounds of a band, and what it takes to derive their keys for a probe batch.
pub(crate) struct BandKeys {
    band: Band,
    pub bounds: Vec<Bound>,
    /// For each sum, the least and the greatest part that a build row contributes.
    extremes: Vec<(f64, f64)>,
    /// Added to the keys of both sides, which keeps their order. It brings the keys close to one
    /// exponent, where their bit patterns are evenly spread and so are fastest to sort and search.
    offset: f64,
}

impl BandKeys {
    /// Appends the derived build keys to `batches`. The derived probe keys will be numbered from
    /// `first_probe_key`.
    pub fn build(
        band: &Band,
        batches: &mut [KeyBatch],
        first_probe_key: usize,
        workers: &Workers,
    ) -> Result<Self> {
        let first_build_key = batches[0].columns.len();
        let mut extremes = vec![(f64::INFINITY, f64::NEG_INFINITY); band.sums.len()];
        let mut shares = vec![];
        for batch in &*batches {
            workers.check_cancelled()?;
            let share = band.share(Role::Build, batch)?;
            let is_valid =
                |row: &usize| share.nulls.as_ref().is_none_or(|nulls| nulls.is_valid(*row));
            for row in (0..batch.rows).filter(is_valid).filter(|&row| share.slack[row].is_finite())
            {
                for ((least, greatest), totals) in extremes.iter_mut().zip(&share.totals) {
                    *least = least.min(totals[row] - share.slack[row]);
                    *greatest = greatest.max(totals[row] + share.slack[row]);
                }
            }
            shares.push(share);
        }
        let largest = extremes.iter().fold(0.0, |most: f64, ends| most.max(-ends.0).max(ends.1));
        let offset = (2.0 * largest).min(least_gap(&shares) * OFFSET_PER_GAP);
        for (batch, share) in batches.iter_mut().zip(shares) {
            for side in band.sides() {
                let key = band.key(Role::Build, &share, side, offset);
                batch.columns.push(Arc::new(Float64Array::new(key.into(), share.nulls.clone())));
            }
        }
        let bounds = band.sides().enumerate().map(|(nth, (_, direction))| Bound {
            keys: PerRole { build: first_build_key + nth, probe: first_probe_key + nth },
            direction,
            strict: false,
            null_passes: PerRole::default(),
        });
        Ok(Self { band: band.clone(), bounds: bounds.collect(), extremes, offset })
    }

    pub fn add_probe_keys(&self, batch: &mut KeyBatch) -> Result<()> {
        let band = &self.band;
        let mut share = band.share(Role::Probe, batch)?;
        // If one sum of a distance wraps, the bounds on all the others are unsound too.
        if band.is_distance() {
            for (sum, direction) in band.sides() {
                for row in self.rows_that_may_wrap(&share, sum, direction) {
                    share.slack[row] = f64::INFINITY;
                }
            }
        }
        batch.columns.truncate(self.bounds[0].keys.probe);
        for (sum, direction) in band.sides() {
            let mut key = band.key(Role::Probe, &share, (sum, direction), self.offset);
            if !band.is_distance() {
                for row in self.rows_that_may_wrap(&share, sum, direction) {
                    key[row] = direction.endless(Role::Probe);
                }
            }
            batch.columns.push(Arc::new(Float64Array::new(key.into(), share.nulls.clone())));
        }
        Ok(())
    }

    /// The probe rows for which a sum that truly lies beyond the bound could wrap around and pass
    /// it.
    fn rows_that_may_wrap(&self, share: &Share, sum: usize, direction: Direction) -> Vec<usize> {
        let ((least, greatest), exact_in) = (self.extremes[sum], &self.band.sums[sum].exact_in);
        let (start, end) = (*exact_in.start(), *exact_in.end());
        let (sign, extreme, limit) = match direction {
            Direction::AtMost => (1.0, greatest, end),
            Direction::AtLeast => (-1.0, -least, -start),
        };
        let rows = || share.totals[sum].iter().zip(&share.slack);
        let wraps = |(total, slack): (&f64, &f64)| sign * total + slack + extreme > limit;
        // The first loop has no branch, and nearly always finds no such row.
        match rows().fold(false, |any, row| any | wraps(row)) {
            true => rows().enumerate().filter(|&(_, row)| wraps(row)).map(|(at, _)| at).collect(),
            false => vec![],
        }
    }
}
