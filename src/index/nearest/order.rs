//! An order whose key is arithmetic.

use datafusion::arrow::compute::SortOptions;

use super::distance::Distance;
use crate::intervals::{HUGE, Intervals, LANES, Lanes, Program, greater, has, lesser};

#[derive(Debug)]
pub(crate) struct DistanceOrder {
    /// Its result is the key of the order.
    pub program: Program,
    /// The step that says whether a pair may match.
    pub filter: Option<usize>,
    pub options: SortOptions,
    pub distance: Option<Distance>,
}

impl DistanceOrder {
    /// The bounds of the key, with the first in the order least.
    #[inline(always)]
    pub fn places(&self, key: &Intervals) -> (Lanes, Lanes) {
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
