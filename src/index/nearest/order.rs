//! The sort key of a top k, compiled so that interval arithmetic can bound it over a whole node of
//! a k-d tree, and the mapping of those bounds to sort order.
//!
//! Searches compare plain finite floats, least first. So a descending key is negated, and special
//! values are mapped to multiples of `HUGE` (1e300):
//!
//! ```text
//! -4            -3     -2           -1 ..= 1    2           3      4
//! NULLS FIRST   -NaN   below -HUGE  numbers     above HUGE  NaN    NULLS LAST
//! ```

use datafusion::arrow::compute::SortOptions;

use super::distance::Distance;
use crate::intervals::{HUGE, Intervals, LANES, Lanes, Program, greater, has, lesser};

#[derive(Debug)]
pub(crate) struct DistanceOrder {
    /// The program whose result is the sort key.
    pub program: Program,
    /// The step of `program` that evaluates the join condition's arithmetic terms, if it has any.
    pub filter: Option<usize>,
    pub options: SortOptions,
    /// Set if the key depends on the rows only through a distance between two points.
    pub distance: Option<Distance>,
}

impl DistanceOrder {
    /// For each lane, a lower and an upper bound of the key on the scale above.
    #[inline(always)]
    pub fn sort_bounds(&self, key: &Intervals) -> (Lanes, Lanes) {
        let key = if self.options.descending { &key.negated() } else { key };
        let mut least =
            key.least.map(|end| if end < -HUGE { -2.0 * HUGE } else { lesser(end, HUGE) });
        let mut greatest =
            key.greatest.map(|end| if end > HUGE { 2.0 * HUGE } else { greater(end, -HUGE) });
        let classes = key.classes;
        if classes.nan() | classes.null != 0 {
            let of_null = if self.options.nulls_first { -4.0 } else { 4.0 };
            let mut has_value = classes.number;
            for (lanes, place) in
                [(classes.least_nan, -3.0), (classes.greatest_nan, 3.0), (classes.null, of_null)]
            {
                for lane in (0..LANES).filter(|&lane| has(lanes, lane)) {
                    let (place, is_first) = (place * HUGE, !has(has_value, lane));
                    least[lane] = if is_first { place } else { least[lane].min(place) };
                    greatest[lane] = if is_first { place } else { greatest[lane].max(place) };
                }
                has_value |= lanes;
            }
        }
        (least, greatest)
    }
}
