//! The interface between probing and what consumes its matches: the output, a top k or an
//! aggregation.
//!
//! A [`Sink`] gets pairs that have passed the whole condition, and reads their values through
//! [`Sides`]. It can also tell the index which candidates it does not need.

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::{Result, internal_datafusion_err};

use super::pairs::Pairs;
use crate::condition::SlotValues;
use crate::exec::build::table::JoinTable;
use crate::exec::rows::Rows;
use crate::exec::widths::{PIECE_BYTES, Widths};
use crate::index::{Demand, PartialAggregates};
use crate::kernels::Role;
use crate::tuning::Branch;

/// The table and the probe batch that pairs refer to.
pub(crate) struct Sides<'a> {
    pub table: &'a JoinTable,
    pub batch: &'a RecordBatch,
    /// The values of the probe side's slots (numbered expressions). One that failed is `None`.
    pub slots: Vec<Option<ArrayRef>>,
    pub widths: Widths,
}

/// The output columns of an aggregation (the group keys and then the states), and their length.
pub(crate) type States = (Vec<ArrayRef>, usize);

/// Picks the widths of candidates or those of matches.
type WidthsOf = fn(&Widths) -> &Option<Vec<usize>>;

impl Sides<'_> {
    pub fn are_wide(&self) -> bool {
        self.widths.matches.is_some() || self.table.widths.matches.is_some()
    }

    /// The bytes that each match copies of wide rows.
    pub fn bytes_of(&self, pairs: &Pairs) -> impl Iterator<Item = usize> {
        self.bytes_at(pairs, |own| &own.matches)
    }

    fn bytes_at(&self, pairs: &Pairs, widths_of: WidthsOf) -> impl Iterator<Item = usize> {
        let (probe, build) =
            (widths_of(&self.widths).as_ref(), widths_of(&self.table.widths).as_ref());
        (0..probe.or(build).map_or(0, |_| pairs.len())).map(move |nth| {
            let (row, position) = (pairs.probe.at(nth) as usize, pairs.build.at(nth) as usize);
            probe.map_or(0, |widths| widths[row])
                + build.map_or(0, |widths| widths[self.table.row_at(position)])
        })
    }

    /// Cuts `pairs` after the pair with which they reach [`PIECE_BYTES`], and returns any rest.
    pub fn split_off_excess(&self, pairs: &mut Pairs, widths_of: WidthsOf) -> Option<Pairs> {
        let mut bytes = 0;
        let len = 1 + self.bytes_at(pairs, widths_of).position(|own| {
            bytes += own;
            bytes >= PIECE_BYTES.get()
        })?;
        let rest = (len < pairs.len()).then(|| pairs.slice(len, pairs.len() - len))?;
        Branch::WideRows.count();
        *pairs = pairs.slice(0, len);
        Some(rest)
    }

    /// The values of one side's slot for these pairs.
    pub fn input(&self, pairs: &Pairs, role: Role, slot: usize) -> Result<SlotValues> {
        pairs[role].input(|rows| match (role, self.slots.get(slot)) {
            (Role::Build, _) => self.table.store.gather(slot, rows),
            (Role::Probe, Some(Some(column))) => rows.gather(column),
            (Role::Probe, _) => Err(internal_datafusion_err!("a join read a failed slot")),
        })
    }
}

pub(crate) trait Sink: Send {
    fn take(&mut self, pairs: Pairs, sides: &Sides) -> Result<()>;

    /// Called after the last pair of a probe batch.
    fn finish(&mut self, sides: &Sides) -> Result<()>;

    /// Says which candidates the index may leave out.
    fn demand(&self) -> Demand<'_> {
        Demand::default()
    }

    /// Whether the sink wants whole groups to be scanned, in place of an ordered index's search.
    fn wants_scan(&self) -> bool {
        false
    }

    /// Whether the sink has had to keep too much, so that probing must start again with fewer rows.
    fn is_full(&self) -> bool {
        false
    }

    /// Reports the probe row of each candidate from an ordered index, and of each that matched.
    fn count_ordered(&mut self, _proposed: &Rows, _matched: &Rows) {}

    /// Takes the aggregates that an index has computed in place of pairs. `sets` has one pair for
    /// each set of matches, from which its group keys can be read.
    fn take_aggregates(&mut self, _sets: Pairs, _: PartialAggregates, _: &Sides) -> Result<()> {
        Err(internal_datafusion_err!("a join's index gave aggregates where pairs were wanted"))
    }

    /// Hands over the states that are complete, so that they do not pile up until the batch ends.
    fn early_states(&mut self) -> Vec<States> {
        vec![]
    }
}
