//! The block nested loop: every build row is a candidate for every probe row.
//!
//! This is the cursor for a join that no index serves. It cuts one side (the inner side) into
//! blocks that fit in the cache, and pairs each row of the other (the outer side) with one block
//! before it moves to the next block. The pairs come as *runs*, one row against a range of rows, so
//! that the exact check can read the inner side's columns in place.

use datafusion::common::Result;

use super::candidates::{Candidates, Cursor, Demand, Run};
use crate::kernels::Role;
use crate::tuning::Threshold;

/// The size of a block of the inner side, which stays in the cache while all outer rows visit it.
const BLOCK_ROWS: Threshold = Threshold::new(8192, 100);
/// Runs shorter than this do not repay their set-up.
const SHORT_RUN: Threshold = Threshold::new(64, 4);

/// The side that the condition wants in the outer loop, where its row is fixed throughout a run.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum OuterLoopSide {
    /// Fixing this side saves a little on each pair, which pays only if the runs are long.
    Preferred(Role),
    /// This side holds a pattern, which is compiled again whenever its row changes.
    Needed(Role),
}

/// Yields one run for each outer row and each block of the inner side.
pub(crate) struct AllPairs {
    /// The inner side.
    along: Role,
    inner_rows: usize,
    outer_rows: usize,
    block_start: usize,
    outer_row: usize,
}

impl AllPairs {
    /// Chooses the inner side, which by default is the longer one. `stops_early` is the side whose
    /// rows are done at their first match. It is better as the outer side, where such rows can be
    /// skipped.
    pub fn new(
        probe_rows: usize,
        build_rows: usize,
        stops_early: Option<Role>,
        outer_loop_side: Option<OuterLoopSide>,
    ) -> Self {
        let along_probe = match (outer_loop_side, stops_early) {
            (Some(OuterLoopSide::Needed(role)), _) => role == Role::Build,
            (Some(OuterLoopSide::Preferred(Role::Probe)), _) if build_rows >= SHORT_RUN.get() => {
                false
            }
            (Some(OuterLoopSide::Preferred(Role::Build)), _) if probe_rows >= SHORT_RUN.get() => {
                true
            }
            (_, Some(Role::Probe)) if build_rows >= 8 * SHORT_RUN.get() => false,
            (_, Some(Role::Build)) if probe_rows >= 8 * SHORT_RUN.get() => true,
            _ => probe_rows > build_rows && probe_rows >= SHORT_RUN.get(),
        };
        let (along, inner_rows, outer_rows) = if along_probe {
            (Role::Probe, probe_rows, build_rows)
        } else {
            (Role::Build, build_rows, probe_rows)
        };
        Self { along, inner_rows, outer_rows, block_start: 0, outer_row: 0 }
    }
}

impl Cursor for AllPairs {
    fn fill(&mut self, demand: Demand, out: &mut Candidates) -> Result<bool> {
        while self.block_start < self.inner_rows {
            let block_end = self.inner_rows.min(self.block_start + BLOCK_ROWS.get());
            let block = self.block_start as u32..block_end as u32;
            while self.outer_row < self.outer_rows {
                if out.is_full() {
                    return Ok(true);
                }
                let row = self.outer_row;
                let single = row as u32..row as u32 + 1;
                self.outer_row += 1;
                match self.along {
                    Role::Probe => out.runs.push(Run { probe: block.clone(), build: single }),
                    Role::Build if !demand.wants(row) => {}
                    Role::Build if block.len() < SHORT_RUN.get() => {
                        out.push_range(row, block.clone())
                    }
                    Role::Build => out.runs.push(Run { probe: single, build: block.clone() }),
                }
            }
            (self.block_start, self.outer_row) = (block_end, 0);
        }
        Ok(false)
    }
}
