//! Scans the layers for a batch of probe rows.
//!
//! All rows of a tile get one window before any gets a second. The loops have no branch
//! that depends on the data, so the cache misses of many rows overlap.

use datafusion::common::Result;

use super::layer::{Interval, Layer, WINDOW};
use crate::index::candidates::{Candidates, Cursor, Demand};
use crate::native::{AHEAD, CACHED_BYTES, prefetch};

/// After this many windows a row has so many matches that it is best scanned alone.
const ROUNDS: usize = 4;

/// So few probe rows find what they fetched still in the cache in their next round.
const TILE_ROWS: usize = 2048;

/// A probe row, and where in the layer its scan goes on.
#[derive(Clone, Copy, Default)]
struct Open {
    row: u32,
    at: u32,
}

pub(in crate::index) struct IntervalCursor<'a> {
    /// The layer being scanned and those after it.
    layers: &'a [Layer],
    /// For each probe row, the latest start and the earliest end that match.
    starts: Vec<u64>,
    ends: Vec<u64>,
    /// The first probe row after the current tile.
    tile_end: usize,
    /// The rows of this round from `next` on. Those for the next round gather before `kept`.
    open: Vec<Open>,
    next: usize,
    kept: usize,
    round: usize,
}

impl<'a> IntervalCursor<'a> {
    pub(super) fn new(layers: &'a [Layer], starts: Vec<u64>, ends: Vec<u64>) -> Self {
        Self { layers, starts, ends, tile_end: 0, open: vec![], next: 0, kept: 0, round: 0 }
    }

    fn open_rows(&mut self, layer: &Layer, demand: Demand) {
        let tile = self.tile_end..self.ends.len().min(self.tile_end + TILE_ROWS);
        self.tile_end = tile.end;
        let floors = layer.directory.floors(&self.ends[tile.clone()]);
        self.open
            .extend(floors.into_iter().zip(tile.start as u32..).map(|(at, row)| Open { row, at }));
        if demand.settled.get(tile).is_some_and(|settled| settled.contains(&true)) {
            self.open.retain(|open| demand.wants(open.row as usize));
        }
    }

    /// Gives the next rows one window each, as many as `out` has room for.
    fn scan_windows<const WIDTH: usize>(
        &mut self,
        layer: &Layer,
        first_only: bool,
        out: &mut Candidates,
    ) {
        let (rows, first_position) = (layer.rows.as_slice(), layer.first_position as u32);
        let (starts, ends, open) =
            (self.starts.as_slice(), &self.ends[..self.starts.len()], self.open.as_mut_slice());
        let (mut next, mut kept) = (self.next, self.kept);
        let ahead = if size_of_val(rows) > CACHED_BYTES { AHEAD } else { open.len() };
        out.append(|slots, room| {
            let mut found = 0;
            while next < open.len() && found < room {
                let Open { row, at } = open[next];
                let (start, end) = (starts[row as usize], ends[row as usize]);
                if let Some(later) = open.get(next + ahead) {
                    prefetch(rows, later.at as usize);
                    prefetch(rows, later.at as usize + WIDTH);
                }
                let at = at + u32::from(rows[at as usize].end < end);
                let window = &rows[at as usize..][..WIDTH];
                let (found_before, mut goes_on) = (found, window[WIDTH - 1].start <= start);
                if layer.is_monotone {
                    let too_early = window.iter().filter(|known| known.end < end).count();
                    let in_time = window.iter().filter(|known| known.start <= start).count();
                    slots.write_range::<WIDTH>(found, row, first_position + at + too_early as u32);
                    found += in_time.saturating_sub(too_early);
                } else {
                    for (known, position) in window.iter().zip(first_position + at..) {
                        slots.write(found, row, position);
                        found += usize::from((known.start <= start) & (known.end >= end));
                    }
                }
                goes_on &= !(first_only & (found > found_before));
                open[kept] = Open { row, at: at + WIDTH as u32 };
                (next, kept) = (next + 1, kept + usize::from(goes_on));
            }
            found
        });
        (self.next, self.kept) = (next, kept);
    }

    /// Goes on with the next row alone. Its consecutive matches become a range.
    fn scan_alone(&mut self, layer: &Layer, demand: Demand, out: &mut Candidates) {
        let Open { row, at } = self.open[self.next];
        let (row, start, end) = (row as usize, self.starts[row as usize], self.ends[row as usize]);
        let matches = |known: &Interval| known.start <= start && known.end >= end;
        let (mut at, mut is_wanted) = (at as usize, demand.wants(row));
        while is_wanted && layer.rows[at].start <= start {
            if out.is_full() {
                self.open[self.next].at = at as u32;
                return;
            }
            let rest = &layer.rows[at..];
            let count = match rest {
                [first, ..] if demand.first_only || !matches(first) => usize::from(matches(first)),
                _ if layer.is_monotone => gallop(rest, matches),
                _ => rest.iter().take_while(|known| matches(known)).count(),
            };
            let position = (layer.first_position + at) as u32;
            out.push_range(row, position..position + count as u32);
            at += count.max(1);
            is_wanted = !demand.first_only || count == 0;
        }
        self.next += 1;
    }
}

/// The length of the prefix that passes, found in time logarithmic in that length.
fn gallop(rows: &[Interval], passes: impl Fn(&Interval) -> bool) -> usize {
    let mut bound = 2 * WINDOW;
    while rows.get(bound).is_some_and(&passes) {
        bound *= 2;
    }
    rows[..bound.min(rows.len())].partition_point(passes)
}

impl Cursor for IntervalCursor<'_> {
    fn fill(&mut self, demand: Demand, out: &mut Candidates) -> Result<bool> {
        while let [layer, later @ ..] = self.layers {
            if out.is_full() {
                return Ok(true);
            }
            if self.round == 0 {
                self.open_rows(layer, demand);
                self.round = 1;
            } else if self.next < self.open.len() && self.round == 1 && layer.is_monotone {
                // In a lookup table, one row matches and the next ends the scan.
                self.scan_windows::<2>(layer, demand.first_only, out);
            } else if self.next < self.open.len() && self.round <= ROUNDS {
                self.scan_windows::<WINDOW>(layer, demand.first_only, out);
            } else if self.next < self.open.len() {
                self.scan_alone(layer, demand, out);
            } else {
                self.open.truncate(self.kept);
                (self.next, self.kept, self.round) = (0, 0, self.round + 1);
                if self.open.is_empty() {
                    self.round = 0;
                    if self.tile_end == self.ends.len() {
                        (self.layers, self.tile_end) = (later, 0);
                    }
                }
            }
        }
        Ok(false)
    }
}
