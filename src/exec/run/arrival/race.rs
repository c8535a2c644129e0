//! Finds the smaller input by reading both, each time the one that is behind, until one ends.

use datafusion::common::Result;
use datafusion::execution::TaskContext;

use super::lanes::Lanes;
use crate::exec::memory::{can_spill, most_held};
use crate::exec::metrics::Metrics;
use crate::exec::spill::file::spill_manager;
use crate::index::{PerRole, Role};

/// What indexing a row costs, in bytes held.
const INDEX_BYTES_PER_ROW: f64 = 64.0;

/// What the planner knows of an input.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Size {
    pub rows: f64,
    pub bytes: f64,
    pub is_exact: bool,
    /// How much worse the join runs with this input held, size for size.
    pub penalty: f64,
    /// With more rows than this it must not be held.
    pub most_rows: f64,
}

impl Size {
    /// Of holding and indexing it.
    pub fn cost(self) -> f64 {
        match self.rows > self.most_rows {
            true => f64::INFINITY,
            false => self.penalty * (self.bytes + INDEX_BYTES_PER_ROW * self.rows),
        }
    }

    /// The least that it can cost, given what has been read.
    fn least_cost(self, lanes: &Lanes) -> f64 {
        let read = Self { rows: lanes.rows as f64, bytes: lanes.bytes as f64, ..self };
        read.cost().max(if self.is_exact { self.cost() } else { 0.0 })
    }
}

/// Returns the input to hold, by its planned role. The planned side may have `head_start` rows
/// before the other is touched.
pub(crate) async fn race(
    lanes: &mut PerRole<Lanes>,
    sizes: PerRole<Size>,
    head_start: usize,
    context: &TaskContext,
    metrics: &Metrics,
) -> Result<Role> {
    loop {
        let known_rows = if sizes.broadcast.is_exact { sizes.broadcast.rows as usize } else { 0 };
        let is_challenged = lanes.broadcast.rows.max(known_rows) > head_start
            && sizes.probe.least_cost(&lanes.probe) < sizes.broadcast.least_cost(&lanes.broadcast);
        let turn = if is_challenged { Role::Probe } else { Role::Broadcast };
        if !lanes[turn].read().await? {
            return Ok(turn);
        }
        let most = most_held(context).saturating_sub(lanes[turn.other()].reservation.size());
        if lanes[turn].reserve(most) {
            continue;
        }
        // There is no room to find out, so the plan stands unless the other size is known.
        let held = if sizes[turn].is_exact { turn } else { Role::Broadcast };
        let other = &mut lanes[held.other()];
        if can_spill(context) {
            other.evict(&spill_manager(other.schema.clone(), context, metrics)).await?;
        }
        return Ok(held);
    }
}
