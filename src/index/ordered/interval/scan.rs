//! Scans the layers of an augmented interval list for a batch of probe rows.
//!
//! For each layer and each tile of probe rows, the rank index says where every row's scan begins.
//! The scans then advance in rounds: each row tests one window of eight intervals before any row
//! tests a second. A round has hardly a branch that depends on the data, so the cache misses of
//! many rows overlap. A scan ends at the first interval that starts too late. The few rows that are
//! still open after several rounds are finished one at a time.

use std::ops::Range;

use datafusion::common::Result;

use super::layer::{Layer, PackedEnds, Scale, WINDOW};
use crate::index::candidates::{Candidates, Cursor, Demand};
use crate::kernels::{FAR_AHEAD, lanes_where, prefetch_far, vectorised};
use crate::tuning::Threshold;

/// A row that is still open after this many windows probably has many matches, and is scanned
/// alone.
const ROUNDS: usize = 6;

/// A tile is small enough that what its rows fetched is still in the cache in their next round.
const TILE_ROWS: Threshold = Threshold::new(2048, 32);

/// For each mask that [`passing`] can return, the offsets of its rows within the window.
static PLACES: [[u32; WINDOW]; 1 << WINDOW] = {
    let (mut places, mut counts, mut at) = ([[0; WINDOW]; 1 << WINDOW], [0; 1 << WINDOW], 0);
    while at < WINDOW << WINDOW {
        let (bits, place) = (at / WINDOW, at % WINDOW);
        places[bits][counts[bits]] = place as u32;
        counts[bits] += bits >> (2 * place % WINDOW + 2 * place / WINDOW) & 1;
        at += 1;
    }
    places
};

/// Turns two bits for each row of a window (its start fails, its end fails) into one bit for each
/// row that passes both tests. From the lowest bit up, the rows are 0, 4, 1, 5, 2, 6, 3, 7.
#[inline(always)]
fn passing(failing: u16) -> u8 {
    let both = !(failing | failing >> 1) & 0x5555;
    (both | both >> (WINDOW - 1)) as u8
}

/// Two bits for each row of a window: `test` of its start and of its end against their limits.
#[inline(always)]
fn ends_where(
    window: &[PackedEnds; WINDOW],
    limits: PackedEnds,
    test: impl Fn(i32, i32) -> bool,
) -> u16 {
    let limits = [limits; WINDOW];
    let (own, limits) = (window.as_flattened(), limits.as_flattened());
    lanes_where(
        #[inline(always)]
        |lane| test(own[lane], limits[lane]),
    )
}

#[inline(always)]
fn fetch_window(rows: &[PackedEnds], at: u32) {
    prefetch_far(rows, at as usize);
    prefetch_far(rows, at as usize + WINDOW - 1);
}

/// A probe row, and where in the layer its scan goes on.
#[derive(Clone, Copy, Default)]
struct OpenScan {
    row: u32,
    at: u32,
}

#[derive(Default)]
pub(crate) struct IntervalCursor<'a> {
    /// The layer being scanned and those after it.
    layers: &'a [Layer],
    scale: Scale,
    /// For each probe row, the latest start and the earliest end that match. `upper` has their
    /// upper halves.
    starts: Vec<u64>,
    ends: Vec<u64>,
    upper: Vec<PackedEnds>,
    /// The first probe row after the current tile.
    tile_end: usize,
    /// The open scans. Those from `next` on are still due in this round, and those before `kept` go
    /// on to the next round.
    open: Vec<OpenScan>,
    next: usize,
    kept: usize,
    /// Zero if the next tile has yet to be opened.
    round: usize,
}

impl<'a> IntervalCursor<'a> {
    pub fn new(layers: &'a [Layer], scale: Scale, starts: Vec<u64>, ends: Vec<u64>) -> Self {
        let mut upper = vec![[0; 2]; starts.len()];
        vectorised(
            #[inline(always)]
            || {
                for ((upper, &start), &end) in upper.iter_mut().zip(&starts).zip(&ends) {
                    *upper = scale.limits(start, end)[0];
                }
            },
        );
        Self { layers, scale, starts, ends, upper, ..Self::default() }
    }

    fn open_rows(&mut self, layer: &Layer, demand: Demand) {
        let tile = self.tile_end..self.ends.len().min(self.tile_end + TILE_ROWS.get());
        self.tile_end = tile.end;
        let floors = layer.rank_index.floors(&self.ends[tile.clone()]);
        let (stride, end) = (layer.stride, (layer.upper.len() - WINDOW) as u32);
        let (first_row, floors) = (tile.start as u32, floors.into_iter().enumerate());
        self.open.extend(floors.map(|(nth, floor)| OpenScan {
            row: first_row + nth as u32,
            at: end.min(floor * stride),
        }));
        if demand.settled.get(tile).is_some_and(|settled| settled.contains(&true)) {
            self.open.retain(|open| demand.wants(open.row as usize));
        }
    }

    /// Tests one window for each open scan, until `out` is full. `IS_COARSE` says that the layer
    /// has lower halves, which decide where the upper ones tie.
    #[inline(always)]
    fn scan_windows<const IS_COARSE: bool>(
        &mut self,
        layer: &Layer,
        first_only: bool,
        out: &mut Candidates,
    ) {
        let (rows, first_position) = (layer.upper.as_slice(), layer.first_position as u32);
        let (lower_rows, scale, starts, ends) =
            (&layer.lower[..], self.scale, &self.starts[..], &self.ends[..]);
        let (limits, open) = (self.upper.as_slice(), self.open.as_mut_slice());
        let (enough, mut next, mut kept) =
            (if first_only { 1 } else { WINDOW + 1 }, self.next, self.kept);
        out.append(
            #[inline(always)]
            |slots, room| {
                let (mut found, mut has_tied) = (0, false);
                while found < room
                    && let Some(&OpenScan { row, at }) = open.get(next)
                {
                    if let Some(later) = open.get(next + FAR_AHEAD) {
                        fetch_window(rows, later.at);
                        if IS_COARSE && has_tied {
                            fetch_window(lower_rows, later.at);
                        }
                    }
                    next += 1;
                    let Some(window) = rows[at as usize..].first_chunk() else { continue };
                    let upper = limits[row as usize];
                    let mut failing = ends_where(window, upper, |own, limit| own > limit);
                    let ties = if IS_COARSE {
                        ends_where(window, upper, |own, limit| own == limit)
                    } else {
                        0
                    };
                    has_tied = ties != 0;
                    if has_tied && let Some(window) = lower_rows[at as usize..].first_chunk() {
                        let [_, lower] = scale.limits(starts[row as usize], ends[row as usize]);
                        failing |= ties & ends_where(window, lower, |own, limit| own > limit);
                    }
                    let matches = passing(failing);
                    slots.write_some(found, row, first_position + at, &PLACES[matches as usize]);
                    let count = matches.count_ones() as usize;
                    found += count;
                    open[kept] = OpenScan { row, at: at + WINDOW as u32 };
                    // The scan goes on if the window's last row starts early enough.
                    kept += usize::from((failing >> (2 * WINDOW - 2) & 1 == 0) & (count < enough));
                }
                found
            },
        );
        (self.next, self.kept) = (next, kept);
    }

    /// Continues the next open scan on its own, and emits consecutive matches as ranges.
    fn scan_alone(&mut self, layer: &Layer, demand: Demand, out: &mut Candidates) {
        let OpenScan { row, at } = self.open[self.next];
        let (row, mut at) = (row as usize, at as usize);
        let limits = self.scale.limits(self.starts[row], self.ends[row]);
        let matches = |at: usize| layer.test(at, &limits) == [true; 2];
        let mut is_wanted = demand.wants(row);
        while is_wanted && let [true, is_match] = layer.test(at, &limits) {
            if out.is_full() {
                self.open[self.next].at = at as u32;
                return;
            }
            let rest = at..layer.upper.len();
            let count = match is_match && !demand.first_only {
                false => usize::from(is_match),
                true if layer.is_monotone => gallop(rest, matches),
                true => rest.take_while(|&at| matches(at)).count(),
            };
            let position = (layer.first_position + at) as u32;
            out.push_range(row, position..position + count as u32);
            at += count.max(1);
            is_wanted = !demand.first_only || count == 0;
        }
        self.next += 1;
    }
}

/// The length of the prefix of `rows` that passes, by galloping (exponential) search.
fn gallop(rows: Range<usize>, passes: impl Fn(usize) -> bool) -> usize {
    let has = |count: usize| count <= rows.len() && passes(rows.start + count - 1);
    let (mut step, mut count) = (WINDOW, 0);
    while has(2 * step) {
        step *= 2;
    }
    while step > 0 {
        count += if has(count + step) { step } else { 0 };
        step /= 2;
    }
    count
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
                    || match layer.lower.is_empty() {
                        true => self.scan_windows::<false>(layer, demand.first_only, out),
                        false => self.scan_windows::<true>(layer, demand.first_only, out),
                    },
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
