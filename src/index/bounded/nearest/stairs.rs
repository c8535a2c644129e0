//! The one nearest interval, by a single search.
//!
//! An interval inside another is never the nearer of the two. The rest rise in both ends, and one is
//! nearer than the next until the probe's two ends add up to its end plus the start of that next.

use datafusion::common::Result;

use crate::index::bounded::inputs::Values;
use crate::index::bounded::program::{Place, Program, Step};
use crate::index::ordered::borders::Borders;
use crate::index::ordered::codes::Codes;
use crate::index::ordered::dealing::Sorted;
use crate::index::ordered::sorted::sort_rows;
use crate::index::ranges::{NO_POSITION, Singles};
use crate::index::role::{PerRole, Role};
use crate::index::search::vec_bytes;
use crate::workers::Workers;

/// The inputs of each side that are its start and its end.
pub(super) type Ends = PerRole<[usize; 2]>;

pub(super) struct Stairs {
    ends: Ends,
    /// The least and the greatest sum of a start and an end. A sum's code counts from the first.
    sums: [i64; 2],
    borders: Borders,
    positions: Vec<u32>,
}

struct Stair {
    start: i64,
    end: i64,
    position: u32,
    group: u32,
    word: u64,
}

/// `None` unless the result is the greatest of `held - probe`, `probe - held` and any constants.
pub(super) fn ends_in(program: &Program) -> Option<Ends> {
    let (mut after, mut before) = (vec![], vec![]);
    let mut pending = vec![Place::Result(program.steps.len() - 1)];
    while let Some(place) = pending.pop().filter(|_| after.len() + before.len() <= 2) {
        let step = match place {
            Place::Result(step) => &program.steps[step],
            Place::Constant(_) => continue,
            Place::Input(..) => return None,
        };
        match *step {
            Step::Greatest(one, other) if one != other => pending.extend([one, other]),
            Step::Wrap(value, ..) | Step::Widen(value, 0.0, 0.0) => pending.push(value),
            Step::Subtract(Place::Input(Role::Broadcast, held), Place::Input(Role::Probe, own)) => {
                after.push((held, own))
            }
            Step::Subtract(Place::Input(Role::Probe, own), Place::Input(Role::Broadcast, held)) => {
                before.push((held, own))
            }
            _ => return None,
        }
    }
    let (&[after], &[before]) = (&after[..], &before[..]) else { return None };
    Some(PerRole { broadcast: [after.0, before.0], probe: [before.1, after.1] })
}

impl Stairs {
    /// `values` are by batch and input, and `order` has the row at each position.
    pub fn build(
        ends: Ends,
        values: &[Vec<Values>],
        groups: &[u32],
        order: &[u32],
        workers: &Workers,
    ) -> Result<Option<Self>> {
        let chunks = |input: usize| values.iter().map(move |of_batch| &of_batch[input]);
        if !ends.broadcast.into_iter().flat_map(chunks).all(Values::are_small_integers) {
            return Ok(None);
        }
        let [starts, stops] = ends.broadcast.map(|input| {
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

        let covers = |one: &Stair, other: &Stair| {
            one.group == other.group && one.start <= other.start && one.end >= other.end
        };
        let mut stairs: Vec<Stair> = vec![];
        for (position, word) in sorted.into_iter().zip(words) {
            let at = position as usize;
            let new =
                Stair { start: starts[at], end: stops[at], position, group: groups[at], word };
            while stairs.pop_if(|last| covers(&new, last)).is_some() {}
            if !stairs.last().is_some_and(|last| covers(last, &new)) {
                stairs.push(new);
            }
        }
        let border =
            |at: usize, first| first + (stairs[at].end + stairs[at + 1].start - sums[0]) as u64;
        let (words, positions): (Vec<_>, _) =
            stairs.iter().map(|one| (one.word, one.position)).unzip();
        Ok(Some(Self {
            ends,
            sums,
            borders: Borders::new(&words, top, border, workers)?,
            positions,
        }))
    }

    /// One position for each row whose group has any. No difference may wrap.
    pub fn nearest(&self, values: &[Values], groups: &[u32]) -> Option<Singles> {
        let (own, [least, greatest]) = (self.ends.probe.map(|input| &values[input]), self.sums);
        if !own.into_iter().all(Values::are_small_integers) {
            return None;
        }
        let sums =
            own[0].numbers.iter().zip(&own[1].numbers).map(|(start, end)| (start + end) as i64);
        let codes = sums.map(|sum| (sum.max(least).min(greatest) - least) as u64).collect();
        let mut found = self.borders.positions(groups, codes);
        for stair in &mut found {
            *stair = self.positions.get(*stair as usize).copied().unwrap_or(NO_POSITION);
        }
        Some(Singles::new(found))
    }

    pub fn bytes(&self) -> usize {
        self.borders.bytes() + vec_bytes(&self.positions)
    }
}
