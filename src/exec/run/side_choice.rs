//! Chooses the build side at run time, where the planner's size estimates are not exact.
//!
//! The two inputs race. Each step reads a batch from the input that is cheaper to build so far, and
//! the first one to end becomes the build side. So the larger input is read only about as far as
//! the smaller one is long, and the rows read from it are kept for probing.
//!
//! For an aggregation, size is not all. Merging matches on the larger side beats listing many pairs,
//! and listing few pairs beats indexing the larger side. So samples of both get the last word.

use datafusion::common::Result;
use datafusion::execution::TaskContext;

use super::input::BufferedInput;
use crate::exec::build::pairs_or_states::{Attempt, cheapest};
use crate::exec::join::Join;
use crate::exec::memory::{can_spill, memory_ceiling};
use crate::exec::metrics::Metrics;
use crate::exec::spill::file::spill_manager;
use crate::kernels::{PerRole, Role};
use crate::options::BroadcastJoinOptions;
use crate::tuning::{Branch, Threshold};

/// The cost of indexing a row, expressed as bytes so that it can be added to the row's size.
const INDEX_BYTES_PER_ROW: f64 = 64.0;

/// An aggregation reads at least this many rows of the other side before it judges that side.
const FIRST_LOOK_ROWS: Threshold = Threshold::new(1 << 16, 16);
/// The estimates are rough, so the sides are swapped only for a gain of this factor.
const MARGIN: f64 = 1.25;

/// What the planner knows of an input.
#[derive(Clone, Copy, Debug)]
pub(crate) struct InputSize {
    pub rows: f64,
    pub bytes: f64,
    pub is_exact: bool,
    /// A factor on the cost: how much worse the join runs with this input as its build side.
    pub penalty: f64,
    /// The input must not be the build side if it has more rows than this.
    pub most_rows: f64,
}

impl InputSize {
    /// The cost of making this input the build side.
    pub fn cost(self) -> f64 {
        match self.rows > self.most_rows {
            true => f64::INFINITY,
            false => self.penalty * (self.bytes + INDEX_BYTES_PER_ROW * self.rows),
        }
    }

    /// A lower bound on the cost, given what has been read.
    fn least_cost(self, buffered: &BufferedInput) -> f64 {
        let read = Self { rows: buffered.rows as f64, bytes: buffered.bytes as f64, ..self };
        read.cost().max(if self.is_exact { self.cost() } else { 0.0 })
    }
}

/// Returns the planned role of the input that is to be the build side, and whether it has ended.
/// The planned build side may have `head_start` rows before the other input is read at all.
pub(crate) async fn smaller_input(
    buffered: &mut PerRole<BufferedInput>,
    sizes: PerRole<InputSize>,
    head_start: usize,
    context: &TaskContext,
    metrics: &Metrics,
) -> Result<(Role, bool)> {
    loop {
        let known_rows = if sizes.build.is_exact { sizes.build.rows as usize } else { 0 };
        let is_challenged = buffered.build.rows.max(known_rows) > head_start
            && sizes.probe.least_cost(&buffered.probe) < sizes.build.least_cost(&buffered.build);
        let turn = if is_challenged { Role::Probe } else { Role::Build };
        if !buffered[turn].read().await? {
            return Ok((turn, true));
        }
        let most =
            memory_ceiling(context).saturating_sub(buffered[turn.other()].reservation.size());
        if buffered[turn].reserve(most) {
            continue;
        }
        // Memory ran out before either input ended. The plan stands, unless the input that was
        // being read has an exact size, and so is known to be the cheaper one.
        let build = if sizes[turn].is_exact { turn } else { Role::Build };
        let other = &mut buffered[build.other()];
        if can_spill(context) {
            other.evict(&spill_manager(other.schema.clone(), context, metrics)).await?;
        }
        return Ok((build, false));
    }
}

/// Whether an aggregation costs less as `swapped`, whose build side is the present probe side. The
/// present build side has been read to its end. If the answer is yes, the other has too.
pub(crate) async fn is_cheaper_swapped(
    [join, swapped]: [&Join; 2],
    buffered: &mut PerRole<BufferedInput>,
    other_size: InputSize,
    context: &TaskContext,
) -> Result<bool> {
    let merges_at_once = join.access_paths[0].merges_at_once();
    let may_merge_better = swapped.can_merge_matches() && !merges_at_once;
    let may_list_better =
        join.can_merge_matches() && other_size.rows < buffered.build.rows as f64 / 2.0;
    if join.aggregation().is_none()
        || buffered.build.rows == 0
        || !may_merge_better && !may_list_better
    {
        return Ok(false);
    }
    let most = memory_ceiling(context).saturating_sub(buffered.build.reservation.size()) / 2;
    let threshold = BroadcastJoinOptions::of(context.session_config().options()).auto_threshold;
    let (own, mut goal) =
        (buffered.build.batches(), buffered.build.rows.max(FIRST_LOOK_ROWS.get()));
    loop {
        let mut has_ended = false;
        while !has_ended && buffered.probe.rows < goal {
            has_ended = !buffered.probe.read().await?;
            if !buffered.probe.reserve(most.min(threshold)) {
                return Ok(false);
            }
        }
        let other = buffered.probe.batches();
        let cost = |join, build, probe, rows| {
            cheapest(join, PerRole { build, probe }, rows, Attempt::First).map(|best| best.cost)
        };
        let is_cheaper = !other.is_empty()
            && cost(swapped, &other, &own, buffered.build.rows)? * MARGIN
                < cost(join, &own, &other, buffered.probe.rows)?;
        if has_ended || !is_cheaper {
            Branch::SideByCost.count_if(is_cheaper);
            return Ok(is_cheaper);
        }
        goal = goal.saturating_mul(4);
    }
}
