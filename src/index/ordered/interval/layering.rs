//! Deals intervals out to layers, and builds those.

use std::borrow::Cow;

use datafusion::common::Result;

use super::layer::{Interval, Layer, PAST_ALL, WINDOW, end_of};
use crate::index::directory::Directory;
use crate::index::ordered::codes::Codes;
use crate::index::ordered::sorted::sort_rows;
use crate::workers::Workers;

/// How many successors a row may reach past and stay in its layer. The first
/// value that keeps most rows is used; it bounds the wasted part of a scan.
const REACHES: [usize; 3] = [16, 64, 256];
const MAX_LAYERS: usize = 8;

/// Intervals in the order of their starts.
#[derive(Default)]
struct Members {
    rows: Vec<u32>,
    starts: Vec<u64>,
    ends: Vec<u64>,
}

/// Needs the codes no longer, so that they can be freed before the layers are built.
pub(in crate::index) struct Layering(Vec<Members>);

impl Layering {
    /// Returns `None` if the rows nest too deeply for a few layers.
    pub fn new(
        starts: &Codes,
        ends: &Codes,
        groups: &[u32],
        workers: &Workers,
    ) -> Result<Option<Self>> {
        let (rows, sorted_starts) = sort_rows(starts, groups, workers)?;
        let mut sorted_ends = vec![0; rows.len()];
        workers.fill(&mut sorted_ends, 0, &|at| {
            // Taken from the start, which saves a cache miss.
            let group = if sorted_starts[at] <= starts.top {
                0
            } else {
                sorted_starts[at] / (starts.top + 1)
            };
            end_of(ends.values[rows[at] as usize], group as u32, ends.top)
        })?;
        let mut rest = Members { rows, starts: sorted_starts, ends: sorted_ends };
        let mut layers = vec![];
        while !rest.rows.is_empty() {
            workers.check_cancelled()?;
            let mut later = Members::default();
            if !rest.ends.is_sorted() {
                let flags = REACHES.iter().find_map(|&reach| far_reaching(&rest.ends, reach));
                let Some(far) = flags.filter(|_| layers.len() + 1 < MAX_LAYERS) else {
                    return Ok(None);
                };
                later = Members {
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
        for Members { rows: members, starts, ends } in self.0 {
            let is_monotone = ends.is_sorted();
            let (directory, rows) = workers.for_rows(members.len()).join(
                |_| {
                    let mut greatest = 0;
                    let greatest_so_far = |&end: &u64| {
                        greatest = greatest.max(end);
                        greatest
                    };
                    let sorted: Cow<[u64]> = if is_monotone {
                        Cow::from(&ends)
                    } else {
                        ends.iter().map(greatest_so_far).collect()
                    };
                    Ok(Directory::new(&sorted, 2 * WINDOW))
                },
                |_| {
                    let mut rows = Vec::with_capacity(members.len() + WINDOW);
                    rows.extend(
                        starts.into_iter().zip(&ends).map(|(start, &end)| Interval { start, end }),
                    );
                    rows.extend([PAST_ALL; WINDOW]);
                    Ok(rows)
                },
            )?;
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
