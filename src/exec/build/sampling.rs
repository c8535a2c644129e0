//! Tries indexes on a few rows, to choose among them or against them.

use datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion::common::Result;

use super::finder::Finder;
use super::grouped::Grouped;
use crate::condition::{Access, Pass};
use crate::exec::keys::select;
use crate::index::{Candidates, Demand, Role, Run};
use crate::workers::Workers;

const BROADCAST_SAMPLE_ROWS: usize = 1024;
const PROBE_SAMPLE_ROWS: usize = 256;
/// With fewer pairs than this, any index will do.
const WORTH_SAMPLING: usize = 1 << 22;
/// A less promising access must find this many times fewer candidates to be chosen.
const MARGIN: usize = 2;

const SPOT_CHECK_ROWS: usize = 16;
/// A listed pair costs about as much as this many pairs of a vectorised loop.
const LISTED_PAIR_COST: usize = 8;

/// `count` rows, scattered so as not to fall in step with periodic data.
fn sample(batch: &RecordBatch, pass: &Pass, role: Role, count: usize) -> Result<RecordBatch> {
    let (rows, count) = (batch.num_rows(), count.min(batch.num_rows()));
    let row = |nth: usize| (nth * rows / count + nth * nth % (rows / count)) as u32;
    select(batch, &pass.keys[role], &UInt32Array::from_iter_values((0..count).map(row)))
}

/// Counts the candidates as listed pairs and as pairs in runs, until `is_enough`.
fn count(
    finder: &Finder,
    pass: &Pass,
    probe: &RecordBatch,
    is_enough: impl Fn(usize, usize) -> bool,
) -> Result<(usize, usize)> {
    let (mut chunk, mut listed, mut in_runs) = (Candidates::new(1024), 0, 0);
    for mut found in finder.find(pass, probe, &mut [])? {
        let mut has_more = true;
        while has_more && !is_enough(listed, in_runs) {
            has_more = found.cursor.fill(Demand::default(), &mut chunk);
            listed += chunk.pair_count();
            in_runs += chunk.runs.drain(..).map(|run| Run::len(&run)).sum::<usize>();
            chunk.clear_pairs();
        }
    }
    Ok((listed, in_runs))
}

/// The place in `accesses` of the one to build.
pub(crate) fn choose(accesses: &[Access], broadcast: &[RecordBatch], probe: &RecordBatch) -> usize {
    let rows: usize = broadcast.iter().map(RecordBatch::num_rows).sum();
    if accesses.len() < 2 || rows * probe.num_rows() < WORTH_SAMPLING {
        return 0;
    }
    let candidates = |access: &Access| -> Result<usize> {
        let (workers, mut total) = (Workers::new(1), 0);
        let share = BROADCAST_SAMPLE_ROWS / broadcast.len().min(8);
        for pass in &access.passes {
            let held = broadcast.iter().step_by(broadcast.len().div_ceil(8));
            let held = held.map(|batch| sample(batch, pass, Role::Broadcast, share));
            let held: Vec<RecordBatch> = held.collect::<Result<_>>()?;
            // Groups that are small in a sample may be large in the whole.
            let grouped = Grouped::new(pass, 0, &held, &workers)?;
            let (finder, _) = grouped.finish(true, &held, &workers)?;
            let probe = sample(probe, pass, Role::Probe, PROBE_SAMPLE_ROWS)?;
            let (listed, in_runs) = count(&finder, pass, &probe, |_, _| false)?;
            // A few candidates more or less in a sample are chance.
            total += listed + in_runs + 8;
        }
        Ok(total)
    };
    let counts = accesses.iter().map(|access| candidates(access).unwrap_or(usize::MAX)).enumerate();
    counts
        .reduce(|best, next| if next.1 < best.1 / MARGIN { next } else { best })
        .map_or(0, |best| best.0)
}

/// Whether a vectorised loop over `broadcast_rows` would beat checking these indexes' candidates.
pub(crate) fn filters_poorly<'a>(
    passes: impl Iterator<Item = (&'a Pass, &'a Finder)>,
    probe: &RecordBatch,
    broadcast_rows: usize,
) -> Result<bool> {
    if probe.num_rows() < 16 * SPOT_CHECK_ROWS {
        return Ok(false);
    }
    let loop_cost = SPOT_CHECK_ROWS * broadcast_rows;
    let mut cost = 0;
    for (pass, finder) in passes {
        let probe = sample(probe, pass, Role::Probe, SPOT_CHECK_ROWS)?;
        let cost_of = |listed, in_runs| cost + LISTED_PAIR_COST * listed + in_runs;
        let (listed, in_runs) =
            count(finder, pass, &probe, |listed, in_runs| cost_of(listed, in_runs) > loop_cost)?;
        cost = cost_of(listed, in_runs);
    }
    Ok(cost > loop_cost)
}
