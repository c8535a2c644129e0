//! Converts the key columns that an interval program reads to 64-bit floats and intervals.
//!
//! Times count in nanoseconds and dates in days. A value that a float may not hold exactly, such as
//! a decimal or an integer from 2^53 on, becomes a small interval that contains it. A latitude and
//! a longitude become the three coordinates of a point on the unit sphere, so that distances on the
//! globe can be bounded with boxes.

use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;

use super::arithmetic::{
    EXACT_INTEGERS, Intervals, LANES, Mask, ROUNDING, ValueClasses, greater, lesser,
};
use crate::kernels::{KeyBatch, Workers, as_floats, unit, value_type};

/// The greatest magnitude of a latitude or longitude, in radians, for which a distance formula is
/// known to agree with the chord. A point beyond it is taken to be anywhere.
pub(crate) const MAX_COORDINATE: f64 = 7.0;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum ProgramInput {
    Key(usize),
    /// The first coordinate of a point on the unit sphere. The next two inputs are the others.
    Point {
        latitude: usize,
        longitude: usize,
        to_radians: f64,
    },
    /// A placeholder for the second or third coordinate of the preceding `Point`.
    SameAsBefore,
}

impl ProgramInput {
    pub fn keys(&self) -> Vec<usize> {
        match *self {
            Self::Key(key) => vec![key],
            Self::Point { latitude, longitude, .. } => vec![latitude, longitude],
            Self::SameAsBefore => vec![],
        }
    }
}

/// How well a float stands for a value.
#[derive(Clone, Copy, Default, PartialEq)]
enum Precision {
    #[default]
    Exact,
    /// Exact below [`EXACT_INTEGERS`], and rounded from there on.
    Integer,
    Rounded,
    /// A coordinate on the unit sphere, where NaN stands for an unknown value.
    Coordinate,
}

/// One input's value in each row.
#[derive(Default)]
pub(crate) struct InputColumn {
    pub numbers: Vec<f64>,
    nulls: Option<NullBuffer>,
    precision: Precision,
    /// The least and the greatest number, if all values are exact and finite, and none is NULL.
    extent: Option<[f64; 2]>,
}

/// A single set of values: one lane of an [`Intervals`].
#[derive(Clone, Copy, Default)]
pub(crate) struct Interval {
    pub least: f64,
    pub greatest: f64,
    /// Only the lowest bit of each mask is used.
    pub classes: ValueClasses,
}

impl Interval {
    /// Writes this interval into a lane whose class bits are all still clear.
    #[inline(always)]
    pub fn put(self, lane: usize, intervals: &mut Intervals) {
        (intervals.least[lane], intervals.greatest[lane]) = (self.least, self.greatest);
        intervals.classes = intervals.classes.or(self.classes.map(|bit| bit << lane));
    }

    #[inline(always)]
    pub fn side_by_side(all: impl Iterator<Item = Self>) -> Intervals {
        let mut intervals = Intervals::default();
        all.zip(0..LANES).for_each(|(interval, lane)| interval.put(lane, &mut intervals));
        intervals
    }
}

impl InputColumn {
    pub fn of(array: &ArrayRef) -> Result<Self> {
        let (data_type, mut numbers) = (value_type(array.data_type()), as_floats(array)?);
        let unit = unit(data_type).unwrap_or(1.0);
        if unit != 1.0 {
            numbers.iter_mut().for_each(|number| *number *= unit);
        }
        let precision = match data_type {
            _ if data_type.is_floating() => Precision::Exact,
            DataType::Date64 => Precision::Rounded,
            _ if data_type.is_decimal() => Precision::Rounded,
            _ => Precision::Integer,
        };
        Ok(Self { numbers, nulls: array.logical_nulls(), precision, extent: None }.surveyed())
    }

    /// Computes `extent`.
    fn surveyed(mut self) -> Self {
        let (mut least, mut greatest, mut nans) = ([f64::MAX; 4], [f64::MIN; 4], [0.0; 4]);
        let (whole, rest) = self.numbers.as_chunks::<4>();
        let last = rest
            .first()
            .map(|&first| std::array::from_fn(|lane| rest.get(lane).copied().unwrap_or(first)));
        for some in whole.iter().chain(&last) {
            for lane in 0..4 {
                (least[lane], greatest[lane]) =
                    (lesser(least[lane], some[lane]), greater(greatest[lane], some[lane]));
                // The product is zero for a finite number, and NaN for any other.
                nans[lane] += 0.0 * some[lane];
            }
        }
        let extent = [
            least.into_iter().fold(f64::MAX, lesser),
            greatest.into_iter().fold(f64::MIN, greater),
        ];
        let is_exact = match self.precision {
            Precision::Rounded => false,
            Precision::Integer => greater(-extent[0], extent[1]) < EXACT_INTEGERS,
            Precision::Exact | Precision::Coordinate => true,
        };
        let has_nulls = self.nulls.as_ref().is_some_and(|nulls| nulls.null_count() > 0);
        self.extent = (is_exact && !has_nulls && nans == [0.0; 4]).then_some(extent);
        self
    }

    /// Whether all values are exact and finite, and none is NULL.
    pub fn are_exact(&self) -> bool {
        self.extent.is_some()
    }

    /// The row's value, if it is a finite number that the float holds exactly.
    #[inline(always)]
    pub fn exact_at(&self, row: usize) -> Option<f64> {
        let is_single =
            |interval: Interval| interval.least == interval.greatest && interval.least.is_finite();
        (self.are_exact() || !self.is_special(row) && is_single(self.interval(row)))
            .then(|| self.numbers[row])
    }

    /// Whether all values are integers so small that sums and differences of a few are exact.
    pub fn are_small_integers(&self) -> bool {
        let is_small =
            |[least, greatest]: [f64; 2]| greater(-least, greatest) < EXACT_INTEGERS / 8.0;
        self.precision == Precision::Integer && self.extent.is_some_and(is_small)
    }

    /// Converts the build side's keys. The result is indexed by batch and then by input.
    pub fn of_batches(
        inputs: &[ProgramInput],
        batches: Vec<KeyBatch>,
        workers: &Workers,
    ) -> Result<Vec<Vec<Self>>> {
        workers.map(batches, &|batch, _| Self::of_inputs(inputs, &batch))
    }

    pub fn of_inputs(inputs: &[ProgramInput], keys: &KeyBatch) -> Result<Vec<Self>> {
        let mut all = vec![];
        for input in inputs {
            match *input {
                ProgramInput::Key(key) => all.push(Self::of(&keys.columns[key])?),
                ProgramInput::Point { latitude, longitude, to_radians } => {
                    let [latitudes, longitudes] =
                        [latitude, longitude].map(|key| Self::of(&keys.columns[key]));
                    all.extend(on_sphere(&latitudes?, &longitudes?, to_radians));
                }
                ProgramInput::SameAsBefore => {}
            }
        }
        Ok(all)
    }

    /// Whether the row's value is NULL or NaN.
    #[inline(always)]
    pub fn is_special(&self, row: usize) -> bool {
        self.numbers[row].is_nan() || self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row))
    }

    #[inline(always)]
    pub fn interval(&self, row: usize) -> Interval {
        let (value, none) = (self.numbers[row], ValueClasses::default());
        if !self.is_special(row) {
            let is_rounded = self.precision == Precision::Rounded
                || self.precision == Precision::Integer && value.abs() >= EXACT_INTEGERS;
            let error = if is_rounded { value.abs() * ROUNDING } else { 0.0 };
            return Interval {
                least: value - error,
                greatest: value + error,
                classes: ValueClasses { number: 1, ..none },
            };
        }
        let classes = match self.precision {
            _ if self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) => {
                ValueClasses { null: 1, ..none }
            }
            Precision::Coordinate => {
                return Interval {
                    least: -1.0,
                    greatest: 1.0,
                    classes: ValueClasses { number: 1, ..none }.or_nan(1),
                };
            }
            _ if value.is_sign_negative() => ValueClasses { least_nan: 1, ..none },
            _ => ValueClasses { greatest_nan: 1, ..none },
        };
        Interval { least: 0.0, greatest: 0.0, classes }
    }

    pub fn intervals(&self) -> impl Iterator<Item = Interval> {
        (0..self.numbers.len()).map(|row| self.interval(row))
    }

    /// Returns the bounds of each row, and clears `are_finite` for rows that are not a finite
    /// number.
    pub fn ends(&self, are_finite: &mut [bool]) -> Vec<[f64; 2]> {
        if self.are_exact() {
            return self.numbers.iter().map(|&number| [number; 2]).collect();
        }
        let ends = |(row, is_finite): (usize, &mut bool)| {
            let interval = self.interval(row);
            *is_finite &= interval.classes.null == 0 && self.numbers[row].is_finite();
            [interval.least, interval.greatest]
        };
        are_finite.iter_mut().enumerate().map(ends).collect()
    }

    /// Puts a row's value in every lane.
    #[inline(always)]
    pub fn repeat(&self, row: usize, out: &mut Intervals) {
        let Interval { least, greatest, classes } = self.interval(row);
        (out.least, out.greatest) = ([least; LANES], [greatest; LANES]);
        out.classes = classes.map(|bit| bit * Mask::MAX);
    }

    /// The range of all finite numbers, in every lane.
    pub fn whole<'a>(all: impl IntoIterator<Item = &'a Self>) -> Intervals {
        let (mut least, mut greatest) = (f64::MAX, f64::MIN);
        for values in all {
            if let Some([low, high]) = values.extent {
                (least, greatest) = (lesser(least, low), greater(greatest, high));
                continue;
            }
            for interval in (0..values.numbers.len())
                .filter(|&row| !values.is_special(row))
                .map(|row| values.interval(row))
            {
                if interval.least.is_finite() {
                    (least, greatest) =
                        (lesser(least, interval.least), greater(greatest, interval.greatest));
                }
            }
        }
        Intervals::numbers(least.min(greatest), greatest)
    }
}

fn on_sphere(
    latitudes: &InputColumn,
    longitudes: &InputColumn,
    to_radians: f64,
) -> [InputColumn; 3] {
    let nulls = NullBuffer::union(latitudes.nulls.as_ref(), longitudes.nulls.as_ref());
    let mut axes = [(); 3].map(|()| InputColumn {
        numbers: Vec::with_capacity(latitudes.numbers.len()),
        nulls: nulls.clone(),
        precision: Precision::Coordinate,
        extent: None,
    });
    for (latitude, longitude) in latitudes.numbers.iter().zip(&longitudes.numbers) {
        let (latitude, longitude) = (latitude * to_radians, longitude * to_radians);
        let ((height, radius), (sine, cosine)) = (latitude.sin_cos(), longitude.sin_cos());
        let is_known = latitude.abs() <= MAX_COORDINATE && longitude.abs() <= MAX_COORDINATE;
        let point = if is_known { [radius * cosine, radius * sine, height] } else { [f64::NAN; 3] };
        axes.iter_mut().zip(point).for_each(|(axis, value)| axis.numbers.push(value));
    }
    axes.map(InputColumn::surveyed)
}
