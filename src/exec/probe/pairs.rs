//! A list of pairs, stored as two sequences of equal length: the probe rows, and the *positions* of
//! the build rows (their places in the table's order).
//!
//! A *run*, which is one row against a range of rows, stays in that compact form.

use std::ops::Range;

use datafusion::arrow::buffer::BooleanBuffer;

use crate::exec::rows::Rows;
use crate::index::Run;
use crate::kernels::PerRole;

pub(crate) type Pairs = PerRole<Rows>;

impl Pairs {
    pub(crate) fn listed(probe: impl Into<Vec<u32>>, build: impl Into<Vec<u32>>) -> Self {
        Self { probe: Rows::Listed(probe.into().into()), build: Rows::Listed(build.into().into()) }
    }

    pub(crate) fn of_run(run: Run) -> Self {
        let times = run.len();
        let repeated = |rows: Range<u32>| Rows::Repeated { row: rows.start, times };
        match run.probe.len() {
            1 => Self { probe: repeated(run.probe), build: Rows::Range(run.build) },
            _ => Self { probe: Rows::Range(run.probe), build: repeated(run.build) },
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.probe.len()
    }

    /// Pieces of at most `limit` pairs, of about equal length.
    pub(crate) fn pieces(&self, limit: usize) -> impl Iterator<Item = Self> {
        let step = self.len().div_ceil(self.len().div_ceil(limit).max(1)).max(1);
        (0..self.len())
            .step_by(step)
            .map(move |offset| self.slice(offset, step.min(self.len() - offset)))
    }

    pub(crate) fn slice(&self, offset: usize, len: usize) -> Self {
        Self { probe: self.probe.slice(offset, len), build: self.build.slice(offset, len) }
    }

    pub(crate) fn filter(&self, kept: &BooleanBuffer) -> Self {
        let count = kept.count_set_bits();
        Self { probe: self.probe.filter(kept, count), build: self.build.filter(kept, count) }
    }
}
