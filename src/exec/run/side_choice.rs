//! Chooses the build side at run time, where the planner's size estimates are not exact.
//!
//! The two inputs race. Each step reads a batch from the input that is cheaper to build so far, and
//! the first one to end becomes the build side. So the larger input is read only about as far as
//! the smaller one is long, and the rows read from it are kept for probing.

use datafusion::common::Result;
use datafusion::execution::TaskContext;

use super::input::BufferedInput;
use crate::exec::memory::{can_spill, memory_ceiling};
use crate::exec::metrics::Metrics;
use crate::exec::spill::file::spill_manager;
use crate::kernels::{PerRole, Role};

/// The cost of indexing a row, expressed as bytes so that it can be added to the row's size.
const INDEX_BYTES_PER_ROW: f64 = 64.0;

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

/// Returns the planned role of the input that is to be the build side. The planned build side may
/// have `head_start` rows before the other input is read at all.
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
        // Memory ran out before either input ended. The plan stands, unless the input that was
        // being read has an exact size, and so is known to be the cheaper one.
        let build = if sizes[turn].is_exact { turn } else { Role::Build };
        let other = &mut buffered[build.other()];
        if can_spill(context) {
            other.evict(&spill_manager(other.schema.clone(), context, metrics)).await?;
        }
        return Ok(build);
    }
}
