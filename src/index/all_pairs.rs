//! The plain loop: every broadcast row is a candidate for every probe row.

use datafusion::common::Result;

use super::candidates::{Candidates, Cursor, Demand, Run};
use crate::kernels::Role;
use crate::tuning::Threshold;

/// Rows of the inner side that stay in the cache while the outer side passes by.
const BLOCK_ROWS: Threshold = Threshold::new(8192, 100);
/// Runs shorter than this do not repay their set-up.
const SHORT_RUN: Threshold = Threshold::new(64, 4);

/// A side whose row should stay the same through a run.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum OuterLoopSide {
    /// It saves a little on each pair, so the runs must be long.
    Preferred(Role),
    /// Every change of its row compiles a pattern.
    Needed(Role),
}

/// Yields runs along one side, a block at a time, for each row of the other.
pub(crate) struct AllPairs {
    along: Role,
    inner_rows: usize,
    outer_rows: usize,
    block_start: usize,
    outer_row: usize,
}

impl AllPairs {
    /// Runs lie along the longer side. If a row of `stops_early` is done at its
    /// first match they lie along the other, so that the row can be skipped.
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
