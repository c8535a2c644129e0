//! Decomposes intervals into the layers of an augmented interval list (AIList), and builds them.
//!
//! One long interval raises the running maximum of the ends for all rows after it, and scans would
//! have to start at that interval. So an interval that ends later than a row some way after it is
//! moved to the next layer, where the same rule applies again. If more than about a third of a
//! layer would move, or there would be too many layers, the caller uses a box tree instead.

use std::hint::select_unpredictable;

use datafusion::common::Result;

use super::layer::{Layer, PackedEnds, Scale, WINDOW};
use crate::index::ordered::bound::Direction;
use crate::index::ordered::key_encoder::Codes;
use crate::index::ordered::sorted::{in_group, sort_rows};
use crate::kernels::{PIECE_ROWS, RankIndex, Sorted, Workers};
use crate::tuning::{Branch, Threshold};

/// How many of the following rows an interval may outlast and still stay in its layer. The first
/// value that keeps about two thirds of the rows is used. It bounds the wasted part of a scan.
const REACHES: [usize; 3] = [16, 64, 256];
const MAX_LAYERS: usize = 8;
/// A layer with this many rows gives its rank index only every second, fourth or eighth maximum.
const DIRECTORY_WORDS: Threshold = Threshold::new(1 << 17, 16);

/// Intervals in the order of their starts. Starts and ends include the group, as by [`in_group`].
#[derive(Default)]
pub(crate) struct ByStart {
    pub rows: Vec<u32>,
    pub starts: Vec<u64>,
    pub ends: Vec<u64>,
}

impl ByStart {
    /// Ends that are bounded from above are mirrored, so that a match always needs an end that is
    /// at least the limit.
    pub fn new(
        starts: &Codes,
        (ends, direction): (&Codes, Direction),
        groups: &[u32],
        workers: &Workers,
    ) -> Result<Self> {
        let (codes, top, mirrors) =
            (ends.values.as_slice(), ends.top, direction == Direction::AtMost);
        let end = move |row: usize, group| {
            in_group(group, if mirrors { top - codes[row] } else { codes[row] }, top)
        };
        let Sorted { words, rows, payloads } = sort_rows(starts, groups, end, workers)?;
        Ok(Self { rows, starts: words, ends: payloads })
    }
}

/// The intervals of each layer. This step is separate from building the layers, so that the caller
/// can free the codes in between.
pub(crate) struct Layering(Vec<ByStart>);

impl Layering {
    /// Returns `None` if the rows nest too deeply for a few layers.
    pub fn new(mut rest: ByStart, workers: &Workers) -> Result<Option<Self>> {
        let mut layers = vec![];
        while !rest.rows.is_empty() {
            workers.check_cancelled()?;
            let mut later = ByStart::default();
            if !rest.ends.is_sorted() {
                let flags = REACHES.iter().find_map(|&reach| far_reaching(&rest.ends, reach));
                let Some(far) = flags.filter(|_| layers.len() + 1 < MAX_LAYERS) else {
                    return Ok(None);
                };
                later = ByStart {
                    rows: extract(&mut rest.rows, &far),
                    starts: extract(&mut rest.starts, &far),
                    ends: extract(&mut rest.ends, &far),
                };
            }
            layers.push(std::mem::replace(&mut rest, later));
        }
        Ok(Some(Self(layers)))
    }

    /// Returns the layers, their common scale, and the build row at each position.
    pub fn build(self, workers: &Workers) -> Result<(Vec<Layer>, Scale, Vec<u32>)> {
        let survey = |one: &ByStart| greatest_ends(&one.ends, stride(one.ends.len()), workers);
        let reaches: Vec<Vec<u64>> = self.0.iter().map(survey).collect::<Result<_>>()?;
        let last = |words: &Vec<u64>| words.last().copied().unwrap_or(0);
        let scale = Scale::new([
            self.0.iter().map(|one| last(&one.starts)).fold(0, u64::max),
            reaches.iter().map(last).fold(0, u64::max),
        ]);
        let (mut layers, mut order) = (vec![], vec![]);
        for (ByStart { rows, starts, ends }, reach) in self.0.into_iter().zip(reaches) {
            let upper = halves::<0>(scale, &starts, &ends, workers)?;
            let lower = match scale.has_lower_halves() {
                true => halves::<1>(scale, &starts, &ends, workers)?,
                false => vec![],
            };
            let is_monotone = ends.is_sorted();
            drop((starts, ends));
            let (rank_index, stride) =
                (RankIndex::new(&reach, workers)?, stride(rows.len()) as u32);
            layers.push(Layer {
                first_position: order.len(),
                upper,
                lower,
                rank_index,
                stride,
                is_monotone,
            });
            if order.is_empty() {
                order = rows;
            } else {
                order.extend(rows);
            }
        }
        Ok((layers, scale, order))
    }
}

/// The rows for each entry of the rank index. A longer stride makes a scan start earlier, but keeps
/// the rank index in the cache.
fn stride(rows: usize) -> usize {
    Branch::LongStride.count_if(rows >= DIRECTORY_WORDS.get());
    (rows / DIRECTORY_WORDS.get() + 1).next_power_of_two().min(WINDOW)
}

/// The running maximum of the ends, taken after every `stride` rows.
fn greatest_ends(ends: &[u64], stride: usize, workers: &Workers) -> Result<Vec<u64>> {
    let greater = |one: u64, other: &u64| select_unpredictable(one > *other, one, *other);
    let mut greatest = workers.collect(ends.len().div_ceil(stride), |some| {
        ends[some.start * stride..].chunks(stride).map(move |ends| ends.iter().fold(0, greater))
    })?;
    greatest.iter_mut().fold(0, |before, own| {
        *own = greater(before, own);
        *own
    });
    Ok(greatest)
}

/// The upper (`HALF` = 0) or lower halves of the intervals, followed by one window of padding.
fn halves<const HALF: usize>(
    scale: Scale,
    starts: &[u64],
    ends: &[u64],
    workers: &Workers,
) -> Result<Vec<PackedEnds>> {
    let (past_all, no_ends) = ([scale.past_all(); WINDOW], [0; WINDOW]);
    let own = starts.chunks(PIECE_ROWS.get()).zip(ends.chunks(PIECE_ROWS.get()));
    let parts = own.chain([(&past_all[..], &no_ends[..])]).map(|part| (part, part.0.len()));
    workers.joined(parts.collect(), |(starts, ends), piece| {
        piece.extend(
            starts.iter().zip(ends).map(move |(&start, &end)| scale.halves(start, end)[HALF]),
        );
        Ok(())
    })
}

/// Removes and returns the items at `places`, which are in ascending order.
fn extract<T: Copy>(items: &mut Vec<T>, places: &[u32]) -> Vec<T> {
    let taken = places.iter().map(|&at| items[at as usize]).collect();
    for (nth, &at) in places.iter().enumerate() {
        let end = places.get(nth + 1).map_or(items.len(), |&next| next as usize);
        items.copy_within(at as usize + 1..end, at as usize - nth);
    }
    items.truncate(items.len() - places.len());
    taken
}

/// The rows to move to the next layer: those that end later than the row that stays `reach` places
/// after them. Returns `None` if they are more than about a third of all rows.
fn far_reaching(ends: &[u64], reach: usize) -> Option<Vec<u32>> {
    const RING: usize = 512;
    let mut kept_ends = [u64::MAX; RING];
    let mut kept = RING;
    let mut far = vec![];
    for (at, &end) in ends.iter().enumerate().rev() {
        // Comparing with two rows keeps one interval that ends before it starts from evicting all
        // the rows before it.
        let successor = |places: usize| kept_ends[(kept - places) % RING];
        if end <= successor(reach).max(successor(reach + 1)) {
            kept_ends[kept % RING] = end;
            kept += 1;
        } else if 3 * far.len() < ends.len() {
            far.push(at as u32);
        } else {
            return None;
        }
    }
    far.reverse();
    Some(far)
}
