//! The operator's reservations in DataFusion's memory pool, and the limits that it sets itself.

use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryReservation};
use parking_lot::Mutex;

use super::join::Join;

pub(crate) fn can_spill(context: &TaskContext) -> bool {
    context.runtime_env().disk_manager.tmp_files_enabled()
}

pub(crate) fn pool_limit(context: &TaskContext) -> Option<usize> {
    match context.memory_pool().memory_limit() {
        MemoryLimit::Finite(limit) => Some(limit),
        _ => None,
    }
}

/// The most bytes that a join reserves before it spills. It leaves a tenth of the pool to the
/// operators around it.
pub(crate) fn memory_ceiling(context: &TaskContext) -> usize {
    pool_limit(context).filter(|_| can_spill(context)).map_or(usize::MAX, |limit| limit / 10 * 9)
}

pub(crate) fn new_reservation(join: &Join, context: &TaskContext) -> MemoryReservation {
    // A fair pool limits a consumer that can spill to a small share. A join with equality keys
    // stands in for a hash join, which has no such limit, so it registers as unable to spill.
    MemoryConsumer::new("BroadcastNestedLoopJoin")
        .with_can_spill(can_spill(context) && !join.is_keyed())
        .register(context.memory_pool())
}

/// A shared reservation that can be released while a cancelled build still has a handle to it.
pub(crate) struct Memory {
    reservation: Mutex<Option<MemoryReservation>>,
    most: usize,
}

impl Memory {
    pub fn new(reservation: MemoryReservation, context: &TaskContext) -> Self {
        Self { reservation: Mutex::new(Some(reservation)), most: memory_ceiling(context) }
    }

    pub fn try_grow(&self, bytes: usize) -> bool {
        self.reservation.lock().as_ref().is_some_and(|reservation| {
            reservation.size().saturating_add(bytes) <= self.most
                && reservation.try_grow(bytes).is_ok()
        })
    }

    pub fn shrink(&self, bytes: usize) {
        self.reservation
            .lock()
            .iter()
            .for_each(|reservation| reservation.shrink(bytes.min(reservation.size())));
    }

    /// Sets the size even beyond the pool's limit, for memory that is already in use.
    pub fn resize(&self, bytes: usize) {
        self.reservation.lock().iter().for_each(|reservation| reservation.resize(bytes));
    }

    pub fn release(&self) {
        self.reservation.lock().take();
    }
}
