//! The partial states of aggregates, as plain numbers that an index can store and merge.
//!
//! Each kind of state is a commutative monoid, so the state of many rows is the merge of the states
//! of any parts of them. Integers and decimals wrap, as DataFusion's sums do, and so can also be
//! subtracted exactly. Floats never are, since a difference of large sums would lose the digits of
//! a small one. A `min` or `max` is the least of the rows' ranks, which serves every type.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayData, ArrayRef, Float64Array, make_array};
use datafusion::arrow::buffer::Buffer;
use datafusion::arrow::datatypes::{
    ArrowNativeType, DataType, IntervalDayTime, IntervalMonthDayNano, IntervalUnit, i256,
};
use datafusion::common::{Result, internal_err};

use crate::kernels::{Workers, for_each_null, native_values};

pub(super) trait State: Copy + Send + Sync {
    /// The state of no rows.
    const EMPTY: Self;
    /// Takes the second state's rows out of the first, if that is exact.
    const SUBTRACT: Option<fn(Self, Self) -> Self> = None;

    fn merge(self, other: Self) -> Self;

    /// The merge of `count` copies, by doubling.
    fn times(mut self, mut count: i64) -> Self {
        let mut total = Self::EMPTY;
        while count > 0 {
            total = total.merge(if count % 2 == 1 { self } else { Self::EMPTY });
            (self, count) = (self.merge(self), count / 2);
        }
        total
    }
}

macro_rules! wrapping_sum {
    ($($native:ty = $zero:expr $(=> $times:expr)?;)*) => {$(
        impl State for $native {
            const EMPTY: Self = $zero;
            const SUBTRACT: Option<fn(Self, Self) -> Self> = Some(Self::wrapping_sub);

            #[inline(always)]
            fn merge(self, other: Self) -> Self {
                self.wrapping_add(other)
            }

            $(fn times(self, count: i64) -> Self {
                $times(self, count.into())
            })?
        }
    )*};
}

wrapping_sum! {
    i32 = 0;
    i64 = 0 => i64::wrapping_mul;
    i128 = 0 => i128::wrapping_mul;
    i256 = i256::ZERO;
    IntervalDayTime = IntervalDayTime::ZERO;
    IntervalMonthDayNano = IntervalMonthDayNano::ZERO;
}

impl State for f64 {
    const EMPTY: Self = 0.0;

    #[inline(always)]
    fn merge(self, other: Self) -> Self {
        self + other
    }

    fn times(self, count: i64) -> Self {
        if count == 0 { 0.0 } else { self * count as f64 }
    }
}

/// The least place of some rows in an order.
#[derive(Clone, Copy)]
pub(super) struct LeastRank(pub u32);

impl State for LeastRank {
    const EMPTY: Self = Self(u32::MAX);

    #[inline(always)]
    fn merge(self, other: Self) -> Self {
        Self(self.0.min(other.0))
    }
}

/// The state of a variance. It merges by the formula of Chan, Golub and LeVeque, which keeps its
/// digits however far the mean is from zero.
#[derive(Clone, Copy)]
pub(super) struct Moments {
    count: f64,
    mean: f64,
    /// The sum of the squared distances from the mean.
    squares: f64,
}

impl Moments {
    /// A value that is not finite has no variance, as in DataFusion.
    fn of(value: f64) -> Self {
        Self { count: 1.0, mean: value, squares: if value.is_finite() { 0.0 } else { f64::NAN } }
    }
}

impl State for Moments {
    const EMPTY: Self = Self { count: 0.0, mean: 0.0, squares: 0.0 };

    #[inline(always)]
    fn merge(self, other: Self) -> Self {
        if self.count == 0.0 || other.count == 0.0 {
            return if self.count == 0.0 { other } else { self };
        }
        let (count, delta) = (self.count + other.count, other.mean - self.mean);
        let step = delta * (other.count / count);
        let squares = self.squares + other.squares + delta * step * self.count;
        Self { count, mean: self.mean + step, squares }
    }

    fn times(self, count: i64) -> Self {
        if count == 0 { Self::EMPTY } else { Self { count: self.count * count as f64, ..self } }
    }
}

/// A column of states of one kind.
pub(super) enum States {
    Sum32(Vec<i32>),
    Sum64(Vec<i64>),
    Sum128(Vec<i128>),
    Sum256(Vec<i256>),
    DayTime(Vec<IntervalDayTime>),
    MonthDayNano(Vec<IntervalMonthDayNano>),
    Float(Vec<f64>),
    Ranks(Vec<LeastRank>),
    Moments(Vec<Moments>),
}

/// Evaluates an expression on the vector of any kind of [`States`]. Within it, `$wrap` makes states
/// of the same kind from a vector.
macro_rules! with_states {
    ($states:expr, $values:ident, $wrap:pat => $result:expr) => {
        with_states!(@ $states, $values, $wrap, $result;
            Sum32 Sum64 Sum128 Sum256 DayTime MonthDayNano Float Ranks Moments)
    };
    (@ $states:expr, $values:ident, $wrap:pat, $result:expr; $($kind:ident)*) => {
        match $states {$(
            States::$kind($values) => {
                let $wrap = States::$kind;
                $result
            }
        )*}
    };
}
pub(super) use with_states;

/// The stored values of a primitive column, with zero for NULL.
fn natives<T: ArrowNativeType>(chunks: &[ArrayRef], workers: &Workers) -> Result<Vec<T>> {
    let buffers = Vec::from_iter(chunks.iter().map(native_values::<T>));
    let mut values = workers.concat(buffers.iter().map(|one| &one[..]).collect())?;
    for_each_null(chunks, |row| values[row] = T::default());
    Ok(values)
}

fn array_of<T: ArrowNativeType>(values: Vec<T>, data_type: &DataType) -> Result<ArrayRef> {
    let data = ArrayData::builder(data_type.clone()).len(values.len());
    Ok(make_array(data.add_buffer(Buffer::from_vec(values)).build()?))
}

impl States {
    /// One for each value that is not NULL, or `None` if no value is.
    pub fn counts(chunks: &[ArrayRef]) -> Option<Self> {
        let (mut counts, rows) = (None, chunks.iter().map(|chunk| chunk.len()).sum());
        for_each_null(chunks, |row| counts.get_or_insert_with(|| vec![1; rows])[row] = 0);
        counts.map(Self::Sum32)
    }

    pub fn sums(chunks: &[ArrayRef], workers: &Workers) -> Result<Self> {
        use DataType::{Float64, Interval};
        Ok(match (chunks[0].data_type(), chunks[0].data_type().primitive_width()) {
            (Float64, _) => Self::Float(natives(chunks, workers)?),
            (Interval(IntervalUnit::DayTime), _) => Self::DayTime(natives(chunks, workers)?),
            (Interval(IntervalUnit::MonthDayNano), _) => {
                Self::MonthDayNano(natives(chunks, workers)?)
            }
            (_, Some(4)) => Self::Sum32(natives(chunks, workers)?),
            (_, Some(8)) => Self::Sum64(natives(chunks, workers)?),
            (_, Some(16)) => Self::Sum128(natives(chunks, workers)?),
            (_, Some(32)) => Self::Sum256(natives(chunks, workers)?),
            (other, _) => return internal_err!("a join cannot sum values of type {other}"),
        })
    }

    /// The values must be 64-bit floats.
    pub fn moments(chunks: &[ArrayRef], workers: &Workers) -> Result<Self> {
        let mut moments = Vec::from_iter(natives(chunks, workers)?.into_iter().map(Moments::of));
        for_each_null(chunks, |row| moments[row] = Moments::EMPTY);
        Ok(Self::Moments(moments))
    }

    pub fn gather(&self, rows: &[u32], workers: &Workers) -> Result<Self> {
        with_states!(self, values, wrap => workers.gather(values, &[rows]).map(wrap))
    }

    pub fn times(&self, counts: &[i64]) -> Self {
        with_states!(self, values, wrap => {
            wrap(values.iter().zip(counts).map(|(value, &count)| value.times(count)).collect())
        })
    }

    /// A sum gives one array of `data_type`, and a variance its means and its squared distances.
    pub fn into_arrays(self, data_type: &DataType) -> Result<Vec<ArrayRef>> {
        let sums = match self {
            Self::Sum32(values) => array_of(values, data_type),
            Self::Sum64(values) => array_of(values, data_type),
            Self::Sum128(values) => array_of(values, data_type),
            Self::Sum256(values) => array_of(values, data_type),
            Self::DayTime(values) => array_of(values, data_type),
            Self::MonthDayNano(values) => array_of(values, data_type),
            Self::Float(values) => array_of(values, data_type),
            Self::Moments(all) => {
                let column = |part: fn(&Moments) -> f64| {
                    Arc::new(Float64Array::from_iter_values(all.iter().map(part))) as ArrayRef
                };
                return Ok(vec![column(|one| one.mean), column(|one| one.squares)]);
            }
            Self::Ranks(_) => internal_err!("a rank stands for a value that only its index has"),
        };
        Ok(vec![sums?])
    }

    pub fn bytes(&self) -> usize {
        with_states!(self, values, _ => size_of_val(values.as_slice()))
    }
}

/// The exclusive prefix merges of the values, followed by their total.
pub(super) fn prefixes<S: State>(mut values: Vec<S>) -> Vec<S> {
    let mut before = S::EMPTY;
    for value in &mut values {
        before = before.merge(std::mem::replace(value, before));
    }
    values.reserve_exact(1);
    values.push(before);
    values
}
