//! Two inequalities on two keys, such as a point in a range or an overlap.
//!
//! Rows are sorted by their start. If few of them reach far past their
//! successors, the matches of a probe lie close together: a directory finds the
//! first row whose end is far enough, and a scan stops at the first start that
//! is too late. The rows that do reach far are moved to a further layer.

use datafusion::common::Result;

use super::directory::Directory;
use super::groups::NO_GROUP;
use super::ordered::Codes;
use super::sorted::{in_group, sort_rows};
use super::{Candidates, Cursor, Demand, vec_bytes};
use crate::workers::Workers;

/// How many successors a row may reach past and stay in its layer. The first
/// value that keeps most rows is used; it bounds the wasted part of a scan.
const REACHES: [usize; 3] = [16, 64, 256];
const MAX_LAYERS: usize = 8;
/// Rows that are tested together, without a branch between them.
const WINDOW: usize = 4;

#[derive(Clone, Copy)]
struct Interval {
    start: u64,
    end: u64,
}

/// A row that matches nothing and stops every scan.
const PAST_ALL: Interval = Interval { start: u64::MAX, end: 0 };

struct Layer {
    first_position: usize,
    /// Followed by a window of padding.
    rows: Vec<Interval>,
    /// Over the greatest end so far at each row.
    directory: Directory,
}

pub(super) struct Intervals {
    layers: Vec<Layer>,
}

/// Mirrors a code that must be at most its limit into an end that must be at least it.
fn end_of(ends: &Codes, row: usize, group: u32) -> u64 {
    in_group(group, ends.top - ends.values[row], ends.top)
}

fn interval_of(starts: &Codes, ends: &Codes, row: usize, group: u32) -> Interval {
    Interval {
        start: in_group(group, starts.values[row], starts.top),
        end: end_of(ends, row, group),
    }
}

impl Intervals {
    /// Returns `None` if the rows nest too deeply for a few layers.
    pub fn build(
        starts: &Codes,
        ends: &Codes,
        groups: &[u32],
        workers: &Workers,
    ) -> Result<Option<(Self, Vec<u32>)>> {
        let (mut rest, mut sorted_ends) = sort_rows(starts, groups, workers)?;
        for (end, &row) in sorted_ends.iter_mut().zip(&rest) {
            *end = end_of(ends, row as usize, groups[row as usize]);
        }
        let mut order = Vec::with_capacity(rest.len());
        let mut layers = vec![];
        while !rest.is_empty() {
            workers.check_cancelled()?;
            let flags = REACHES.iter().find_map(|&reach| far_reaching(&sorted_ends, reach));
            let Some(is_far) = flags.filter(|_| layers.len() < MAX_LAYERS) else {
                return Ok(None);
            };
            let first_position = order.len();
            let mut greatest_ends = std::mem::take(&mut sorted_ends);
            let mut kept = 0;
            let mut greatest = 0;
            for (at, row) in std::mem::take(&mut rest).into_iter().enumerate() {
                if is_far[at] {
                    rest.push(row);
                    sorted_ends.push(greatest_ends[at]);
                } else {
                    order.push(row);
                    greatest = greatest.max(greatest_ends[at]);
                    greatest_ends[kept] = greatest;
                    kept += 1;
                }
            }
            let members = order[first_position..].iter().map(|&row| row as usize);
            let intervals = members.map(|row| interval_of(starts, ends, row, groups[row]));
            let (directory, rows) = workers.for_rows(kept).join(
                move |_| Ok(Directory::new(&greatest_ends[..kept], 2 * WINDOW)),
                |_| Ok(intervals.chain([PAST_ALL; WINDOW]).collect()),
            )?;
            layers.push(Layer { first_position, rows, directory });
        }
        Ok(Some((Self { layers }, order)))
    }

    /// `limits` are those of the starts and of the ends.
    pub fn cursor(&self, limits: &[Codes], groups: &[u32]) -> IntervalCursor<'_> {
        let query = |(row, &group): (usize, &u32)| match group {
            NO_GROUP => Interval { start: 0, end: u64::MAX },
            _ => interval_of(&limits[0], &limits[1], row, group),
        };
        IntervalCursor {
            layers: &self.layers,
            queries: groups.iter().enumerate().map(query).collect(),
            scan_from: vec![],
            row: 0,
        }
    }

    pub fn bytes(&self) -> usize {
        self.layers.iter().map(|layer| vec_bytes(&layer.rows) + layer.directory.bytes()).sum()
    }
}

/// Flags the rows that end after the row `reach` places on in their layer, unless most do.
fn far_reaching(ends: &[u64], reach: usize) -> Option<Vec<bool>> {
    const RING: usize = 512;
    let mut kept_ends = [u64::MAX; RING];
    let mut kept = RING;
    let mut is_far = vec![false; ends.len()];
    for (flag, &end) in is_far.iter_mut().zip(ends).rev() {
        // Two successors, so that one inverted interval does not evict all before it.
        let successor = |places: usize| kept_ends[(kept - places) % RING];
        *flag = end > successor(reach).max(successor(reach + 1));
        kept_ends[kept % RING] = end;
        kept += usize::from(!*flag);
    }
    (3 * (kept - RING) >= 2 * ends.len()).then_some(is_far)
}

pub(super) struct IntervalCursor<'a> {
    /// The layer being scanned and those after it.
    layers: &'a [Layer],
    /// For each probe row, the latest start and the earliest end that match.
    queries: Vec<Interval>,
    /// Where each probe row's scan of the current layer goes on.
    scan_from: Vec<u32>,
    row: usize,
}

impl IntervalCursor<'_> {
    /// Short loops without branches, so that the cache misses of many rows overlap.
    fn find_scan_starts(&mut self, layer: &Layer) {
        self.scan_from
            .extend(self.queries.iter().map(|query| layer.directory.floor(query.end) as u32));
        let last = (layer.rows.len() - WINDOW) as u32;
        for (from, query) in self.scan_from.iter_mut().zip(&self.queries) {
            let too_early = layer.rows[*from as usize].end < query.end;
            *from = last.min(*from + u32::from(too_early));
        }
    }

    /// Returns whether the layer is finished.
    fn scan(&mut self, layer: &Layer, demand: Demand, out: &mut Candidates) -> bool {
        for row in self.row..self.queries.len() {
            if !demand.wants(row) {
                continue;
            }
            let query = self.queries[row];
            let mut at = self.scan_from[row] as usize;
            let found_before = out.pair_count();
            loop {
                if out.is_full() {
                    (self.row, self.scan_from[row]) = (row, at as u32);
                    return false;
                }
                let window = &layer.rows[at..at + WINDOW];
                for (offset, interval) in window.iter().enumerate() {
                    let found = (interval.start <= query.start) & (interval.end >= query.end);
                    out.push_if(found, row, layer.first_position + at + offset);
                }
                let is_satisfied = demand.first_only && out.pair_count() > found_before;
                if window[WINDOW - 1].start > query.start || is_satisfied {
                    break;
                }
                at += WINDOW;
            }
        }
        true
    }
}

impl Cursor for IntervalCursor<'_> {
    fn fill(&mut self, demand: Demand, out: &mut Candidates) -> bool {
        while let [layer, later @ ..] = self.layers {
            if self.scan_from.is_empty() {
                self.find_scan_starts(layer);
            }
            if !self.scan(layer, demand, out) {
                return true;
            }
            self.scan_from.clear();
            (self.layers, self.row) = (later, 0);
        }
        false
    }
}
