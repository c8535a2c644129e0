//! Chooses between listing a reduction's pairs and merging stored states, from samples of both
//! sides. Merging costs the same however many matches a row has, so listing wins if they are few.
//!
//! Costs are counted in pairs. A sample can miss the rows with many matches, so a choice whose cost
//! depends on them comes with a [`Fallback`], which bounds the loss as in the ski rental problem.

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use hashbrown::HashMap;

use super::sampling::{WORTH_SAMPLING, sample, visits_per_row};
use crate::condition::{AccessPath, IndexScan, evaluate};
use crate::exec::join::Join;
use crate::index::KeyHasher;
use crate::kernels::{PerRole, Role};
use crate::tuning::{ShortCut, Threshold};

const SAMPLE_ROWS: PerRole<usize> = PerRole { build: 1024, probe: 256 };
/// A sample is spread over up to this many batches, since rows often come in the order of a key.
const SAMPLED_BATCHES: PerRole<usize> = PerRole { build: 32, probe: 8 };
/// What any index costs for each row of a side.
const INDEX_COST: PerRole<f64> = PerRole { build: 10.0, probe: 3.0 };
/// A choice that cannot be taken back lists pairs only if that looks this many times cheaper.
const FINAL_MARGIN: f64 = 8.0;
/// This many pairs take too little time to build a second table for.
const FREE_PAIRS: Threshold = Threshold::new(1 << 20, 16);

/// Whether a table can be replaced if its access path turns out to be costly.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Attempt {
    First,
    Final,
    /// The table replaces one that has used up the allowance of its [`Fallback`].
    AfterFallback,
}

/// The pairs that a table may visit before the access path of bounded cost takes over.
#[derive(Clone, Copy)]
pub(crate) struct Fallback {
    /// What building that path's index costs.
    pub allowance: usize,
    /// What it would cost for each probe row.
    pub per_row: usize,
}

pub(crate) struct Estimate {
    pub access_path: usize,
    pub cost: f64,
    pub fallback: Option<Fallback>,
}

impl Join {
    pub fn can_merge_matches(&self) -> bool {
        self.access_paths.iter().any(|path| path.reduction_cost().is_some())
    }
}

fn rows_of(batches: &[RecordBatch]) -> usize {
    batches.iter().map(RecordBatch::num_rows).sum()
}

/// Rows from all over the batches.
fn spread_sample(
    batches: &[RecordBatch],
    scan: &IndexScan,
    role: Role,
) -> Result<Vec<RecordBatch>> {
    let some = batches.iter().step_by(batches.len().div_ceil(SAMPLED_BATCHES[role]));
    let share = SAMPLE_ROWS[role] / some.len();
    some.map(|batch| sample(batch, scan, role, share)).collect()
}

/// The number of distinct values of some build keys, by Chao's estimator. A key that fails on the
/// sample is taken to be unique.
fn distinct_values(keys: &[usize], scan: &IndexScan, some: &[RecordBatch], rows: f64) -> f64 {
    let (hasher, mut counts) = (KeyHasher::default(), HashMap::<u64, usize>::new());
    for batch in some {
        let values = keys.iter().map(|&key| evaluate(&scan.keys.build[key], batch));
        let values = values.collect::<Result<Vec<_>>>();
        let Ok(hashes) = values.and_then(|values| hasher.hash(&values, batch.num_rows())) else {
            return rows;
        };
        hashes.into_iter().for_each(|hash| *counts.entry(hash).or_default() += 1);
    }
    let [once, twice] =
        [1, 2].map(|times| counts.values().filter(|&&own| own == times).count() as f64);
    let most_unseen = once * (rows / rows_of(some) as f64 - 1.0);
    let unseen = if twice == 0.0 { most_unseen } else { once * once / (2.0 * twice) };
    counts.len() as f64 + unseen.min(most_unseen)
}

/// How many searches a probe row takes: one for each value of the build side's group keys among
/// the rows with its equality keys.
fn searches_per_row(path: &AccessPath, build: &[RecordBatch]) -> Result<f64> {
    let Some(scan) = path.index_scans.iter().find(|scan| !scan.group_keys().is_empty()) else {
        return Ok(1.0);
    };
    let (some, rows) = (spread_sample(build, scan, Role::Build)?, rows_of(build) as f64);
    let equal = Vec::from_iter(scan.spec.equalities.iter().map(|equality| equality.keys.build));
    let distinct = |keys: &[usize]| distinct_values(keys, scan, &some, rows);
    Ok((distinct(&[&equal, scan.group_keys()].concat()) / distinct(&equal)).max(1.0))
}

/// The pairs that a probe row visits one by one.
fn visits(join: &Join, path: &AccessPath, sides: PerRole<&[RecordBatch]>) -> Result<f64> {
    let rows = rows_of(sides.build) as f64;
    let mut total = if path.index_scans.is_empty() { rows } else { 0.0 };
    for scan in &path.index_scans {
        let build = spread_sample(sides.build, scan, Role::Build)?;
        let probe = spread_sample(sides.probe, scan, Role::Probe)?;
        total += visits_per_row(join, scan, &build, &probe)? * rows / rows_of(&build) as f64;
    }
    Ok(total)
}

/// Estimates the cost of the join with each access path, and returns the cheapest. `sides` has all
/// build rows, and at least one of the `probe_rows`.
pub(crate) fn cheapest(
    join: &Join,
    sides: PerRole<&[RecordBatch]>,
    probe_rows: usize,
    attempt: Attempt,
) -> Result<Estimate> {
    let (build_rows, probe_rows) = (rows_of(sides.build) as f64, probe_rows as f64);
    let of_any_index = INDEX_COST.build * build_rows + INDEX_COST.probe * probe_rows;
    let is_small = build_rows * probe_rows < WORTH_SAMPLING.get() as f64;
    let mut best = Estimate { access_path: 0, cost: f64::INFINITY, fallback: None };
    if is_small && join.access_paths[0].merges_at_once() {
        return Ok(Estimate { cost: of_any_index, ..best });
    }
    let (mut fallback, mut is_bounded) = (None, false);
    for (access_path, path) in join.access_paths.iter().enumerate() {
        let (merging, mut cost) = (path.reduction_cost(), of_any_index);
        let is_own_bounded = merging.is_some_and(|own| own.is_bounded);
        if let Some(merging) = merging {
            let of_build = merging.per_build_row * build_rows;
            let per_row = merging.per_search * searches_per_row(path, sides.build)?;
            cost += of_build + per_row * probe_rows;
            let allowance = of_build as usize + FREE_PAIRS.get();
            fallback = is_own_bounded.then_some(Fallback { allowance, per_row: per_row as usize });
        }
        if !is_own_bounded {
            if attempt == Attempt::AfterFallback || cost >= best.cost {
                continue;
            }
            cost += visits(join, path, sides)? * probe_rows;
        }
        let margin =
            if attempt == Attempt::Final && merging.is_none() { FINAL_MARGIN } else { 1.0 };
        let is_listing_instead = merging.is_none() && fallback.is_some();
        if (cost - of_any_index) * margin < best.cost - of_any_index
            && (!is_listing_instead || ShortCut::PairsIfFew.is_taken())
        {
            (best.access_path, best.cost, is_bounded) = (access_path, cost, is_own_bounded);
        }
    }
    best.fallback = fallback.filter(|_| !is_bounded && attempt == Attempt::First);
    Ok(best)
}
