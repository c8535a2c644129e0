//! The build-side values that an index aggregates, on their way from Arrow arrays to states and
//! back.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use datafusion::arrow::compute::{SortOptions, cast, concat, take};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, internal_err};

use super::states::{LeastRank, State, States};
use crate::index::candidates::Summaries;
use crate::index::join_index::BuildKeys;
use crate::index::row_order::RowOrder;
use crate::kernels::{Workers, bits_where, byte_strings, for_each_null};

/// What is wanted of the values that are not NULL.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Summary {
    Count,
    /// Their count and their sum.
    Sum,
    /// Their count, their mean, and the sum of their squared distances from it.
    Moments,
    Least,
    Greatest,
}

/// A build key, and what is wanted of it.
#[derive(Clone, Debug)]
pub(crate) struct AggregateInput {
    pub key: usize,
    pub summary: Summary,
    pub data_type: DataType,
}

impl Summary {
    /// The columns for sets of rows in which each of `values` occurs `counts` times.
    pub fn of_repeated(self, values: &ArrayRef, counts: &[i64]) -> Result<Vec<ArrayRef>> {
        let (chunks, workers) = (std::slice::from_ref(values), &Workers::new(1));
        let states = match self {
            Self::Count => return Ok(vec![]),
            Self::Least | Self::Greatest => return Ok(chunks.to_vec()),
            Self::Sum => States::sums(chunks, workers)?,
            Self::Moments => States::moments(chunks, workers)?,
        };
        states.times(counts).into_arrays(values.data_type())
    }
}

/// Turns the merged states of one input into its summaries.
pub(super) struct Decoder {
    input: AggregateInput,
    has_counts: bool,
    /// For a least or greatest value, the values in that order.
    by_rank: Option<ArrayRef>,
}

impl AggregateInput {
    /// Whether its states can be subtracted.
    pub fn is_exact_sum(&self) -> bool {
        self.summary == Summary::Count
            || self.summary == Summary::Sum && !self.data_type.is_floating()
    }

    /// The most bytes of the states of one row.
    pub(super) fn state_bytes(&self) -> usize {
        4 + match self.summary {
            Summary::Count | Summary::Least | Summary::Greatest => 0,
            Summary::Sum => self.data_type.primitive_width().unwrap_or(0),
            Summary::Moments => 24,
        }
    }

    /// Returns one or two columns with each row's states, or none if the rows only need counting.
    pub(super) fn encode(
        &self,
        source: &BuildKeys,
        workers: &Workers,
    ) -> Result<(Decoder, Vec<States>)> {
        let chunks = source.column(self.key);
        let mut decoder = Decoder { input: self.clone(), has_counts: false, by_rank: None };
        let values = match self.summary {
            Summary::Count => None,
            Summary::Sum => Some(States::sums(&chunks, workers)?),
            Summary::Moments => Some(States::moments(&chunks, workers)?),
            Summary::Least | Summary::Greatest => {
                let options = SortOptions::new(self.summary == Summary::Greatest, false);
                let order = RowOrder(vec![(self.key, options)]).sorted(source, workers)?.rows;
                let mut ranks = ranks_in(&order, order.len());
                for_each_null(&chunks, |row| ranks[row] = LeastRank::EMPTY);
                decoder.by_rank =
                    Some(take(&in_one_array(&chunks)?, &UInt32Array::from(order), None)?);
                return Ok((decoder, vec![States::Ranks(ranks)]));
            }
        };
        let counts = States::counts(&chunks);
        decoder.has_counts = counts.is_some();
        Ok((decoder, counts.into_iter().chain(values).collect()))
    }
}

/// Each row's place in an order of some of the `rows` rows.
pub(super) fn ranks_in(order: &[u32], rows: usize) -> Vec<LeastRank> {
    let mut ranks = vec![LeastRank::EMPTY; rows];
    order.iter().zip(0..).for_each(|(&row, rank)| ranks[row as usize] = LeastRank(rank));
    ranks
}

/// Strings become views, which copy nothing and have no limit on their total length.
fn in_one_array(chunks: &[ArrayRef]) -> Result<ArrayRef> {
    match chunks[0].data_type() {
        text if text.is_string() || text.is_binary() => Ok(Arc::new(byte_strings(chunks)?)),
        _ => Ok(concat(&Vec::from_iter(chunks.iter().map(AsRef::as_ref)))?),
    }
}

impl Decoder {
    /// Takes as many columns as `encode` gave.
    pub fn decode(&self, states: &mut impl Iterator<Item = States>) -> Result<Summaries> {
        let counts = match self.has_counts.then(|| states.next()).flatten() {
            Some(States::Sum32(counts)) => Some(counts.into_iter().map(i64::from).collect()),
            _ => None,
        };
        let data_type = &self.input.data_type;
        let values = (self.input.summary != Summary::Count).then(|| states.next()).flatten();
        let columns = match (values, &self.by_rank) {
            (None, _) => vec![],
            (Some(States::Ranks(ranks)), Some(by_rank)) => {
                let ranks = Vec::from_iter(ranks.into_iter().map(|rank| rank.0));
                let has_value = bits_where(&ranks, |rank| rank != LeastRank::EMPTY.0);
                let ranks = UInt32Array::new(ranks.into(), Some(has_value.into()));
                vec![cast(&take(by_rank, &ranks, None)?, data_type)?]
            }
            (Some(values), None) => values.into_arrays(data_type)?,
            _ => return internal_err!("a least or greatest value has lost its ranks"),
        };
        Ok(Summaries { counts, columns })
    }

    /// The length of the longest string that it may give.
    pub fn longest(&self) -> usize {
        let strings = self.by_rank.as_ref().and_then(|values| values.as_binary_view_opt());
        strings.and_then(|strings| strings.lengths().max()).unwrap_or(0) as usize
    }

    pub fn bytes(&self) -> usize {
        let width = self.input.data_type.primitive_width().unwrap_or(16);
        self.by_rank.as_ref().map_or(0, |values| values.len() * width)
    }
}
