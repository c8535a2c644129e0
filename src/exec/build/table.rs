//! Broadcast rows made ready for probing: their indexes, checks and columns.

use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::physical_expr::PhysicalExprRef;

use super::footprint::array_bytes;
use super::layout::Checks;
use super::store::Store;
use crate::exec::bitmap::SharedBitmap;
use crate::index::Index;

pub(crate) struct IndexedPass {
    pub index: Index,
    pub probe_keys: Vec<PhysicalExprRef>,
    /// The store's position for each of this index's, unless they are the same.
    pub positions: Option<ScalarBuffer<u32>>,
}

pub(crate) struct Table {
    pub rows: usize,
    pub passes: Vec<IndexedPass>,
    pub hoisted: Checks,
    pub unhoisted: Checks,
    pub probe_slots: Vec<PhysicalExprRef>,
    /// Its columns are the broadcast side's slots.
    pub store: Store,
    /// The store's column for each broadcast column of the output, in order.
    pub output_slots: Vec<usize>,
    /// Positions on which a key failed.
    pub suspects: Vec<u32>,
}

impl Table {
    pub fn index_bytes(&self) -> usize {
        let of_positions =
            |pass: &IndexedPass| pass.positions.as_ref().map_or(0, |all| all.inner().len());
        self.passes.iter().map(|pass| pass.index.bytes() + of_positions(pass)).sum()
    }

    /// The input rows at the positions that are set.
    pub fn rows_at(&self, positions: &SharedBitmap) -> impl Iterator<Item = usize> {
        let rows = self.store.rows.iter().enumerate();
        rows.filter(|(position, _)| positions.get(*position)).map(|(_, &row)| row as usize)
    }

    /// All the memory that it keeps alive, and a bit for each row's matches.
    pub fn bytes(&self) -> usize {
        self.index_bytes()
            + array_bytes(self.store.arrays())
            + self.store.rows.inner().len()
            + self.rows / 8
    }
}
