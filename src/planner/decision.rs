//! Chooses a join's operator and side from its hints, the settings and the sizes of its inputs.

use std::sync::Arc;

use datafusion::common::{JoinSide, JoinType, Result};
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::joins::PartitionMode;

use super::Plan;
use super::node::JoinNode;
use super::size::{Size, size_of_plan};
use crate::condition::{Access, Condition, accesses};
use crate::exec::{Choice, Reason};
use crate::hint::Strategy;
use crate::options::{BroadcastJoinOptions, BroadcastMode, IndexMode};

const BOTH: [JoinSide; 2] = [JoinSide::Left, JoinSide::Right];
/// Holding the texts instead of the patterns means a pass over them for every probe batch.
const FLIPPED_TEXT_PENALTY: f64 = 20.0;
/// A semi, anti or mark join can stop at a row's first match only if that row is probing.
const HELD_RESULT_PENALTY: f64 = 2.0;

/// `None` leaves the join as DataFusion planned it.
pub(super) fn decide(
    join: JoinNode,
    options: &BroadcastJoinOptions,
    is_on_cluster: bool,
) -> Result<Option<Plan>> {
    let planner = Planner { join, options, is_on_cluster };
    let Some((strategy, sides)) = planner.join.hints.strongest() else {
        return match options.mode {
            BroadcastMode::Auto => planner.automatic(),
            BroadcastMode::Left => planner.broadcast(&[JoinSide::Left], Reason::Setting),
            BroadcastMode::Right => planner.broadcast(&[JoinSide::Right], Reason::Setting),
            BroadcastMode::Both => planner.broadcast(&BOTH, Reason::Setting),
            BroadcastMode::Off => planner.avoid_broadcast(&BOTH, Reason::DespiteSetting),
        };
    };
    match strategy {
        Strategy::Broadcast => {
            let sides = planner.join.as_spark_would(sides);
            planner.broadcast(&sides, Reason::Hint)
        }
        Strategy::NoBroadcast => planner.avoid_broadcast(&sides, Reason::DespiteHint),
        _ if !BOTH.into_iter().all(|side| planner.is_bounded(side)) => Ok(None),
        Strategy::Merge => planner.join.into_sort_merge().map(Some),
        Strategy::Replicate => planner.join.into_filtered_product().map(Some),
        Strategy::ShuffleHash => {
            let Some(build) = planner.cheapest(planner.candidates(&sides, None)?) else {
                return Ok(None);
            };
            planner.join.into_pinned_hash(build.side, PartitionMode::Partitioned).map(Some)
        }
    }
}

impl JoinNode {
    /// With both sides hinted, Spark broadcasts the one whose rows the join does not preserve.
    fn as_spark_would(&self, sides: Vec<JoinSide>) -> Vec<JoinSide> {
        match self.preserved_side() {
            Some(preserved) if sides.len() > 1 => vec![preserved.negate()],
            _ => sides,
        }
    }

    fn preserved_side(&self) -> Option<JoinSide> {
        use JoinType::*;
        match self.join_type {
            Left | LeftSemi | LeftAnti | LeftMark => Some(JoinSide::Left),
            Right | RightSemi | RightAnti | RightMark => Some(JoinSide::Right),
            Inner | Full => None,
        }
    }
}

/// A side that could be held, and the ways to index it.
struct Candidate {
    side: JoinSide,
    size: Option<Size>,
    accesses: Vec<Access>,
}

struct Planner<'a> {
    join: JoinNode,
    options: &'a BroadcastJoinOptions,
    is_on_cluster: bool,
}

impl Planner<'_> {
    fn automatic(self) -> Result<Option<Plan>> {
        // A bare cross join has nothing to index, and a bare equi-join has its hash table.
        if self.join.filter.is_none()
            && (self.join.join_type == JoinType::Inner || !self.join.keys.is_empty())
        {
            return Ok(None);
        }
        let (condition, keys) = (self.join.condition()?, self.join.keys.len());
        let mut candidates = self.candidates(&BOTH, Some(&condition))?;
        if keys > 0 {
            let threshold = self.options.auto_threshold as f64;
            let all_bounded = candidates.len() == BOTH.len();
            candidates.retain_mut(|candidate| {
                candidate.accesses.retain(|access| access.narrows(keys));
                // Of unknown size it is taken, since our operator can spill and a hash join cannot.
                let fits = candidate.size.map_or(threshold > 0.0, |size| size.bytes <= threshold);
                all_bounded && fits && !candidate.accesses.is_empty()
            });
        }
        let chosen = self.cheapest(candidates);
        chosen.map(|chosen| self.into_loop(condition, chosen, Reason::Auto)).transpose()
    }

    fn broadcast(self, sides: &[JoinSide], reason: Reason) -> Result<Option<Plan>> {
        let (condition, keys) = (self.join.condition()?, self.join.keys.len());
        let Some(mut chosen) = self.cheapest(self.candidates(sides, Some(&condition))?) else {
            log::warn!("a join's {} side is not broadcast, because it never ends", sides[0]);
            return self.automatic();
        };
        // A hash join cannot tell which of its held rows matched in another process.
        let is_preserved = self.join.join_type == JoinType::Full
            || self.join.preserved_side() == Some(chosen.side);
        if keys > 0 && !(self.is_on_cluster && is_preserved) {
            chosen.accesses.retain(|access| access.goes_beyond(keys));
            if chosen.accesses.is_empty() {
                return self.join.into_broadcast_hash(chosen.side, self.options.timeout).map(Some);
            }
        }
        self.into_loop(condition, chosen, reason).map(Some)
    }

    fn avoid_broadcast(self, sides: &[JoinSide], despite: Reason) -> Result<Option<Plan>> {
        if !self.join.keys.is_empty() {
            return Ok(Some(match self.join.is_sort_merge {
                true => self.join.into_sort_merge()?,
                false => Arc::new(self.join.into_hash(PartitionMode::Partitioned)?),
            }));
        }
        let condition = self.join.condition()?;
        let mut candidates = self.candidates(&BOTH, Some(&condition))?;
        if candidates.iter().any(|candidate| !sides.contains(&candidate.side)) {
            candidates.retain(|candidate| !sides.contains(&candidate.side));
        }
        let chosen = self.cheapest(candidates);
        chosen.map(|chosen| self.into_loop(condition, chosen, despite)).transpose()
    }

    fn into_loop(self, condition: Condition, chosen: Candidate, reason: Reason) -> Result<Plan> {
        let accesses = if self.options.index == IndexMode::None { vec![] } else { chosen.accesses };
        self.join.into_broadcast_loop(condition, Choice { side: chosen.side, reason }, accesses)
    }

    fn is_bounded(&self, side: JoinSide) -> bool {
        !self.join.input(side).boundedness().is_unbounded()
    }

    fn candidates(
        &self,
        sides: &[JoinSide],
        condition: Option<&Condition>,
    ) -> Result<Vec<Candidate>> {
        let candidate = |side| {
            let accesses = condition
                .map(|condition| accesses(condition, &condition.scope(side)))
                .transpose()?;
            Ok(Candidate {
                side,
                size: size_of_plan(self.join.input(side)),
                accesses: accesses.unwrap_or_default(),
            })
        };
        sides.iter().copied().filter(|&side| self.is_bounded(side)).map(candidate).collect()
    }

    /// A tie goes to the right side, as in Spark: that is where people write the lookup table.
    fn cheapest(&self, candidates: Vec<Candidate>) -> Option<Candidate> {
        let cost = |candidate: &Candidate| {
            let mut passes =
                candidate.accesses.first().into_iter().flat_map(|access| &access.passes);
            let is_flipped = passes.any(|pass| pass.spec.is_flipped());
            let holds_result = !self.join.join_type.is_outer()
                && self.join.preserved_side() == Some(candidate.side);
            candidate.size.unwrap_or(Size::UNKNOWN).cost()
                * if is_flipped { FLIPPED_TEXT_PENALTY } else { 1.0 }
                * if holds_result && !candidate.accesses.is_empty() {
                    HELD_RESULT_PENALTY
                } else {
                    1.0
                }
        };
        candidates.into_iter().rev().min_by(|one, other| cost(one).total_cmp(&cost(other)))
    }
}
