//! Scans the layers for a batch of probe rows.
//!
//! All rows of a tile get one window before any gets a second. The loops have no branch
//! that depends on the data, so the cache misses of many rows overlap.

use datafusion::common::Result;

use super::layer::{Interval, Layer, WINDOW, interval, meets};
use crate::index::candidates::{Candidates, Cursor, Demand, PAIRS_PER_STEP};
use crate::native::{AHEAD, prefetch, vectorised};

/// After this many windows a row has so many matches that it is best scanned alone.
const ROUNDS: usize = 4;

/// So few probe rows find what they fetched still in the cache in their next round.
const TILE_ROWS: usize = 2048;

/// For each set of a window's rows, their places and their number.
static PLACES: ([[u32; WINDOW]; 1 << WINDOW], [usize; 1 << WINDOW]) = {
    let (mut places, mut counts, mut at) = ([[0; WINDOW]; 1 << WINDOW], [0; 1 << WINDOW], 0);
    while at < WINDOW << WINDOW {
        let (bits, place) = (at / WINDOW, at % WINDOW);
        places[bits][counts[bits]] = place as u32;
        counts[bits] += bits >> place & 1;
        at += 1;
    }
    (places, counts)
};

/// A probe row, and where in the layer its scan goes on.
#[derive(Clone, Copy, Default)]
struct Open {
    row: u32,
    at: u32,
}

pub(in crate::index) struct IntervalCursor<'a> {
    /// The layer being scanned and those after it.
    layers: &'a [Layer],
    /// For each probe row, the latest start and the earliest end that match, and that end alone.
    limits: Vec<Interval>,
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
        let limits = starts.iter().zip(&ends).map(|(&start, &end)| interval(start, end)).collect();
        Self { layers, limits, ends, tile_end: 0, open: vec![], next: 0, kept: 0, round: 0 }
    }

    fn open_rows(&mut self, layer: &Layer, demand: Demand) {
        let tile = self.tile_end..self.ends.len().min(self.tile_end + TILE_ROWS);
        self.tile_end = tile.end;
        let (floors, _) = layer.directory.floors(&self.ends[tile.clone()]);
        self.open
            .extend(floors.into_iter().zip(tile.start as u32..).map(|(at, row)| Open { row, at }));
        if demand.settled.get(tile).is_some_and(|settled| settled.contains(&true)) {
            self.open.retain(|open| demand.wants(open.row as usize));
        }
    }

    /// Gives the next rows one window each, as many as `out` has room for.
    #[inline(always)]
    fn scan_windows(&mut self, layer: &Layer, first_only: bool, out: &mut Candidates) {
        let (rows, first_position) = (layer.rows.as_slice(), layer.first_position as u32);
        let (limits, open) = (self.limits.as_slice(), self.open.as_mut_slice());
        let (enough, first, mut kept) =
            (if first_only { 1 } else { WINDOW + 1 }, self.next, self.kept);
        let end = open.len().min(first + (out.room() + PAIRS_PER_STEP) / WINDOW);
        out.append(
            #[inline(always)]
            |slots, _| {
                let mut found = 0;
                for next in first..end {
                    let Open { row, at } = open[next];
                    if let Some(later) = open.get(next + AHEAD) {
                        prefetch(rows, later.at as usize);
                        prefetch(rows, later.at as usize + WINDOW - 1);
                    }
                    let (Some(window), own) =
                        (rows[at as usize..].first_chunk::<WINDOW>(), &limits[row as usize])
                    else {
                        continue;
                    };
                    let matches = (0..WINDOW)
                        .fold(0, |bits, at| bits | usize::from(meets(&window[at], own)) << at);
                    slots.write_some(found, row, first_position + at, &PLACES.0[matches]);
                    found += PLACES.1[matches];
                    open[kept] = Open { row, at: at + WINDOW as u32 };
                    kept += usize::from(
                        (window[WINDOW - 1][0] <= own[0]) & (PLACES.1[matches] < enough),
                    );
                }
                found
            },
        );
        (self.next, self.kept) = (end, kept);
    }

    /// Goes on with the next row alone. Its consecutive matches become a range.
    fn scan_alone(&mut self, layer: &Layer, demand: Demand, out: &mut Candidates) {
        let Open { row, at } = self.open[self.next];
        let (row, own) = (row as usize, self.limits[row as usize]);
        let matches = |known: &Interval| meets(known, &own);
        let (mut at, mut is_wanted) = (at as usize, demand.wants(row));
        while is_wanted && layer.rows[at][0] <= own[0] {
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
            } else if self.next < self.open.len() && self.round <= ROUNDS {
                vectorised(
                    #[inline(always)]
                    || self.scan_windows(layer, demand.first_only, out),
                );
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
