//! Tries indexes on a few rows, to choose among them or against them.

use datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion::arrow::compute::{take, take_record_batch};
use datafusion::common::Result;

use crate::condition::Access;
use crate::exec::keys::evaluate_keys;
use crate::index::{Candidates, Demand, Index, KeyBatch, Run};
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

/// `count` of the first `rows` rows, scattered so as not to fall in step with periodic data.
fn spread(rows: usize, count: usize) -> UInt32Array {
    let count = count.min(rows);
    let row = |nth: usize| nth * rows / count + nth * nth % (rows / count);
    (0..count).map(|nth| row(nth) as u32).collect()
}

/// Counts the candidates as listed pairs and as pairs in runs, until `is_enough`.
fn count(
    index: &Index,
    keys: &KeyBatch,
    is_enough: impl Fn(usize, usize) -> bool,
) -> Result<(usize, usize)> {
    let (mut cursor, mut chunk) = (index.cursor(keys)?, Candidates::new(1024));
    let (mut listed, mut in_runs) = (0, 0);
    loop {
        let has_more = cursor.fill(Demand::default(), &mut chunk);
        listed += chunk.pair_count();
        in_runs += chunk.runs.drain(..).map(|run| Run::len(&run)).sum::<usize>();
        chunk.clear_pairs();
        if !has_more || is_enough(listed, in_runs) {
            return Ok((listed, in_runs));
        }
    }
}

/// The place in `accesses` of the one to build.
pub(crate) fn choose(accesses: &[Access], broadcast: &[RecordBatch], probe: &RecordBatch) -> usize {
    let rows: usize = broadcast.iter().map(RecordBatch::num_rows).sum();
    if accesses.len() < 2 || rows * probe.num_rows() < WORTH_SAMPLING {
        return 0;
    }
    let candidates = |access: &Access| -> Result<usize> {
        let sample =
            |batch: &RecordBatch, count| take_record_batch(batch, &spread(batch.num_rows(), count));
        let probe = sample(probe, PROBE_SAMPLE_ROWS)?;
        let mut total = 0;
        for pass in &access.passes {
            let chunks = broadcast.iter().step_by(broadcast.len().div_ceil(8)).map(|batch| {
                let share = BROADCAST_SAMPLE_ROWS / broadcast.len().min(8);
                evaluate_keys(&pass.keys.broadcast, &sample(batch, share)?, &mut vec![])
            });
            let (index, _) =
                Index::build(&pass.spec, chunks.collect::<Result<_>>()?, &Workers::new(1))?;
            let keys = evaluate_keys(&pass.keys.probe, &probe, &mut vec![])?;
            let (listed, in_runs) = count(&index, &keys, |_, _| false)?;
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
    searches: impl Iterator<Item = (&'a Index, &'a KeyBatch)>,
    broadcast_rows: usize,
) -> Result<bool> {
    let loop_cost = SPOT_CHECK_ROWS * broadcast_rows;
    let mut cost = 0;
    for (index, keys) in searches {
        if keys.rows < 16 * SPOT_CHECK_ROWS {
            return Ok(false);
        }
        let rows = spread(keys.rows, SPOT_CHECK_ROWS);
        let columns = keys.columns.iter().map(|column| take(column, &rows, None));
        let keys = KeyBatch { rows: rows.len(), columns: columns.collect::<Result<_, _>>()? };
        let cost_of = |listed, in_runs| cost + LISTED_PAIR_COST * listed + in_runs;
        let (listed, in_runs) =
            count(index, &keys, |listed, in_runs| cost_of(listed, in_runs) > loop_cost)?;
        cost = cost_of(listed, in_runs);
    }
    Ok(cost > loop_cost)
}
