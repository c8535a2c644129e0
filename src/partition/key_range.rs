//! Maps each row to a range of numbers, such that two rows can match only if their ranges overlap.
//!
//! An [`Axis`] is a pair of opposed inequalities from the condition. It lets points, intervals and
//! bands all be partitioned in one way.
//!
//! ```text
//! a.ip BETWEEN b.lo AND b.hi    a row of a covers [ip, ip], and a row of b [lo, hi]
//! ```
//!
//! A range may be too wide, but never too narrow. Where a key is no number or fails to evaluate,
//! that end of the range is infinite.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{JoinSide, Result};
use datafusion::physical_expr::PhysicalExprRef;

use crate::condition::{Condition, IndexGoal, access_paths, evaluate_key};
use crate::index::{Band, Bound, Direction, Inequalities};
use crate::kernels::{KeyBatch, PerRole, Role, as_floats, for_each_null, unit};

const MOST_AXES: usize = 6;

/// Two rows can match only if each starts no later than the other ends. A row with NaN at either
/// end is *void*, and matches nothing.
#[derive(Clone, Copy, Debug)]
pub(crate) struct KeyRange {
    pub start: f64,
    pub end: f64,
}

impl KeyRange {
    pub const EMPTY: Self = Self { start: f64::INFINITY, end: f64::NEG_INFINITY };

    pub fn is_void(self) -> bool {
        self.start.is_nan() || self.end.is_nan()
    }

    pub fn length(self) -> f64 {
        if self.end > self.start { self.end - self.start } else { 0.0 }
    }

    /// The hull of both ranges. Its start is capped, so that it differs from [`Self::EMPTY`].
    pub fn with(self, other: Self) -> Self {
        Self { start: self.start.min(other.start).min(f64::MAX), end: self.end.max(other.end) }
    }
}

/// One inequality between the sides.
#[derive(Clone, Debug)]
enum Limit {
    Bound(Bound),
    /// A band, the number of one of its sums, and the direction in which that sum is limited.
    Band(Band, usize, Direction),
}

/// Two opposed inequalities. `at_most` gives the start of a build row and the end of a probe row,
/// and `at_least` gives the other two ends.
#[derive(Clone, Debug)]
pub(crate) struct Axis {
    keys: Arc<PerRole<Vec<PhysicalExprRef>>>,
    at_most: Limit,
    at_least: Limit,
}

/// The axes of a condition. Every process finds the same list, so a plan can name one by its index.
pub(crate) fn axes(condition: &Condition, build: JoinSide) -> Result<Vec<Axis>> {
    let mut axes = vec![];
    for access_path in access_paths(condition, &condition.scope(build), &IndexGoal::Axes)? {
        let [index_scan] = &access_path.index_scans[..] else { continue };
        let Some(Inequalities { bounds, bands }) = index_scan.spec.kind_as() else { continue };
        let facing = |way: Direction| -> Vec<Limit> {
            let of_bands = bands.iter().filter(|band| band.directions().contains(&way));
            let of_bands = of_bands.flat_map(|band| {
                (0..band.sums.len()).map(move |sum| Limit::Band(band.clone(), sum, way))
            });
            let of_bounds = bounds.iter().filter(|bound| bound.direction == way);
            of_bounds.cloned().map(Limit::Bound).chain(of_bands).collect()
        };
        let (lower, upper) = (facing(Direction::AtMost), facing(Direction::AtLeast));
        // People write the two ends of a dimension together, so the nth lower limit is first paired
        // with the nth upper one.
        let mut pairs: Vec<(usize, usize)> = (0..lower.len())
            .flat_map(|one| (0..upper.len()).map(move |other| (one, other)))
            .collect();
        pairs.sort_by_key(|(one, other)| one.abs_diff(*other));
        axes.extend(pairs.into_iter().map(|(one, other)| Axis {
            keys: Arc::clone(&index_scan.keys),
            at_most: lower[one].clone(),
            at_least: upper[other].clone(),
        }));
    }
    axes.truncate(MOST_AXES);
    Ok(axes)
}

impl Axis {
    pub fn key_ranges(&self, role: Role, batch: &RecordBatch) -> Result<Vec<KeyRange>> {
        let (starts, ends) = match role {
            Role::Build => (&self.at_most, &self.at_least),
            Role::Probe => (&self.at_least, &self.at_most),
        };
        let (starts, ends) = (self.places(starts, role, batch)?, self.places(ends, role, batch)?);
        Ok(starts.into_iter().zip(ends).map(|(start, end)| KeyRange { start, end }).collect())
    }

    /// One end of each row's range. Rounding to floats keeps the order of keys, so it loses no
    /// pair.
    fn places(&self, limit: &Limit, role: Role, batch: &RecordBatch) -> Result<Vec<f64>> {
        let (rows, exprs, mut failed) = (batch.num_rows(), &self.keys[role], vec![]);
        let mut evaluate = |key: usize| {
            evaluate_key(&exprs[key], batch, &BooleanBuffer::new_set(rows), &mut failed)
        };
        let (mut places, endless) = match limit {
            Limit::Band(band, sum, direction) => {
                let mut keys = KeyBatch::unevaluated(rows, exprs.len());
                for key in band.keys(role) {
                    keys.columns[key] = evaluate(key)?;
                }
                (band.key_alone(role, &keys, *sum, *direction)?, direction.endless(role))
            }
            Limit::Bound(bound) => {
                let (key, endless) = (evaluate(bound.keys[role])?, bound.direction.endless(role));
                let is_number = unit(key.data_type()).is_some()
                    || matches!(key.data_type(), DataType::Time64(_));
                let mut places = if is_number { as_floats(&key)? } else { vec![endless; rows] };
                places.iter_mut().filter(|place| place.is_nan()).for_each(|place| *place = endless);
                // A NULL matches nothing, unless either side has open ends, which pass any key.
                let of_null =
                    if bound.null_passes == PerRole::default() { f64::NAN } else { endless };
                for_each_null(&[key], |row| places[row] = of_null);
                (places, endless)
            }
        };
        failed.into_iter().for_each(|row| places[row as usize] = endless);
        Ok(places)
    }
}
