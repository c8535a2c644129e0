//! Where matching pairs go: to the output, or to a reducer.

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::{Result, internal_datafusion_err};

use super::pairs::Pairs;
use crate::condition::Input;
use crate::exec::build::table::Table;
use crate::exec::rows::Rows;
use crate::index::{Demand, Role, Tally};

/// The rows that pairs refer to.
pub(crate) struct Sides<'a> {
    pub table: &'a Table,
    pub batch: &'a RecordBatch,
    /// The probe side's slots; a hoisted one is missing if it failed.
    pub slots: Vec<Option<ArrayRef>>,
}

impl Sides<'_> {
    pub fn input(&self, pairs: &Pairs, role: Role, slot: usize) -> Result<Input> {
        pairs[role].input(|rows| match (role, self.slots.get(slot)) {
            (Role::Broadcast, _) => self.table.store.gather(slot, rows),
            (Role::Probe, Some(Some(column))) => rows.gather(column),
            (Role::Probe, _) => Err(internal_datafusion_err!("a join read a failed slot")),
        })
    }
}

pub(crate) trait Sink: Send {
    fn take(&mut self, pairs: Pairs, sides: &Sides) -> Result<()>;

    /// After the last pair of a probe batch.
    fn finish(&mut self, sides: &Sides) -> Result<()>;

    fn demand(&self) -> Demand<'_> {
        Demand::default()
    }

    /// The probe rows of the candidates that an index gave in order, and of those that matched.
    fn count_ordered(&mut self, _proposed: &Rows, _matched: &Rows) {}

    fn take_tally(&mut self, _tally: &Tally, _sides: &Sides) -> Result<()> {
        Err(internal_datafusion_err!("a join's index gave totals where pairs were wanted"))
    }
}
