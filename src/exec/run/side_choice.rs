//! Finds the smaller input by reading both, each time the one that is behind, until one ends.

use datafusion::common::Result;
use datafusion::execution::TaskContext;

use super::input::BufferedInput;
use crate::exec::memory::{can_spill, memory_ceiling};
use crate::exec::metrics::Metrics;
use crate::exec::spill::file::spill_manager;
use crate::kernels::{PerRole, Role};

/// What indexing a row costs, in bytes held.
const INDEX_BYTES_PER_ROW: f64 = 64.0;

/// What the planner knows of an input.
#[derive(Clone, Copy, Debug)]
pub(crate) struct InputSize {
    pub rows: f64,
    pub bytes: f64,
    pub is_exact: bool,
    /// How much worse the join runs with this input held, size for size.
    pub penalty: f64,
    /// With more rows than this it must not be held.
    pub most_rows: f64,
}

impl InputSize {
    /// Of holding and indexing it.
    pub fn cost(self) -> f64 {
        match self.rows > self.most_rows {
            true => f64::INFINITY,
            false => self.penalty * (self.bytes + INDEX_BYTES_PER_ROW * self.rows),
        }
    }

    /// The least that it can cost, given what has been read.
    fn least_cost(self, buffered: &BufferedInput) -> f64 {
        let read = Self { rows: buffered.rows as f64, bytes: buffered.bytes as f64, ..self };
        read.cost().max(if self.is_exact { self.cost() } else { 0.0 })
    }
}

/// Returns the input to hold, by its planned role. The planned side may have `head_start` rows
/// before the other is touched.
pub(crate) async fn smaller_input(
    buffered: &mut PerRole<BufferedInput>,
    sizes: PerRole<InputSize>,
    head_start: usize,
    context: &TaskContext,
    metrics: &Metrics,
) -> Result<Role> {
    loop {
        let known_rows = if sizes.build.is_exact { sizes.build.rows as usize } else { 0 };
        let is_challenged = buffered.build.rows.max(known_rows) > head_start
            && sizes.probe.least_cost(&buffered.probe) < sizes.build.least_cost(&buffered.build);
        let turn = if is_challenged { Role::Probe } else { Role::Build };
        if !buffered[turn].read().await? {
            return Ok(turn);
        }
        let most =
            memory_ceiling(context).saturating_sub(buffered[turn.other()].reservation.size());
        if buffered[turn].reserve(most) {
            continue;
        }
        // There is no room to find out, so the plan stands unless the other size is known.
        let build = if sizes[turn].is_exact { turn } else { Role::Build };
        let other = &mut buffered[build.other()];
        if can_spill(context) {
            other.evict(&spill_manager(other.schema.clone(), context, metrics)).await?;
        }
        return Ok(build);
    }
}
