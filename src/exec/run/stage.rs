//! All that happens before the partitions go their own ways: one side is chosen, held and prepared.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::{Result, resources_err};
use datafusion::physical_plan::SpillManager;
use futures::{StreamExt, stream};
use parking_lot::Mutex;

use super::arrival::deadline::{timeout, within};
use super::arrival::lanes::Lanes;
use super::arrival::race::{Size, race};
use super::broadcast::{BroadcastSide, Holder, Prepared};
use super::tables::{Marks, Tables};
use crate::exec::build::effort::ProbeRows;
use crate::exec::join::Join;
use crate::exec::memory::{most_held, pool_limit};
use crate::exec::probe::feed::Backlog;
use crate::exec::probe::scan_filter::ScanFilter;
use crate::exec::probe::waste::Waste;
use crate::exec::reduce::held::HeldTopK;
use crate::exec::spill::buckets::Dealer;
use crate::exec::spill::chunks::Spilled;
use crate::exec::spill::file::{Batches, spill_manager};
use crate::exec::spill::splitting::{Bucket, Splitter};
use crate::index::{PerRole, Role};
use crate::tuning::{ShortCut, Threshold};

/// So few rows are held without a look at the other side.
const HEAD_START_ROWS: Threshold = Threshold::new(1024, 4);
/// The same if holding them lets the other side's scan skip rows, which reading it early would spoil.
const PRUNING_HEAD_START_ROWS: Threshold = Threshold::new(1 << 17, 16);
const MAX_SAMPLE_ROWS: usize = 1 << 14;
/// Each is two open files. Those that are still too large are split again.
const MOST_BINS: usize = 128;

/// What the planner leaves open or expects, beside the join itself. It changes no row.
#[derive(Clone, Debug, Default)]
pub(crate) struct Outlook {
    /// The same join with the other side held, if the data is to decide.
    pub rival: Option<Arc<Join>>,
    pub sizes: Option<PerRole<Size>>,
    pub runs_in_one_process: bool,
}

pub(crate) enum Work {
    /// One side has no rows.
    NoPairs,
    InMemory(Arc<Tables>),
    /// Each reader joins its own probe rows with every chunk.
    InChunks(Arc<Spilled>, SpillManager),
    /// Each reader takes one pair of buckets after another.
    InBuckets(Arc<Spilled>, Mutex<Vec<Bucket>>),
}

pub(crate) struct Stage {
    pub holder: Holder,
    pub side: Arc<BroadcastSide>,
    pub work: Work,
    /// The first partitions to come take one each. The others have nothing to do.
    pub lanes: Mutex<Vec<Batches>>,
    pub is_unbounded: bool,
    pub backlog: Backlog,
    pub waste: Waste,
    pub marks: Marks,
    pub held_top_k: HeldTopK,
}

impl Stage {
    /// `lanes` are by their planned roles, as is `filter`.
    pub async fn start(
        mut holder: Holder,
        mut lanes: PerRole<Lanes>,
        outlook: Outlook,
        mut filter: Option<ScanFilter>,
    ) -> Result<Self> {
        filter.iter().try_for_each(ScanFilter::reset)?;
        // Filling the pool first would only raise the peak.
        let cannot_fit =
            |size: Size| size.is_exact && size.bytes / 2.0 > most_held(&holder.context) as f64;
        if outlook.rival.is_none() && outlook.sizes.is_some_and(|sizes| cannot_fit(sizes.broadcast))
        {
            holder.most_bytes = 0;
        }
        let mut probe_size = outlook.sizes.map(|sizes| sizes.probe);
        let (side, probe) = within(timeout(&holder.context), async {
            if let Some((rival, sizes)) = outlook.rival.zip(outlook.sizes)
                && ShortCut::SideBySize.is_taken()
            {
                let head_start = if filter.is_some() {
                    PRUNING_HEAD_START_ROWS.get()
                } else {
                    HEAD_START_ROWS.get()
                };
                let winner = race(&mut lanes, sizes, head_start, &holder.context, &holder.metrics);
                if winner.await? == Role::Probe {
                    std::mem::swap(&mut lanes.broadcast, &mut lanes.probe);
                    (holder.join, probe_size, filter) = (rival, Some(sizes.broadcast), None);
                }
            }
            Ok((holder.collect(lanes.broadcast).await?, lanes.probe))
        })
        .await?;
        holder.metrics.occasional(format!("held_{}", holder.join.choice.side)).add(side.rows());
        if let (Some(filter), BroadcastSide::InMemory(held)) = (filter, &side) {
            filter.narrow(&held.batches.lock())?;
        }
        let probe_rows = probe_size.map_or(ProbeRows::Many, |size| match size.is_exact {
            true => ProbeRows::Exactly(size.rows as usize),
            false => ProbeRows::About(side.rows().max(probe.rows).max(size.rows as usize)),
        });
        let partitions = holder.partitions;
        Self::with_side(holder, Arc::new(side), probe, probe_rows, partitions).await
    }

    pub async fn with_side(
        holder: Holder,
        side: Arc<BroadcastSide>,
        mut probe: Lanes,
        probe_rows: ProbeRows,
        partitions: usize,
    ) -> Result<Self> {
        let (join, is_unbounded) = (&holder.join, probe.is_unbounded);
        let mut first = match side.rows() {
            0 => None,
            _ => probe.take_first().await?,
        };
        let prepared = match (&*side, &first) {
            (BroadcastSide::InMemory(held), Some(first)) => {
                let sample = first.slice(0, first.num_rows().min(MAX_SAMPLE_ROWS));
                Some(held.prepared(&sample, probe_rows).await?)
            }
            (BroadcastSide::OnDisk(spilled), Some(_)) => {
                Some(Prepared::OnDisk(Arc::clone(spilled)))
            }
            _ => None,
        };
        let (work, lanes) = match prepared {
            None if side.rows() == 0 && !join.keeps_unmatched(Role::Probe) => {
                (Work::NoPairs, vec![])
            }
            None => (Work::NoPairs, probe.into_streams(partitions)?),
            Some(Prepared::InMemory(tables)) => {
                (Work::InMemory(tables), probe.into_streams(partitions)?)
            }
            Some(Prepared::OnDisk(spilled)) => {
                on_disk(&holder, spilled, first.take(), probe, partitions).await?
            }
        };
        Ok(Self {
            backlog: Backlog::new(first, side.rows(), partitions, join.prefers_long_batches()),
            held_top_k: HeldTopK::new(&holder.context),
            waste: Waste::new(join, &holder.context),
            holder,
            side,
            work,
            lanes: Mutex::new(lanes.into_iter().rev().collect()),
            is_unbounded,
            marks: Marks::default(),
        })
    }
}

async fn on_disk(
    holder: &Holder,
    spilled: Arc<Spilled>,
    first: Option<RecordBatch>,
    mut probe: Lanes,
    partitions: usize,
) -> Result<(Work, Vec<Batches>)> {
    if probe.is_unbounded {
        return resources_err!(
            "the broadcast side of a join does not fit in memory, and it cannot spill \
             because the other side never ends. Raise datafusion.runtime.memory_limit"
        );
    }
    let Holder { join, context, metrics, .. } = holder;
    let splitter = Splitter { join, context, metrics, held: &spilled.buckets[0], origin: None };
    let ranges = match &first {
        Some(first) if spilled.hasher.is_none() && holder.may_partition() => {
            let chunks = splitter.chunks(spilled.share(context)).await?;
            splitter
                .choose(&first.slice(0, first.num_rows().min(MAX_SAMPLE_ROWS)), chunks, MOST_BINS)
                .await?
        }
        _ => None,
    };
    first.into_iter().for_each(|batch| probe.put_back(batch));
    let manager = spill_manager(Arc::clone(&probe.schema), context, metrics);
    let readers = spilled.readers.min(partitions);
    let inputs = probe.into_streams(readers)?;
    let pairs = match (&spilled.hasher, ranges) {
        (Some(hasher), _) => {
            let dealt = Dealer::by_keys(hasher, &join.keys.probe, pool_limit(context))
                .deal(inputs, &manager)
                .await?;
            let buckets = splitter.paired(spilled.buckets.clone(), dealt, true).into_iter();
            buckets.map(|bucket| Bucket { parent_rows: spilled.rows, ..bucket }).collect()
        }
        (None, Some(ranges)) => splitter.by_range(ranges, inputs, &manager).await?,
        (None, None) => return Ok((Work::InChunks(spilled, manager), inputs)),
    };
    let turns = (0..readers).map(|_| stream::empty().boxed()).collect();
    Ok((Work::InBuckets(spilled, Mutex::new(pairs)), turns))
}
