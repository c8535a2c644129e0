//! The build phase: all that happens once per execution, before the partitions start to probe.
//!
//! 1. Choose the build side, if the planner left that to the data.
//! 2. Collect it in memory, or on disk if it does not fit.
//! 3. Narrow the dynamic filter, so that the probe side's scan can skip rows.
//! 4. Read the first probe batch, which serves as a sample of the probe side.
//! 5. Build the table. If the build side is on disk, partition both sides instead, where possible.
//!
//! The result says in its [`ProbeMode`] how the partitions go on.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::{Result, resources_err};
use datafusion::physical_plan::SpillManager;
use futures::{StreamExt, stream};
use parking_lot::Mutex;

use super::build_side::{BuildEnv, BuildSide, ProbeTarget};
use super::input::{BufferedInput, timeout, within};
use super::side_choice::{InputSize, is_cheaper_swapped, smaller_input};
use super::tables::{JoinTables, MatchedBuildRows};
use crate::exec::build::strategy::ProbeRows;
use crate::exec::join::Join;
use crate::exec::memory::memory_ceiling;
use crate::exec::probe::dynamic_filter::DynamicFilter;
use crate::exec::probe::feed::Backlog;
use crate::exec::probe::slow_join_warning::SlowJoinWarning;
use crate::exec::spill::chunks::SpilledSide;
use crate::exec::spill::file::{Batches, spill_manager};
use crate::exec::spill::partitioner::SpillPartitioner;
use crate::exec::spill::repartition::{PartitionPair, Repartitioner};
use crate::exec::topk::merge::BuildSideTopK;
use crate::kernels::{PerRole, Role};
use crate::tuning::{ShortCut, Threshold};

/// A planned build side of up to this many rows is accepted without reading the other input.
const HEAD_START_ROWS: Threshold = Threshold::new(1024, 4);
/// The same limit for a join with a dynamic filter. It is higher because probe rows that are read
/// early cannot be skipped by the filter.
const PRUNING_HEAD_START_ROWS: Threshold = Threshold::new(1 << 17, 16);
const MAX_SAMPLE_ROWS: usize = 1 << 14;
/// The most range partitions. Each takes two open files. Those that are too large are split again.
const MOST_BINS: usize = 128;

/// What the planner expects, and what it leaves to the data. None of it changes the result.
#[derive(Clone, Debug, Default)]
pub(crate) struct PlanEstimates {
    /// The same join with the other input as its build side, if the data is to decide between them.
    pub swapped: Option<Arc<Join>>,
    pub sizes: Option<PerRole<InputSize>>,
    pub runs_in_one_process: bool,
}

/// How the output partitions probe. A *reader* is one that works on a spilled build side.
pub(crate) enum ProbeMode {
    /// One side has no rows.
    NoPairs,
    InMemory(Arc<JoinTables>),
    /// Block nested loop: each reader joins its own probe rows with every chunk of the build side.
    InChunks(Arc<SpilledSide>, SpillManager),
    /// Grace hash join, or the same by range: each reader takes one pair of spill partitions after
    /// another from the list.
    Partitioned(Arc<SpilledSide>, Mutex<Vec<PartitionPair>>),
}

/// The result of the build phase, which all output partitions share.
pub(crate) struct BuildPhase {
    pub env: BuildEnv,
    pub side: Arc<BuildSide>,
    pub work: ProbeMode,
    /// The probe streams. The first partitions to arrive take one each, and any others do not
    /// probe.
    pub buffered: Mutex<Vec<Batches>>,
    pub is_unbounded: bool,
    pub backlog: Backlog,
    pub slow_join_warning: SlowJoinWarning,
    pub marks: MatchedBuildRows,
    pub build_top_k: BuildSideTopK,
}

impl BuildPhase {
    /// The roles in `buffered` and `filter` are the planned ones, which this function may swap.
    pub async fn start(
        mut env: BuildEnv,
        mut buffered: PerRole<BufferedInput>,
        estimates: PlanEstimates,
        mut filter: Option<DynamicFilter>,
    ) -> Result<Self> {
        filter.iter().try_for_each(DynamicFilter::reset)?;
        // A side that is sure not to fit spills at once. Filling the pool first would only raise
        // the peak.
        let cannot_fit = |size: InputSize| {
            size.is_exact && size.bytes / 2.0 > memory_ceiling(&env.context) as f64
        };
        if estimates.swapped.is_none()
            && estimates.sizes.is_some_and(|sizes| cannot_fit(sizes.build))
        {
            env.most_bytes = 0;
        }
        let mut probe_size = estimates.sizes.map(|sizes| sizes.probe);
        let (side, probe) = within(timeout(&env.context), async {
            if let Some((swapped, sizes)) = estimates.swapped.zip(estimates.sizes)
                && ShortCut::SideBySize.is_taken()
            {
                let head_start = if filter.is_some() {
                    PRUNING_HEAD_START_ROWS.get()
                } else {
                    HEAD_START_ROWS.get()
                };
                let (winner, has_ended) =
                    smaller_input(&mut buffered, sizes, head_start, &env.context, &env.metrics)
                        .await?;
                let joins = PerRole { build: &env.join, probe: &swapped };
                let mut swaps = winner == Role::Probe;
                if swaps {
                    std::mem::swap(&mut buffered.build, &mut buffered.probe);
                }
                let (joins, other) =
                    ([winner, winner.other()].map(|role| &**joins[role]), sizes[winner.other()]);
                // An aggregation looks at the other side, whose scan must know by then what to skip.
                let is_known = has_ended && !swaps && env.join.aggregation().is_some();
                if let Some(filter) = filter.take_if(|_| is_known) {
                    filter.narrow(&buffered.build.batches())?;
                }
                if has_ended
                    && is_cheaper_swapped(joins, &mut buffered, other, &env.context).await?
                {
                    std::mem::swap(&mut buffered.build, &mut buffered.probe);
                    swaps = !swaps;
                }
                if swaps {
                    (env.join, probe_size, filter) = (swapped, Some(sizes.build), None);
                }
            }
            Ok((env.collect(buffered.build).await?, buffered.probe))
        })
        .await?;
        env.metrics.occasional(format!("held_{}", env.join.choice.side)).add(side.rows());
        if let (Some(filter), BuildSide::InMemory(build)) = (filter, &side) {
            filter.narrow(&build.batches.lock())?;
        }
        let probe_rows = probe_size.map_or(ProbeRows::Many, |size| match size.is_exact {
            true => ProbeRows::Exactly(size.rows as usize),
            false => ProbeRows::About(side.rows().max(probe.rows).max(size.rows as usize)),
        });
        let partitions = env.partitions;
        Self::with_side(env, Arc::new(side), probe, probe_rows, partitions).await
    }

    /// The steps that follow once the build side has been collected.
    pub async fn with_side(
        env: BuildEnv,
        side: Arc<BuildSide>,
        mut probe: BufferedInput,
        probe_rows: ProbeRows,
        partitions: usize,
    ) -> Result<Self> {
        let (join, is_unbounded) = (&env.join, probe.is_unbounded);
        let mut first = match side.rows() {
            0 => None,
            _ => probe.take_first().await?,
        };
        let prepared = match (&*side, &first) {
            (BuildSide::InMemory(build), Some(first)) => {
                Some(build.prepared(&sample_of(first), probe_rows).await?)
            }
            (BuildSide::OnDisk(spilled), Some(_)) => Some(ProbeTarget::OnDisk(Arc::clone(spilled))),
            _ => None,
        };
        let (work, buffered) = match prepared {
            None if side.rows() == 0 && !join.keeps_unmatched(Role::Probe) => {
                (ProbeMode::NoPairs, vec![])
            }
            None => (ProbeMode::NoPairs, probe.into_streams(partitions)?),
            Some(ProbeTarget::InMemory(tables)) => {
                (ProbeMode::InMemory(tables), probe.into_streams(partitions)?)
            }
            Some(ProbeTarget::OnDisk(spilled)) => {
                on_disk(&env, spilled, first.take(), probe, partitions).await?
            }
        };
        Ok(Self {
            backlog: Backlog::new(first, side.rows(), partitions, join.prefers_long_batches()),
            build_top_k: BuildSideTopK::new(&env.context),
            slow_join_warning: SlowJoinWarning::new(join, &env.context),
            env,
            side,
            work,
            buffered: Mutex::new(buffered.into_iter().rev().collect()),
            is_unbounded,
            marks: MatchedBuildRows::default(),
        })
    }
}

fn sample_of(batch: &RecordBatch) -> RecordBatch {
    batch.slice(0, batch.num_rows().min(MAX_SAMPLE_ROWS))
}

/// Plans the probing of a spilled build side: by key if that side is hash partitioned, else by
/// range if the condition allows it, else in chunks.
async fn on_disk(
    env: &BuildEnv,
    spilled: Arc<SpilledSide>,
    first: Option<RecordBatch>,
    mut probe: BufferedInput,
    partitions: usize,
) -> Result<(ProbeMode, Vec<Batches>)> {
    if probe.is_unbounded {
        return resources_err!(
            "the broadcast side of a join does not fit in memory, and it cannot spill \
             because the other side never ends. Raise datafusion.runtime.memory_limit"
        );
    }
    let BuildEnv { join, context, metrics, .. } = env;
    let splitter =
        Repartitioner { join, context, metrics, build: &spilled.buckets[0], replicas: None };
    let ranges = match first.as_ref().map(sample_of) {
        Some(sample) if spilled.hasher.is_none() && env.may_partition() => {
            let chunks = splitter.chunks(spilled.share(context)).await?;
            splitter.choose(&sample, chunks, MOST_BINS).await?
        }
        _ => None,
    };
    first.into_iter().for_each(|batch| probe.put_back(batch));
    let manager = spill_manager(Arc::clone(&probe.schema), context, metrics);
    let readers = spilled.readers.min(partitions);
    let inputs = probe.into_streams(readers)?;
    let pairs = match (&spilled.hasher, ranges) {
        (Some(hasher), _) => {
            let partitioner = SpillPartitioner::by_keys(hasher, &join.keys.probe, context);
            let parts = partitioner.partition_all(inputs, &manager).await?;
            let buckets = splitter.paired(spilled.buckets.clone(), parts, true).into_iter();
            buckets.map(|bucket| PartitionPair { parent_rows: spilled.rows, ..bucket }).collect()
        }
        (None, Some(ranges)) => splitter.by_range(ranges, inputs, &manager).await?,
        (None, None) => return Ok((ProbeMode::InChunks(spilled, manager), inputs)),
    };
    // The probe rows are all on disk. Taking an empty stream is what makes a partition a reader.
    let turns = (0..readers).map(|_| stream::empty().boxed()).collect();
    Ok((ProbeMode::Partitioned(spilled, Mutex::new(pairs)), turns))
}
