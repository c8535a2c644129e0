//! Finds the one nearest build interval to each probe interval, with a single sorted search.
//!
//! It serves the key `greatest(b.start - a.end, a.start - b.end, 0)` on integers, with any
//! constants or none in place of the 0. An interval inside another is never the nearer of the two,
//! so it is dropped. The rest, the *skyline*, ascend in both start and end. Interval `i` is at
//! least as near as interval `i + 1` while `a.start + a.end <= end[i] + start[i + 1]`, so these
//! borders divide the sums into one range for each interval (a Voronoi diagram in one dimension).
//!
//! ```text
//! build      [0, 10]  [2, 5]  [20, 30]
//! skyline    [0, 10]          [20, 30]     the border is 10 + 20 = 30
//! probe      [12, 14] has the sum 26, so [0, 10] is nearest
//! ```

use datafusion::common::Result;

use crate::index::cursors::{NO_POSITION, OneMatchCursor};
use crate::index::ordered::key_encoder::Codes;
use crate::index::ordered::sorted::sort_rows;
use crate::index::ordered::voronoi::Voronoi1d;
use crate::intervals::{InputColumn, Operand, Program, Step};
use crate::kernels::{PerRole, Role, Sorted, Workers, vec_bytes};

/// For each side, the numbers of the program inputs that are its start and its end.
pub(crate) type IntervalEnds = PerRole<[usize; 2]>;

pub(crate) struct IntervalSkyline {
    ends: IntervalEnds,
    /// Bounds on `start + end` of the build rows. Sums are stored as offsets from the lower bound.
    sums: [i64; 2],
    voronoi: Voronoi1d,
    /// The position (the place in the index's row order) of each interval of the skyline.
    positions: Vec<u32>,
}

struct SkylineInterval {
    start: i64,
    end: i64,
    position: u32,
    group: u32,
    /// The sort key, which combines the equality group and `start + end`.
    word: u64,
}

/// Recognises a result that is the greatest of one `build - probe`, one `probe - build` and any
/// constants, and returns the inputs of those differences.
pub(crate) fn ends_in(program: &Program) -> Option<IntervalEnds> {
    let (mut after, mut before) = (vec![], vec![]);
    let mut pending = vec![Operand::Result(program.steps.len() - 1)];
    while let Some(place) = pending.pop().filter(|_| after.len() + before.len() <= 2) {
        let step = match place {
            Operand::Result(step) => &program.steps[step],
            Operand::Constant(_) => continue,
            Operand::Input(..) => return None,
        };
        match *step {
            Step::Greatest(one, other) if one != other => pending.extend([one, other]),
            Step::Wrap(value, ..) | Step::Widen(value, 0.0, 0.0) => pending.push(value),
            Step::Subtract(
                Operand::Input(Role::Build, build),
                Operand::Input(Role::Probe, own),
            ) => after.push((build, own)),
            Step::Subtract(
                Operand::Input(Role::Probe, own),
                Operand::Input(Role::Build, build),
            ) => before.push((build, own)),
            _ => return None,
        }
    }
    let (&[after], &[before]) = (&after[..], &before[..]) else { return None };
    Some(PerRole { build: [after.0, before.0], probe: [before.1, after.1] })
}

impl IntervalSkyline {
    /// `values` is indexed by batch and then by input, and `order` has the row at each position.
    /// Returns `None` unless all ends are small integers, and a group and a sum fit in 64 bits.
    pub fn build(
        ends: IntervalEnds,
        values: &[Vec<InputColumn>],
        groups: &[u32],
        order: &[u32],
        workers: &Workers,
    ) -> Result<Option<Self>> {
        let chunks = |input: usize| values.iter().map(move |of_batch| &of_batch[input]);
        if !ends.build.into_iter().flat_map(chunks).all(InputColumn::are_small_integers) {
            return Ok(None);
        }
        let [starts, stops] = ends.build.map(|input| {
            let all = chunks(input).map(|one| &one.numbers[..]).collect::<Vec<_>>().concat();
            Vec::from_iter(order.iter().map(|&row| all[row as usize] as i64))
        });
        let groups = Vec::from_iter(order.iter().map(|&row| groups[row as usize]));
        let sum_of = |pick: fn(i64, i64) -> i64| {
            [&starts, &stops].map(|all| all.iter().copied().reduce(pick).unwrap_or(0)).iter().sum()
        };
        let sums: [i64; 2] = [sum_of(i64::min), sum_of(i64::max) + 1];
        let top = (sums[1] - sums[0]) as u64;
        if groups.last().is_none_or(|&last| (top + 1).checked_mul(u64::from(last) + 1).is_none()) {
            return Ok(None);
        }
        let values =
            starts.iter().zip(&stops).map(|(start, end)| (start + end - sums[0]) as u64).collect();
        let Sorted { rows: sorted, words, .. } =
            sort_rows(&Codes { values, top }, &groups, |_, _| (), workers)?;

        let covers = |one: &SkylineInterval, other: &SkylineInterval| {
            one.group == other.group && one.start <= other.start && one.end >= other.end
        };
        let mut skyline: Vec<SkylineInterval> = vec![];
        for (position, word) in sorted.into_iter().zip(words) {
            let at = position as usize;
            let new = SkylineInterval {
                start: starts[at],
                end: stops[at],
                position,
                group: groups[at],
                word,
            };
            while skyline.pop_if(|last| covers(&new, last)).is_some() {}
            if !skyline.last().is_some_and(|last| covers(last, &new)) {
                skyline.push(new);
            }
        }
        let border =
            |at: usize, first| first + (skyline[at].end + skyline[at + 1].start - sums[0]) as u64;
        let (words, positions): (Vec<_>, _) =
            skyline.iter().map(|one| (one.word, one.position)).unzip();
        let voronoi = Voronoi1d::new(&words, top, border, workers)?;
        Ok(Some(Self { ends, sums, voronoi, positions }))
    }

    /// Finds the nearest interval for each probe row whose group has any. Returns `None` unless the
    /// probe's ends are small integers. The caller must have checked that no difference wraps.
    pub fn nearest(&self, values: &[InputColumn], groups: &[u32]) -> Option<OneMatchCursor> {
        let (own, [least, greatest]) = (self.ends.probe.map(|input| &values[input]), self.sums);
        if !own.into_iter().all(InputColumn::are_small_integers) {
            return None;
        }
        let sums =
            own[0].numbers.iter().zip(&own[1].numbers).map(|(start, end)| (start + end) as i64);
        let codes = sums.map(|sum| (sum.max(least).min(greatest) - least) as u64).collect();
        let mut found = self.voronoi.positions(groups, codes);
        for nearest in &mut found {
            *nearest = self.positions.get(*nearest as usize).copied().unwrap_or(NO_POSITION);
        }
        Some(OneMatchCursor::new(found))
    }

    pub fn bytes(&self) -> usize {
        self.voronoi.bytes() + vec_bytes(&self.positions)
    }
}
