//! Which structures can merge states under some bounds, and what each costs.
//!
//! Costs are counted in the pairs that could be found and aggregated in the same time. They are
//! what a structure takes beyond the ordinary index for the same bounds.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;

use super::intervals::IntervalSums;
use super::range_tree::{RangeTree, levels};
use super::search::Search;
use super::sorted::SortedStates;
use super::states::States;
use crate::index::join_index::BuildKeys;
use crate::index::ordered::bound::Bound;
use crate::index::spec::ReductionCost;
use crate::kernels::{Workers, is_narrow};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Method {
    Sorted,
    /// For counts and exact sums only. Its cost grows with the intervals that end before they
    /// start, so the range tree must be there to fall back on.
    Intervals,
    RangeTree,
}

/// A structure, and the rows that it has left out, as `(row, group)`.
type Built = (Box<dyn Search>, Vec<(u32, u32)>);

/// The cost for each build row of sorting the rows by a value.
pub(super) fn ranking_cost(data_type: &DataType) -> f64 {
    if is_narrow(data_type) { 8.0 } else { 40.0 }
}

impl Method {
    /// The method that takes a bounded time for each probe row whatever the data, if there is one.
    pub fn for_bounds(bounds: &[Bound]) -> Option<Self> {
        if Bound::share_one_order(bounds) {
            return Some(Self::Sorted);
        }
        let mut firsts: Vec<&Bound> = vec![];
        for bound in bounds {
            match firsts.iter().find(|first| first.shares_order_with(bound)) {
                Some(first) if first.direction != bound.direction => return None,
                Some(_) => {}
                None => firsts.push(bound),
            }
        }
        (firsts.len() == 2).then_some(Self::RangeTree)
    }

    /// The name in the metrics.
    pub(super) fn name(self) -> &'static str {
        if self == Self::RangeTree { "range_tree" } else { "sums" }
    }

    /// How many states of a column exist for each row, at the peak of the build.
    pub(super) fn states_per_row(self, rows: usize) -> usize {
        if self == Self::RangeTree { 4 + levels(rows) } else { 5 }
    }

    /// The cost of counting the matches.
    pub(super) fn cost(self) -> ReductionCost {
        let (per_build_row, per_search) = match self {
            Self::Sorted => (0.0, 1.0),
            Self::Intervals => (3.0, 3.0),
            Self::RangeTree => (12.0, 12.0),
        };
        ReductionCost { per_build_row, per_search, is_bounded: self != Self::Intervals }
    }

    /// The cost with one more column of states.
    pub(super) fn with_column(self, mut cost: ReductionCost, is_exact_sum: bool) -> ReductionCost {
        let more = match self {
            Self::RangeTree => 8.0,
            _ if is_exact_sum => 0.5,
            _ => 2.0,
        };
        cost.per_build_row += more;
        cost.per_search += more;
        cost
    }

    pub(super) fn build(
        self,
        bounds: &[Bound],
        columns: Vec<States>,
        source: &mut BuildKeys,
        workers: &Workers,
    ) -> Result<Built> {
        Ok(match (self, Bound::ends_of_range(bounds)) {
            (Self::Sorted, _) => {
                (Box::new(SortedStates::build(bounds, columns, source, workers)?), vec![])
            }
            (Self::Intervals, Some(ends)) => {
                let (sums, inverted) = IntervalSums::build(ends, columns, source, workers)?;
                (Box::new(sums), inverted)
            }
            _ => (Box::new(RangeTree::build(bounds, columns, source, workers)?), vec![]),
        })
    }
}
