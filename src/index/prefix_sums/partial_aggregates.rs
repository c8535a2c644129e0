//! Counts and exact sums over each probe row's partners.

use std::num::Wrapping;
use std::ops::Range;

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::datatypes::{
    ArrowPrimitiveType, DataType, Decimal128Type, Int64Type, UInt64Type,
};
use datafusion::common::{Result, internal_err};

use crate::kernels::{Workers, for_each_null};

/// A held key whose values are counted, and perhaps summed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct AggregateInput {
    pub key: usize,
    pub is_summed: bool,
}

/// A number for each probe row, or for each row or place in an order. They wrap as DataFusion's sums do.
#[derive(Clone)]
pub(crate) enum Integers {
    Narrow(Vec<i64>),
    Wide(Vec<i128>),
}

macro_rules! map_numbers {
    ($numbers:expr, $values:ident => $result:expr) => {
        match $numbers {
            Integers::Narrow($values) => Integers::Narrow($result),
            Integers::Wide($values) => Integers::Wide($result),
        }
    };
}

fn values_of<T: ArrowPrimitiveType>(
    chunks: &[ArrayRef],
    workers: &Workers,
) -> Result<Vec<T::Native>> {
    workers.concat(chunks.iter().map(|one| &one.as_primitive::<T>().values()[..]).collect())
}

impl Integers {
    #[inline(always)]
    pub fn at(&self, row: usize) -> i128 {
        match self {
            Self::Narrow(values) => values[row].into(),
            Self::Wide(values) => values[row],
        }
    }

    /// Zero for NULL.
    fn of(chunks: &[ArrayRef], workers: &Workers) -> Result<Self> {
        let mut numbers = match chunks[0].data_type() {
            DataType::Int64 => Self::Narrow(values_of::<Int64Type>(chunks, workers)?),
            DataType::UInt64 => Self::Narrow(
                values_of::<UInt64Type>(chunks, workers)?
                    .into_iter()
                    .map(|value| value as i64)
                    .collect(),
            ),
            DataType::Decimal128(..) => Self::Wide(values_of::<Decimal128Type>(chunks, workers)?),
            other => return internal_err!("a sum of {other} is not exact"),
        };
        for_each_null(chunks, |row| match &mut numbers {
            Self::Narrow(values) => values[row] = 0,
            Self::Wide(values) => values[row] = 0,
        });
        Ok(numbers)
    }

    /// The sum before each place in an order of the rows, and that of all.
    pub fn prefix_sums(&self, order: &[u32], workers: &Workers) -> Result<Self> {
        Ok(map_numbers!(self, values => {
            // The last value only makes room for the sum of all.
            let mut sums = workers.gather(values, &[order, &[0]])?;
            sums.iter_mut().fold(Wrapping(0), |before, sum| {
                before + Wrapping(std::mem::replace(sum, before.0))
            });
            sums
        }))
    }

    /// These running sums at the ranges' ends, less `starts` at their starts.
    pub fn between(&self, starts: &Self, ranges: &[Range<u32>]) -> Self {
        map_numbers!(self, ends => {
            let less = |range: &Range<u32>| ends[range.end as usize].wrapping_sub(starts.at(range.start as usize) as _);
            ranges.iter().map(less).collect()
        })
    }

    pub fn add(&mut self, row: usize, number: i128) {
        match self {
            Self::Narrow(values) => values[row] = values[row].wrapping_add(number as i64),
            Self::Wide(values) => values[row] = values[row].wrapping_add(number),
        }
    }

    pub fn bytes(&self) -> usize {
        match self {
            Self::Narrow(values) => size_of_val(values.as_slice()),
            Self::Wide(values) => size_of_val(values.as_slice()),
        }
    }
}

impl AggregateInput {
    /// What each row adds to the count, unless none is NULL, and to the sum.
    pub fn numbers(self, chunks: &[ArrayRef], workers: &Workers) -> Result<[Option<Integers>; 2]> {
        let mut counts = None;
        for_each_null(chunks, |row| {
            counts.get_or_insert_with(|| vec![1; chunks.iter().map(|chunk| chunk.len()).sum()])
                [row] = 0;
        });
        Ok([
            counts.map(Integers::Narrow),
            self.is_summed.then(|| Integers::of(chunks, workers)).transpose()?,
        ])
    }
}

/// For each probe row, the partners that an index has not given as candidates.
pub(crate) struct PartialAggregates {
    pub matches: Vec<i64>,
    /// Two for each weight.
    pub numbers: Vec<Option<Integers>>,
    /// The rows that had to be looked at.
    pub scanned: usize,
}

impl PartialAggregates {
    pub fn matches(&self) -> &[i64] {
        &self.matches
    }

    #[inline(always)]
    pub fn count(&self, weight: usize, row: usize) -> i64 {
        self.numbers[2 * weight].as_ref().map_or(self.matches[row], |counts| counts.at(row) as i64)
    }

    #[inline(always)]
    pub fn sum(&self, weight: usize, row: usize) -> i128 {
        self.numbers[2 * weight + 1].as_ref().map_or(0, |sums| sums.at(row))
    }
}
