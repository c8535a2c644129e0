//! An augmented interval list (AIList), for two inequalities on two build keys, such as a point in
//! a range or an overlap.
//!
//! The rows are sorted by their start. A probe row matches those that start early enough and end
//! late enough. A search in the running maximum of the ends finds where the matches can begin, and
//! a scan from there stops at the first start that is too late. The scan is short if few intervals
//! reach far past those that follow them, so the ones that do are moved to a further layer, which
//! is searched in the same way.
//!
//! `layering` builds the layers, `layer` stores one, and `scan` searches them. `lookup` is a
//! simpler index for a point in ranges that never overlap.

mod layer;
pub(crate) mod layering;
pub(crate) mod lookup;
mod scan;

use datafusion::common::Result;

use super::bound::Direction;
use super::key_encoder::Codes;
use super::sorted::put_in_groups;
use crate::kernels::Workers;
use layer::{Layer, Scale};
use layering::Layering;
use scan::IntervalCursor;

pub(crate) struct AugmentedIntervalList {
    layers: Vec<Layer>,
    scale: Scale,
}

impl AugmentedIntervalList {
    /// Also returns the build row at each position.
    pub fn build(layering: Layering, workers: &Workers) -> Result<(Self, Vec<u32>)> {
        layering.build(workers).map(|(layers, scale, order)| (Self { layers, scale }, order))
    }

    /// `limits` has the probe rows' limits on the starts, then those on the ends.
    pub fn cursor(&self, limits: Vec<(Codes, Direction)>, groups: &[u32]) -> IntervalCursor<'_> {
        // A probe row without a group gets limits that nothing passes: a start of at most zero and
        // an end of at least `u64::MAX`.
        let sides = [(Direction::AtMost, 0), (Direction::AtLeast, u64::MAX)];
        let mut queries =
            limits.into_iter().zip(sides).map(|((codes, direction), (wanted, for_no_group))| {
                let Codes { mut values, top } = codes;
                match direction == wanted {
                    true => put_in_groups(&mut values, groups, top, for_no_group, |code| code),
                    false => {
                        put_in_groups(&mut values, groups, top, for_no_group, |code| top - code)
                    }
                }
                values
            });
        let (starts, ends) = queries.next().zip(queries.next()).unwrap_or_default();
        IntervalCursor::new(&self.layers, self.scale, starts, ends)
    }

    pub fn bytes(&self) -> usize {
        self.layers.iter().map(Layer::bytes).sum()
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::layering::ByStart;
    use super::*;
    use crate::index::candidates::{Candidates, Cursor, Demand};

    fn found(cursor: &mut dyn Cursor, order: &[u32]) -> Vec<(u32, u32)> {
        let (mut pairs, mut out, mut has_more) = (vec![], Candidates::new(100), true);
        while has_more {
            has_more = cursor.fill(Demand::default(), &mut out).unwrap();
            pairs.extend(out.pairs().0.iter().copied().zip(out.pairs().1.iter().copied()));
            out.clear_pairs();
            pairs.extend(
                out.runs.drain(..).flat_map(|run| (0..run.len()).map(move |at| run.pair(at))),
            );
        }
        pairs.iter_mut().for_each(|pair| pair.1 = order[pair.1 as usize]);
        pairs.sort_unstable();
        pairs
    }

    #[test]
    fn any_spread_and_number_of_intervals_gives_the_pairs_of_a_loop() {
        let (random, workers) = (&mut StdRng::seed_from_u64(1), &Workers::new(2));
        // These give narrow words, wide ones whose upper halves seldom tie, and one outlier that
        // makes all upper halves tie.
        let spreads = [(0, 1 << 21), (12, 1 << 33), (42, 1 << 63), (0, u64::MAX - 1)];
        for (rows, most_length) in [(1, 9), (13, 1 << 19), (3000, 1), (3000, 9000), (140_001, 60)] {
            for (shift, top) in spreads {
                let mut intervals = |count: usize, every: usize| {
                    let interval = |nth: usize| {
                        let start: u64 = random.random_range(0..1 << 19);
                        let most = if nth % every == 7 { 1 << 17 } else { most_length };
                        let end = start + random.random_range(0..most);
                        let [start, end] =
                            [start, end].map(|word| (word << shift) + random.random_range(0..2));
                        if nth == 9 { (top, top) } else { (start, end) }
                    };
                    let (starts, ends) = (0..count).map(interval).unzip();
                    [starts, ends].map(|values| Codes { values, top })
                };
                let ([starts, ends], [earliest, latest]) =
                    (intervals(rows, 500), intervals(12, 12));
                let mut expected = vec![];
                for (probe, (&from, &to)) in earliest.values.iter().zip(&latest.values).enumerate()
                {
                    let meets = |&row: &usize| starts.values[row] <= to && ends.values[row] >= from;
                    expected.extend((0..rows).filter(meets).map(|row| (probe as u32, row as u32)));
                }
                let sorted =
                    ByStart::new(&starts, (&ends, Direction::AtLeast), &vec![0; rows], workers);
                let layering = Layering::new(sorted.unwrap(), workers).unwrap().unwrap();
                let (index, order) = AugmentedIntervalList::build(layering, workers).unwrap();
                let limits = vec![(latest, Direction::AtMost), (earliest, Direction::AtLeast)];
                assert_eq!(found(&mut index.cursor(limits, &[0; 12]), &order), expected);
            }
        }
    }
}
