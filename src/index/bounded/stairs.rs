//! The one nearest interval, by a single search.
//!
//! An interval inside another is never the nearer of the two. The rest rise in both ends, so the
//! gap falls and then rises again, and is least where their middles pass that of the probe.

use std::hint::select_unpredictable;
use std::ops::Range;

use datafusion::common::Result;

use super::inputs::Values;
use super::program::{Place, Program, Step};
use super::spans::{greater, lesser};
use crate::index::directory::SortedWords;
use crate::index::ordered::dealing;
use crate::index::ranges::Ranges;
use crate::index::role::{PerRole, Role};
use crate::index::search::{NO_GROUP, vec_bytes};
use crate::native::{AHEAD, prefetch};
use crate::workers::Workers;

/// The inputs of each side that are its start and its end.
pub(super) type Ends = PerRole<[usize; 2]>;

#[derive(Clone, Copy)]
struct Stair {
    start: f64,
    end: f64,
    position: u32,
    group: u32,
}

const NO_STAIR: Stair = Stair { start: 0.0, end: 0.0, position: 0, group: NO_GROUP };

pub(super) struct Stairs {
    ends: Ends,
    /// By group and middle, between two that are none.
    stairs: Vec<Stair>,
    middles: SortedWords,
    scale: Scale,
}

/// Puts a group and the sum of two ends in one word.
#[derive(Clone, Copy)]
struct Scale {
    least: f64,
    width: u64,
}

impl Scale {
    #[inline(always)]
    fn word(self, group: u32, sum: f64) -> u64 {
        let offset = ((sum - self.least) as i64).clamp(0, self.width as i64 - 1);
        u64::from(group).wrapping_mul(self.width).wrapping_add(offset as u64)
    }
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
        let [starts, stops] = ends
            .broadcast
            .map(|input| chunks(input).map(|one| &one.numbers[..]).collect::<Vec<_>>().concat());
        let sums = starts.iter().zip(&stops).map(|(start, end)| start + end);
        let least = sums.clone().fold(0.0, lesser);
        let scale = Scale { least, width: (sums.fold(0.0, greater) - least) as u64 + 2 };
        let last_group = groups.iter().filter(|&&group| group != NO_GROUP).max();
        if last_group.is_none_or(|&last| scale.width.checked_mul(u64::from(last) + 1).is_none()) {
            return Ok(None);
        }
        let at_position = |(&row, position): (&u32, u32)| {
            let row = row as usize;
            Stair { start: starts[row], end: stops[row], position, group: groups[row] }
        };
        let all = Vec::from_iter(order.iter().zip(0..).map(at_position));
        let word = |one: &Stair| scale.word(one.group, one.start + one.end);
        let entries = |piece: Range<usize>| all[piece].iter().map(|one| (word(one), one.position));
        let (sorted, _) = dealing::sorted(all.len(), entries, workers)?;

        let mut stairs = Vec::with_capacity(all.len() + 2);
        stairs.push(NO_STAIR);
        for new in sorted.into_iter().map(|position| all[position as usize]) {
            let covers = |one: &Stair, other: &Stair| {
                one.group == other.group && one.start <= other.start && one.end >= other.end
            };
            while stairs.pop_if(|last| covers(&new, last)).is_some() {}
            if !stairs.last().is_some_and(|last| covers(last, &new)) {
                stairs.push(new);
            }
        }
        let middles = SortedWords::new(stairs[1..].iter().map(word).collect());
        stairs.push(NO_STAIR);
        stairs.shrink_to_fit();
        Ok(Some(Self { ends, stairs, middles, scale }))
    }

    /// One position for each row whose group has any. No difference may wrap.
    pub fn nearest(&self, values: &[Values], groups: &[u32]) -> Option<Ranges> {
        let own = self.ends.probe.map(|input| &values[input]);
        if !own.into_iter().all(Values::are_small_integers) {
            return None;
        }
        let rows = || groups.iter().zip(&own[0].numbers).zip(&own[1].numbers);
        let words = Vec::from_iter(
            rows().map(|((&group, start), end)| self.scale.word(group, start + end)),
        );
        let ranks = self.middles.ranks(&words);
        let found = rows().zip(&ranks).enumerate().map(|(row, (((&group, start), end), &rank))| {
            let later = ranks.get(row + AHEAD).map_or(0, |&later| later as usize);
            prefetch(&self.stairs, later);
            prefetch(&self.stairs, later + 2);
            let (before, after) = (&self.stairs[rank as usize], &self.stairs[rank as usize + 1]);
            let gap = |one: &Stair| {
                select_unpredictable(
                    one.group == group,
                    greater(one.start - end, start - one.end),
                    f64::MAX,
                )
            };
            let nearer = select_unpredictable(gap(before) < gap(after), before, after);
            nearer.position
                ..nearer.position + u32::from((nearer.group == group) & (group != NO_GROUP))
        });
        Some(Ranges::new(found.collect(), groups.len()))
    }

    pub fn bytes(&self) -> usize {
        vec_bytes(&self.stairs) + self.middles.bytes()
    }
}
