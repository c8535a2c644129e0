//! Estimates the peak memory of building a table, before it is built.
//!
//! The estimates decide whether an index fits in the pool, and how many spilled rows make a chunk.
//! Each kind of index has its own formula. This file measures the inputs of those formulas (rows,
//! bytes of text and distinct patterns), and adds the rows themselves and their grouping.

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::datatypes::DataType;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::utils::collect_columns;
use hashbrown::HashSet;

use crate::condition::{AccessPath, IndexScan};
use crate::exec::compact::{batch_bytes, own_bytes};
use crate::exec::join::Join;
use crate::index::{KeyHasher, KeySize};
use crate::kernels::{Role, is_hashable};

/// The bytes for a row's place in the index's order, its match bit, and a precomputed value or two.
const BOOKKEEPING_PER_ROW: usize = 12;

fn text_bytes(array: &ArrayRef) -> usize {
    let total = |lengths: &mut dyn Iterator<Item = u32>| lengths.map(|len| len as usize).sum();
    match array.data_type() {
        DataType::Utf8View => total(&mut array.as_string_view().lengths()),
        DataType::BinaryView => total(&mut array.as_binary_view().lengths()),
        other if other.primitive_width().is_some_and(|width| width <= 8) => 0,
        DataType::Dictionary(..) => {
            let values = array.as_any_dictionary().values();
            let some = values.slice(0, values.len().min(array.len()));
            text_bytes(&some) * array.len().div_ceil(some.len().max(1))
        }
        _ => own_bytes(array),
    }
}

/// The mean bytes of text that a key reads from a row, judged by the first rows of some batches.
pub(crate) fn mean_key_bytes(key: &PhysicalExprRef, batches: &[RecordBatch]) -> usize {
    const SAMPLED: usize = 256;
    let (columns, mut bytes, mut rows) = (collect_columns(key), 0, 0);
    for batch in batches.iter().take(SAMPLED) {
        let some = batch.slice(0, batch.num_rows().min(SAMPLED));
        bytes +=
            columns.iter().map(|column| text_bytes(some.column(column.index()))).sum::<usize>();
        rows += some.num_rows();
    }
    bytes / rows.max(1)
}

/// The memory for grouping rows for these index scans, which a table needs even without an index.
pub(crate) fn grouping_bytes(index_scans: &[IndexScan], rows: usize) -> usize {
    let of_index_scans = index_scans.iter().map(|index_scan| index_scan.spec.grouping_bytes(rows));
    BOOKKEEPING_PER_ROW * rows + of_index_scans.sum::<usize>()
}

/// A running estimate of the memory for the index of one index scan.
pub(crate) struct IndexMemoryEstimate<'a> {
    index_scan: &'a IndexScan,
    columns: Vec<usize>,
    size: KeySize,
    hasher: KeyHasher,
    patterns: HashSet<u64>,
}

impl<'a> IndexMemoryEstimate<'a> {
    pub fn new(index_scan: &'a IndexScan) -> Self {
        let keys = index_scan.spec.search_keys(Role::Build).into_iter();
        let read = keys.flat_map(|key| collect_columns(&index_scan.keys.build[key]));
        let columns: HashSet<usize> = read.map(|column| column.index()).collect();
        let (columns, size) = (columns.into_iter().collect(), KeySize::default());
        Self { index_scan, columns, size, hasher: KeyHasher::default(), patterns: HashSet::new() }
    }

    pub fn add(&mut self, batch: &RecordBatch) {
        let read: Vec<ArrayRef> = self.columns.iter().map(|&at| batch.column(at).clone()).collect();
        self.size.rows += batch.num_rows();
        self.size.text_bytes += read.iter().map(text_bytes).sum::<usize>();
        let counts = self.index_scan.spec.has_patterns_in(Role::Build)
            && read.iter().all(|one| is_hashable(one.data_type()));
        self.size.distinct += match counts.then(|| self.hasher.hash(&read, batch.num_rows())) {
            Some(Ok(hashes)) => {
                hashes.into_iter().filter(|&hash| self.patterns.insert(hash)).count()
            }
            _ => batch.num_rows(),
        };
    }

    /// The estimate for an index over `rows` of the rows that were added.
    pub fn bytes(&self, rows: usize) -> usize {
        let text_bytes = self.size.text_bytes as f64 * rows as f64 / self.size.rows.max(1) as f64;
        let distinct = self.size.distinct.min(rows);
        self.index_scan.spec.search_bytes(KeySize {
            rows,
            text_bytes: text_bytes as usize,
            distinct,
        })
    }
}

/// A running estimate for some batches and the largest table that any access path makes of them.
pub(crate) struct MemoryEstimate<'a> {
    access_paths: Vec<(&'a AccessPath, Vec<IndexMemoryEstimate<'a>>)>,
    pub rows: usize,
    row_bytes: usize,
}

impl<'a> MemoryEstimate<'a> {
    pub fn new(join: &'a Join) -> Self {
        let searches = |access_path: &'a AccessPath| {
            access_path.index_scans.iter().map(IndexMemoryEstimate::new).collect()
        };
        let access_paths = join
            .access_paths
            .iter()
            .map(|access_path| (access_path, searches(access_path)))
            .collect();
        Self { access_paths, rows: 0, row_bytes: 0 }
    }

    pub fn add(&mut self, batch: &RecordBatch) {
        self.rows += batch.num_rows();
        self.row_bytes += batch_bytes(batch);
        self.access_paths
            .iter_mut()
            .flat_map(|(_, searches)| searches)
            .for_each(|one| one.add(batch));
    }

    pub fn peak(&self) -> usize {
        let of_path = |(access_path, searches): &(&AccessPath, Vec<IndexMemoryEstimate>)| {
            let indexes: usize = searches.iter().map(|search| search.bytes(self.rows)).sum();
            // About half of the indexes' peak is scratch space, freed before columns are copied.
            grouping_bytes(&access_path.index_scans, self.rows)
                + indexes.max(indexes / 2 + self.row_bytes)
        };
        self.row_bytes + self.access_paths.iter().map(of_path).max().unwrap_or(0)
    }
}
