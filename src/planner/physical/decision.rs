//! Chooses a join's operator and build side. A hint decides first, then `broadcast_join.mode`.
//!
//! ```text
//! join without keys, but with a filter      ──►  our operator
//! hash join that an index narrows further   ──►  our operator, if the sizes suit
//! bare equi-join, or bare cross join        ──►  unchanged
//! broadcast hint on a bare equi-join        ──►  HashJoinExec, pinned, if it fits in memory
//! hint for another strategy                 ──►  DataFusion's operator for it, if that is safe
//! ```
//!
//! The side of least cost is the build side. The cost is its estimated size times penalties, which
//! say how much worse the join runs that way round. Where the sizes are not exact, the operator
//! also gets the swapped join, and the data decides at run time.
//!
//! Under a top k, the *ranked* side is the one whose rows each keep their k best matches.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::{JoinSide, JoinType, Result, plan_err};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::joins::PartitionMode;

use super::Plan;
use super::above::Above;
use super::node::JoinNode;
use super::size::{UNKNOWN, size_of_plan};
use crate::condition::{AccessPath, Condition, IndexGoal, IndexScan, access_paths};
use crate::exec::{
    BroadcastNestedLoopJoinExec, Choice, InputSize, Join, PlanEstimates, Ranking, Reason,
    Reduction, TopK, may_overflow,
};
use crate::hint::Strategy;
use crate::kernels::{PerRole, Role};
use crate::options::{BroadcastJoinOptions, BroadcastMode, IndexMode};
use crate::partition::axes;
use crate::planner::logical::ranked::SUBQUERY_VALUE;
use crate::planner::notes::Notes;
use crate::tuning::Threshold;

const BOTH: [JoinSide; 2] = [JoinSide::Left, JoinSide::Right];
/// With the patterns on the probe side, every probe batch costs a pass over the build side's texts.
const FLIPPED_TEXT_PENALTY: f64 = 20.0;
/// For a side with no selective index, where the other has one. Wildcards and masks, for example,
/// can be indexed on one side only.
const POOR_INDEX_PENALTY: f64 = 50.0;
/// For a build side with which the join must visit every match, where the other side avoids that.
const ALL_PAIRS_PENALTY: Threshold = Threshold::new(2000, 4);
/// The same for a join with equality keys, which has fewer pairs to visit.
const KEYED_PAIRS_PENALTY: f64 = 32.0;
/// Comparing up to this many ranked rows with the whole other side is cheaper than indexing it.
const FEW_RANKED_ROWS: f64 = 256.0;
/// The same limit where the index knows the order. It finds a top k at once, and so repays sooner.
const FEW_ROWS_BESIDE_ORDERED_INDEX: f64 = 12.0;
/// The greatest k for a ranked build side, whose top k are merged after every probe batch.
const FEW_RANKS: usize = 64;
/// A semi, anti or mark join can stop at a row's first match only if that row is probing.
const BUILD_RESULT_PENALTY: f64 = 2.0;
/// On a cluster, a build side that costs more than this is partitioned, unless the probe side has
/// over `SHUFFLE_RATIO` times its rows.
const BROADCAST_BYTES: f64 = (128 << 20) as f64;
const SHUFFLE_RATIO: f64 = 8.0;
/// Up to this many pairs, a hash join is fast enough without an index.
const FEW_PAIRS: f64 = 1e5;
/// The share of the memory pool that may be planned for an operator that cannot spill.
const SAFE_SHARE: f64 = 0.5;

/// A possible build side, and the ways to index it.
struct Candidate {
    side: JoinSide,
    access_paths: Vec<AccessPath>,
    size: InputSize,
    reduction: Option<Reduction>,
}

pub(super) struct Planner<'a> {
    pub join: JoinNode,
    pub above: Above,
    pub reduction: Option<Reduction>,
    pub options: &'a BroadcastJoinOptions,
    pub config: &'a ConfigOptions,
    pub is_on_cluster: bool,
}

impl Planner<'_> {
    /// `None` leaves the join as DataFusion planned it.
    pub fn decide(self) -> Result<Option<Plan>> {
        let Some((strategy, sides)) = self.join.hints.strongest() else {
            return match self.options.mode {
                BroadcastMode::Auto => self.automatic(),
                BroadcastMode::Left => self.broadcast(&[JoinSide::Left], Reason::Setting),
                BroadcastMode::Right => self.broadcast(&[JoinSide::Right], Reason::Setting),
                BroadcastMode::Both => self.broadcast(&BOTH, Reason::Setting),
                BroadcastMode::Off => self.avoid_broadcast(&BOTH, Reason::DespiteSetting),
            };
        };
        if let Some(reason) = self.obstacle(strategy, &sides) {
            log::warn!("hint {strategy} is ignored: {reason}");
            return self.automatic();
        }
        match strategy {
            Strategy::Broadcast => {
                let sides = self.join.as_spark_would(sides);
                self.broadcast(&sides, Reason::Hint)
            }
            Strategy::NoBroadcast => self.avoid_broadcast(&sides, Reason::DespiteHint),
            Strategy::Merge => self.join.into_sort_merge().map(Some),
            Strategy::Replicate => self.join.into_filtered_product().map(Some),
            Strategy::ShuffleHash => {
                let Some(build) = self.candidates(&sides, None)?.pop() else { return Ok(None) };
                self.join.into_pinned_hash(build.side, PartitionMode::Partitioned).map(Some)
            }
        }
    }

    /// Plans a join that keeps the top k matches of each ranked row. As a rule, the ranked side
    /// probes.
    pub fn decide_top_k(self, top_k: &TopK) -> Result<Option<Plan>> {
        let (condition, build) = (self.condition()?, top_k.of.negate());
        let hint = self.join.hints.strongest();
        let reason = match (&hint, self.options.mode) {
            (Some((Strategy::Broadcast, sides)), _) if sides.contains(&build) => Reason::Hint,
            (Some((Strategy::NoBroadcast, sides)), _) if !sides.contains(&build) => Reason::Auto,
            (Some((strategy, _)), _) => {
                log::warn!(
                    "hint {strategy} is ignored: to find each row's best partners, the join holds the partners"
                );
                Reason::Auto
            }
            (None, BroadcastMode::Left) if build == JoinSide::Left => Reason::Setting,
            (None, BroadcastMode::Right) if build == JoinSide::Right => Reason::Setting,
            _ => Reason::Auto,
        };
        let mut candidates = self.candidates(&[build], Some(&condition))?;
        if candidates.is_empty() || !(top_k.is_final || self.is_bounded()) {
            return Ok(None);
        }
        if reason == Reason::Auto && self.is_bounded() {
            self.add_ranked_side(top_k, &condition, &mut candidates)?;
        }
        self.into_operator(condition, candidates, reason).map(Some)
    }

    /// Adds the ranked side as a second possible build side. The cheaper of the two comes last.
    fn add_ranked_side(
        &self,
        top_k: &TopK,
        condition: &Condition,
        candidates: &mut Vec<Candidate>,
    ) -> Result<()> {
        let mut ranked = match self.candidates(&[top_k.of], Some(condition))?.pop() {
            Some(ranked) if !top_k.is_final || ranked.reduction.is_some() => ranked,
            _ => return Ok(()),
        };
        let for_pairs =
            || access_paths(condition, &condition.scope(top_k.of.negate()), &IndexGoal::Pairs);
        let most_rows = self.most_ranked_rows(top_k, condition, &candidates[0]);
        if !top_k.is_final && !self.join.keys.is_empty() {
            // A hash join would produce every pair too, so this side may do without the reduction.
            ranked.reduction = None;
            if candidates[0].size.bytes <= self.options.auto_threshold as f64 {
                ranked.size.penalty *= KEYED_PAIRS_PENALTY;
            }
        } else if !top_k.is_final
            && is_selective(&ranked.access_paths)
            && !is_selective(&for_pairs()?)
        {
            ranked.reduction = None;
            candidates[0].size.penalty *= POOR_INDEX_PENALTY;
        } else if ranked.size.is_exact && ranked.size.rows > most_rows {
            return Ok(());
        } else {
            ranked.size.most_rows = most_rows;
            ranked.size.penalty *= ALL_PAIRS_PENALTY.get() as f64;
        }
        // Only the data can show that a side of unknown size is within its limit.
        let is_sure = ranked.size.is_exact || ranked.size.most_rows.is_infinite();
        let is_cheaper = is_sure && ranked.size.cost() < candidates[0].size.cost();
        candidates.insert(usize::from(is_cheaper), ranked);
        Ok(())
    }

    /// The most rows that the ranked side may have as the build side.
    fn most_ranked_rows(&self, top_k: &TopK, condition: &Condition, matches: &Candidate) -> f64 {
        // DataFusion's nested loop is quick at an extreme of one side's columns, where it can run
        // the query at all. To keep up with it, the higher limit applies then.
        let scope = condition.scope(matches.side);
        let has_rival =
            !top_k.is_final && top_k.order.iter().all(|key| scope.is_of(Role::Build, &key.expr));
        let repays_soon = |index_scan: &IndexScan| index_scan.spec.knows_order() && !has_rival;
        let for_speed = match best_scans(&matches.access_paths).iter().any(repays_soon) {
            true => FEW_ROWS_BESIDE_ORDERED_INDEX,
            false => FEW_RANKED_ROWS,
        };
        // The kept pairs cannot spill, and text or a list may be of any size.
        let is_narrow = |side: JoinSide| {
            self.join.input(side).schema().fields().iter().all(|own| own.data_type().is_primitive())
        };
        match BOTH.into_iter().all(is_narrow) {
            true => for_speed,
            false => for_speed.min(FEW_RANKED_ROWS / top_k.count as f64),
        }
    }

    /// The reduction that the join can apply with this build side.
    fn reduction_with(&self, build: JoinSide) -> Option<&Reduction> {
        self.reduction.as_ref().filter(|reduction| match reduction {
            Reduction::TopK(top_k) if top_k.of == build => {
                !BOTH.into_iter().any(|side| may_overflow(&self.join.input(side).schema()))
                    && !self.is_on_cluster
                    && top_k.ranking == Ranking::RowNumber
                    && top_k.count <= FEW_RANKS
            }
            _ => true,
        })
    }

    /// Why DataFusion's operator for this hint could give other rows or fail, if it could.
    fn obstacle(&self, strategy: Strategy, sides: &[JoinSide]) -> Option<String> {
        let execution = &self.config.execution;
        let fits = match strategy {
            Strategy::Broadcast | Strategy::NoBroadcast => return None,
            _ if !self.is_bounded() => return Some("an input never ends".into()),
            Strategy::Merge => {
                if let Some(data_type) = self.join.unmergeable_key() {
                    return Some(format!(
                        "the sort-merge join cannot compare keys of type {data_type}"
                    ));
                }
                let for_sorts =
                    execution.target_partitions * execution.sort_spill_reservation_bytes;
                BOTH.iter().all(|&side| self.surely_fits(side, 2 * for_sorts))
            }
            Strategy::ShuffleHash => sides.iter().any(|&side| self.surely_fits(side, 0)),
            Strategy::Replicate => self.surely_fits(JoinSide::Left, 0),
        };
        (!fits).then(|| "its operator might not fit in the memory limit".into())
    }

    /// Whether the pool has no limit, or this side is estimated to fit well within it.
    fn surely_fits(&self, side: JoinSide, extra_bytes: usize) -> bool {
        Notes::of(self.config).pool_limit.is_none_or(|limit| {
            let size = size_of_plan(self.join.input(side));
            size.is_some_and(|size| size.cost() + extra_bytes as f64 <= SAFE_SHARE * limit as f64)
        })
    }

    fn automatic(self) -> Result<Option<Plan>> {
        // A bare cross join has nothing to index, and a bare equi-join has its hash table.
        let keys = self.join.keys.len();
        let is_product = self.join.join_type == JoinType::Inner && self.is_bounded();
        // A join on a subquery's value is of our own making, and so need not stay DataFusion's.
        let is_value = |key: &PhysicalExprRef| {
            key.downcast_ref::<Column>().is_some_and(|own| own.name().starts_with(SUBQUERY_VALUE))
        };
        let is_own = !self.is_on_cluster
            && self.join.keys.iter().any(|(left, right)| is_value(left) || is_value(right));
        if self.join.filter.is_none() && (is_product || keys > 0) && !is_own {
            return Ok(None);
        }
        let condition = self.condition()?;
        let mut candidates = self.candidates(&BOTH, Some(&condition))?;
        if keys > 0 {
            candidates.iter_mut().for_each(|one| {
                AccessPath::retain(&mut one.access_paths, keys, |access_path| {
                    access_path.narrows(keys) || is_own && access_path.is_one_scan_on(keys)
                })
            });
            let threshold = self.options.auto_threshold as f64;
            // A side of unknown size is accepted, since our operator can spill and a hash join
            // cannot.
            let fits = |one: &Candidate| {
                size_of_plan(self.join.input(one.side))
                    .map_or(threshold > 0.0, |size| size.bytes <= threshold)
            };
            candidates.retain(|one| !one.access_paths.is_empty());
            // A large side is accepted too if a hash join might run out of memory, or if a cluster
            // would partition it anyway.
            let needs_ours = |one: &Candidate| {
                threshold > 0.0 && (!self.surely_fits(one.side, 0) || self.outgrows(one.side))
            };
            if !self.is_bounded()
                || !candidates.iter().any(|one| fits(one) || needs_ours(one))
                || self.would_spare_a_sort(&candidates)
            {
                return Ok(None);
            }
        }
        self.into_operator(condition, candidates, Reason::Auto).map(Some)
    }

    /// Whether a hash join would make the sort above needless. It keeps the order of its probe
    /// side, and our operator does not.
    fn would_spare_a_sort(&self, candidates: &[Candidate]) -> bool {
        let first_column = || {
            let order = self.join.input(candidates.last()?.side.negate()).output_ordering()?;
            order.first().expr.downcast_ref::<Column>().map(Column::name)
        };
        self.above.sorted_by.as_deref().is_some_and(|sorted| first_column() == Some(sorted))
    }

    fn broadcast(self, sides: &[JoinSide], reason: Reason) -> Result<Option<Plan>> {
        let (condition, keys) = (self.condition()?, self.join.keys.len());
        let Some(mut chosen) = self.candidates(sides, Some(&condition))?.pop() else {
            log::warn!("a join's {} side is not broadcast, because an input never ends", sides[0]);
            return self.automatic();
        };
        // A hash join cannot tell which of its build rows matched in another process.
        let is_preserved = self.join.preserves(chosen.side);
        if keys > 0 && !(self.is_on_cluster && is_preserved) && self.surely_fits(chosen.side, 0) {
            AccessPath::retain(&mut chosen.access_paths, keys, |access_path| {
                access_path.goes_beyond(keys)
            });
            if chosen.access_paths.is_empty() {
                return self.join.into_broadcast_hash(chosen.side, self.options.timeout).map(Some);
            }
        }
        self.into_operator(condition, vec![chosen], reason).map(Some)
    }

    /// Plans a join that should not broadcast `sides`. It is partitioned if it can be.
    fn avoid_broadcast(self, sides: &[JoinSide], despite: Reason) -> Result<Option<Plan>> {
        let (condition, keys) = (self.condition()?, self.join.keys.len());
        let mut candidates = self.candidates(&BOTH, Some(&condition))?;
        if keys > 0 {
            candidates
                .retain(|one| one.access_paths.iter().any(|access_path| access_path.narrows(keys)));
            let rows =
                |side| size_of_plan(self.join.input(side)).map_or(f64::INFINITY, |size| size.rows);
            let is_tiny = rows(JoinSide::Left) * rows(JoinSide::Right) <= FEW_PAIRS;
            if self.join.is_sort_merge {
                return self.join.into_sort_merge().map(Some);
            } else if candidates.is_empty()
                || is_tiny
                || !self.is_bounded()
                || self.options.index == IndexMode::None
            {
                return Ok(Some(Arc::new(self.join.into_hash(PartitionMode::Partitioned)?)));
            }
        }
        if candidates.iter().any(|candidate| !sides.contains(&candidate.side)) {
            candidates.retain(|candidate| !sides.contains(&candidate.side));
        }
        self.into_operator(condition, candidates, despite).map(Some)
    }

    /// Makes our operator, with the last candidate as its build side. A second candidate is kept
    /// for run time, unless the sizes settle the choice or the join runs on a cluster.
    fn into_operator(
        self,
        condition: Condition,
        mut candidates: Vec<Candidate>,
        reason: Reason,
    ) -> Result<Plan> {
        let Some(chosen) = candidates.pop() else {
            return plan_err!(
                "a join without equality keys cannot run on this input that never ends, \
                 because it would have to read all of it before giving a row"
            );
        };
        let names =
            Notes::of(self.config).names(&self.join.left.schema(), &self.join.right.schema());
        let condition = condition.with_names(names);
        let (side, size) = (chosen.side, chosen.size);
        let swapped = candidates.pop();
        debug_assert!(swapped.as_ref().is_none_or(|other| other.side == side.negate()));
        let other_size =
            swapped.as_ref().map_or_else(|| self.size(side.negate()), |swapped| swapped.size);
        // Which side suits an aggregation depends on how many matches the rows have.
        let may_merge = matches!(self.reduction, Some(Reduction::Aggregation(_)))
            && [&chosen]
                .into_iter()
                .chain(&swapped)
                .any(|one| one.access_paths.iter().any(|path| path.reduction_cost().is_some()));
        let is_open = !self.is_on_cluster && (may_merge || !(size.is_exact && other_size.is_exact));
        let join = |build: Candidate| -> Result<Arc<Join>> {
            let side = build.side;
            let access_paths =
                if self.options.index == IndexMode::None { vec![] } else { build.access_paths };
            let mut join = self.join.with_build_side(
                Choice { side: build.side, reason },
                condition.clone(),
                access_paths,
            )?;
            join.is_partitioned = self.is_bounded()
                && self.shuns_broadcast(side, reason)
                && (join.is_keyed() || !axes(&condition, side)?.is_empty());
            join.downstream = self.above.downstream;
            build.reduction.into_iter().try_fold(join, Join::with_reduction).map(Arc::new)
        };
        let estimates = PlanEstimates {
            swapped: swapped.filter(|_| is_open).map(join).transpose()?,
            sizes: Some(PerRole { build: size, probe: other_size }),
            runs_in_one_process: !self.is_on_cluster,
        };
        let input = |side| Arc::clone(self.join.input(side));
        let inputs = PerRole { build: input(side), probe: input(side.negate()) };
        Ok(Arc::new(BroadcastNestedLoopJoinExec::new(join(chosen)?, inputs, estimates)))
    }

    /// Whether both sides should be partitioned, if the condition allows it.
    fn shuns_broadcast(&self, build: JoinSide, reason: Reason) -> bool {
        match (reason, self.join.hints.strongest()) {
            (Reason::Hint | Reason::Setting, _) => false,
            (Reason::DespiteHint | Reason::DespiteSetting, _)
            | (_, Some((Strategy::NoBroadcast, _))) => true,
            (Reason::Auto, _) => self.options.mode == BroadcastMode::Off || self.outgrows(build),
        }
    }

    /// Whether a cluster does better to shuffle both sides than to send this one to every executor.
    fn outgrows(&self, build: JoinSide) -> bool {
        self.is_on_cluster
            && size_of_plan(self.join.input(build)).is_some_and(|size| {
                let cost = InputSize { penalty: 1.0, ..size }.cost();
                let is_over_limit =
                    Notes::of(self.config).pool_limit.is_some_and(|limit| cost > limit as f64);
                is_over_limit
                    || cost > BROADCAST_BYTES
                        && size.rows * SHUFFLE_RATIO >= self.size(build.negate()).rows
            })
    }

    fn condition(&self) -> Result<Condition> {
        Ok(self.join.condition()?.with_supports(Notes::supports(self.config)))
    }

    fn ends(&self, side: JoinSide) -> bool {
        !self.join.input(side).boundedness().is_unbounded()
    }

    fn is_bounded(&self) -> bool {
        BOTH.into_iter().all(|side| self.ends(side))
    }

    fn size(&self, side: JoinSide) -> InputSize {
        size_of_plan(self.join.input(side)).unwrap_or(UNKNOWN)
    }

    /// The `sides` that can be the build side, the cheapest last. A tie goes to the right side, as
    /// in Spark: that is where people write the lookup table.
    fn candidates(
        &self,
        sides: &[JoinSide],
        condition: Option<&Condition>,
    ) -> Result<Vec<Candidate>> {
        let mut candidates = vec![];
        for &side in sides {
            let is_preserved =
                !self.join.join_type.is_outer() && self.join.preserved_side() == Some(side);
            if !self.ends(side) || is_preserved && !self.ends(side.negate()) {
                continue;
            }
            let reduction = self.reduction_with(side).cloned();
            let access_paths = condition.map_or(Ok(vec![]), |condition| {
                let scope = condition.scope(side);
                let goal =
                    reduction.as_ref().map(|own| own.goal(&scope, self.join.preserves(side)));
                access_paths(condition, &scope, &goal.transpose()?.unwrap_or_default())
            })?;
            let mut size = self.size(side);
            if best_scans(&access_paths).iter().any(|scan| scan.spec.has_patterns_in(Role::Probe)) {
                size.penalty *= FLIPPED_TEXT_PENALTY;
            }
            if is_preserved && !access_paths.is_empty() {
                size.penalty *= BUILD_RESULT_PENALTY;
            }
            candidates.push(Candidate { side, access_paths, size, reduction });
        }
        let reduces = |one: &Candidate| {
            matches!(one.reduction, Some(Reduction::Aggregation(_)))
                && one.access_paths.iter().any(AccessPath::merges_at_once)
        };
        let threshold = self.options.auto_threshold as f64;
        if candidates.iter().any(|one| reduces(one) && one.size.bytes <= threshold) {
            let penalty = if self.join.keys.is_empty() {
                ALL_PAIRS_PENALTY.get() as f64
            } else {
                KEYED_PAIRS_PENALTY
            };
            let others = candidates.iter_mut().filter(|one| !reduces(one));
            others.for_each(|other| other.size.penalty *= penalty);
        }
        if candidates.iter().any(|one| is_selective(&one.access_paths)) {
            let others = candidates.iter_mut().filter(|one| !is_selective(&one.access_paths));
            others.for_each(|other| other.size.penalty *= POOR_INDEX_PENALTY);
        }
        candidates.sort_by(|one, other| other.size.cost().total_cmp(&one.size.cost()));
        Ok(candidates)
    }
}

/// The index scans of the most promising access path.
fn best_scans(access_paths: &[AccessPath]) -> &[IndexScan] {
    access_paths.first().map_or(&[], |best| &best.index_scans)
}

fn is_selective(access_paths: &[AccessPath]) -> bool {
    access_paths.first().is_some_and(AccessPath::is_selective)
}
