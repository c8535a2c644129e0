//! An order whose key is arithmetic.

use datafusion::arrow::compute::SortOptions;

use super::distance::Distance;
use crate::index::bounded::program::Program;
use crate::index::bounded::spans::{HUGE, LANES, Lanes, Spans, greater, has, lesser};

#[derive(Debug)]
pub(crate) struct Nearness {
    /// Its result is the key of the order.
    pub program: Program,
    /// The step that says whether a pair may match.
    pub filter: Option<usize>,
    pub options: SortOptions,
    pub distance: Option<Distance>,
}

impl Nearness {
    /// The bounds of the key, with the first in the order least.
    #[inline(always)]
    pub(super) fn places(&self, key: &Spans) -> (Lanes, Lanes) {
        let key = if self.options.descending { &key.negated() } else { key };
        let mut least =
            key.least.map(|end| if end < -HUGE { -2.0 * HUGE } else { lesser(end, HUGE) });
        let mut greatest =
            key.greatest.map(|end| if end > HUGE { 2.0 * HUGE } else { greater(end, -HUGE) });
        let kinds = key.kinds;
        if kinds.nan() | kinds.null != 0 {
            let of_null = if self.options.nulls_first { -4.0 } else { 4.0 };
            let mut has_value = kinds.number;
            for (lanes, place) in
                [(kinds.least_nan, -3.0), (kinds.greatest_nan, 3.0), (kinds.null, of_null)]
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
