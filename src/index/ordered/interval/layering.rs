//! Deals intervals out to layers, and builds those.

use datafusion::common::Result;

use super::layer::{Layer, PAST_ALL, WINDOW, interval};
use crate::index::directory::Directory;
use crate::index::ordered::codes::Codes;
use crate::index::ordered::sorted::{in_group, sort_rows};
use crate::workers::Workers;

/// How many successors a row may reach past and stay in its layer. The first
/// value that keeps most rows is used; it bounds the wasted part of a scan.
const REACHES: [usize; 3] = [16, 64, 256];
const MAX_LAYERS: usize = 8;

/// Intervals in the order of their starts. Both ends are words in their groups.
#[derive(Default)]
pub(in crate::index) struct ByStart {
    pub(super) rows: Vec<u32>,
    pub(super) starts: Vec<u64>,
    pub(super) ends: Vec<u64>,
}

impl ByStart {
    /// Codes that must be at most their limits become ends that must be at least them.
    pub fn new(starts: &Codes, ends: &Codes, groups: &[u32], workers: &Workers) -> Result<Self> {
        let (rows, sorted_starts) = sort_rows(starts, groups, workers)?;
        let mut sorted_ends = vec![0; rows.len()];
        workers.gather(&ends.values, &rows, &mut sorted_ends)?;
        // The group is taken from the start, which saves a cache miss.
        let (mut last_start, mut last_end) = (starts.top, ends.top);
        for (end, &start) in sorted_ends.iter_mut().zip(&sorted_starts) {
            if start > last_start {
                let group = (start / (starts.top + 1)) as u32;
                [last_start, last_end] =
                    [starts.top, ends.top].map(|top| in_group(group, top, top));
            }
            *end = last_end - *end;
        }
        Ok(Self { rows, starts: sorted_starts, ends: sorted_ends })
    }
}

/// Needs the codes no longer, so that they can be freed before the layers are built.
pub(in crate::index) struct Layering(Vec<ByStart>);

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

    /// Returns the row at each position too.
    pub(super) fn build(self, workers: &Workers) -> Result<(Vec<Layer>, Vec<u32>)> {
        let (mut layers, mut order) = (vec![], vec![]);
        for ByStart { rows: members, starts, mut ends } in self.0 {
            let mut rows = vec![[0; 2]; members.len() + WINDOW];
            let (own, padding) = rows.split_at_mut(members.len());
            workers.fill(own, |at| interval(starts[at], ends[at]))?;
            padding.fill(PAST_ALL);
            drop(starts);
            let (mut greatest, mut is_monotone) = (0, true);
            for end in &mut ends {
                is_monotone &= greatest <= *end;
                greatest = greatest.max(*end);
                *end = greatest;
            }
            let directory = Directory::new(&ends, workers)?;
            layers.push(Layer { first_position: order.len(), rows, directory, is_monotone });
            if order.is_empty() {
                order = members;
            } else {
                order.extend(members);
            }
        }
        Ok((layers, order))
    }
}

/// Moves the items at these ascending places out.
fn extract<T: Copy>(items: &mut Vec<T>, places: &[u32]) -> Vec<T> {
    let taken = places.iter().map(|&at| items[at as usize]).collect();
    for (nth, &at) in places.iter().enumerate() {
        let end = places.get(nth + 1).map_or(items.len(), |&next| next as usize);
        items.copy_within(at as usize + 1..end, at as usize - nth);
    }
    items.truncate(items.len() - places.len());
    taken
}

/// The rows that end after the row `reach` places on in their layer, unless those are many.
fn far_reaching(ends: &[u64], reach: usize) -> Option<Vec<u32>> {
    const RING: usize = 512;
    let mut kept_ends = [u64::MAX; RING];
    let mut kept = RING;
    let mut far = vec![];
    for (at, &end) in ends.iter().enumerate().rev() {
        // Two successors, so that one inverted interval does not evict all before it.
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
