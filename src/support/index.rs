//! How a support describes an index, and what it builds one from.

use std::fmt::Debug;
use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExprRef;

use super::search::{Cursor, ProbeRows};
use crate::kernels::{PerRole, Workers};

/// An index before it is built: the keys that it reads from each side, and its builder.
///
/// The operator evaluates the keys. Text arrives as `Utf8View`, bytes of varying length as
/// `BinaryView`, and a dictionary as its values. Two kinds of row never reach the index:
///
/// - A row with a NULL in any key. It matches no term, and its sort key is NULL.
/// - A row on which a key fails. It is compared with every row of its group, so a key that can fail
///   is the way to leave bad values to the function itself.
#[derive(Debug)]
pub struct IndexPlan {
    pub(crate) keys: PerRole<Vec<PhysicalExprRef>>,
    pub(crate) builder: Arc<dyn IndexBuilder>,
    pub(crate) is_exact: bool,
}

impl IndexPlan {
    /// Each key must read its own side alone, or be a constant.
    pub fn new(
        build_keys: Vec<PhysicalExprRef>,
        probe_keys: Vec<PhysicalExprRef>,
        builder: impl IndexBuilder + 'static,
    ) -> Self {
        let keys = PerRole { build: build_keys, probe: probe_keys };
        Self { keys, builder: Arc::new(builder), is_exact: false }
    }

    /// Says whether every candidate satisfies the term, which then need not be checked. A top k is
    /// always ranked by the query's own sort key.
    #[must_use]
    pub fn exact(self, is_exact: bool) -> Self {
        Self { is_exact, ..self }
    }
}

/// Builds an index. It may be called several times: on a sample, and on each part of a spilled side.
pub trait IndexBuilder: Debug + Send + Sync {
    /// An estimate of the most memory that building takes, scratch space included. It is reserved
    /// from the session's pool beforehand, and the join spills if it is not there.
    fn peak_bytes(&self, size: &BuildSize) -> usize;

    /// Builds the index, on a thread that may block. With `None`, the rows are scanned instead.
    fn build(&self, rows: &BuildRows) -> Result<Option<Box<dyn Index>>>;
}

/// A built index, which all partitions search at once.
pub trait Index: Send + Sync {
    /// The memory that it keeps, for the `index_bytes` metric.
    fn bytes(&self) -> usize;

    /// Starts the search for a batch of probe rows.
    fn search(&self, rows: ProbeRows) -> Result<Box<dyn Cursor + '_>>;
}

/// What the memory of an index depends on.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct BuildSize {
    /// The number of rows.
    pub rows: usize,
    /// The bytes of text, binary and nested values in the columns that the keys read.
    pub value_bytes: usize,
}

/// The build rows whose equality keys are the same. Without such keys, all rows are one group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Group {
    pub(super) number: u32,
    pub(super) start: u32,
    pub(super) end: u32,
}

impl Group {
    /// Its place in [`BuildRows::groups`].
    #[inline]
    pub fn number(self) -> usize {
        self.number as usize
    }

    /// Its rows, of which there is at least one.
    #[inline]
    pub fn rows(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }
}

/// The keys of the build rows, sorted by group. There are fewer than 2^31 rows.
pub struct BuildRows<'a> {
    pub(super) keys: Vec<ArrayRef>,
    pub(super) groups: &'a [Group],
    pub(crate) workers: &'a Workers,
}

impl BuildRows<'_> {
    /// The values of the plan's build keys, in the plan's order.
    pub fn keys(&self) -> &[ArrayRef] {
        &self.keys
    }

    /// The groups, in the order of their rows.
    pub fn groups(&self) -> &[Group] {
        self.groups
    }

    /// Fails once the query has been cancelled. A long build calls it now and then.
    pub fn check_cancelled(&self) -> Result<()> {
        self.workers.check_cancelled()
    }
}
