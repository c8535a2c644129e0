//! A dynamic filter, which tells the probe side's scan which key values can match a build row.
//!
//! The filter is pushed down as `true` at planning time, and is narrowed once the build side is in
//! memory. A Parquet scan can then skip row groups and pages. It is derived from the equalities and
//! inequalities of the index scans:
//!
//! ```text
//! condition   p.x BETWEEN b.lo AND b.hi
//! build rows  (1, 5)  (4, 9)  (20, 30)
//! filter      (p.x >= 1 AND p.x <= 9) OR (p.x >= 20 AND p.x <= 30)
//! ```
//!
//! The filter may pass rows that have no match, but must never reject one that has a match.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, ScalarValue};
use datafusion::functions_aggregate::min_max::{MaxAccumulator, MinAccumulator};
use datafusion::logical_expr::{Accumulator, Operator};
use datafusion::physical_expr::expressions::{
    BinaryExpr, CastExpr, Column, DynamicFilterPhysicalExpr, IsNullExpr, lit,
};
use datafusion::physical_expr::{PhysicalExpr, PhysicalExprRef};
use datafusion::physical_plan::ExecutionPlan;

use crate::condition::{IndexScan, Predicate, evaluate};
use crate::exec::join::Join;
use crate::index::Direction;
use crate::kernels::{Role, value_type};
use crate::tuning::Threshold;

/// With more build rows than this, each batch gives one range, from its least to its greatest
/// value.
const MAX_LISTED_ROWS: Threshold = Threshold::new(4096, 8);
/// The most ranges for a key, since each is tested against every row group's and page's statistics.
const MAX_RANGES: usize = 20;

/// A build-side key that limits a probe-side key from above or from below.
#[derive(Clone, Debug)]
struct BuildBound {
    build: PhysicalExprRef,
    is_open_if_null: bool,
}

/// The limits that one index scan puts on one probe-side key.
#[derive(Clone, Debug)]
struct KeyLimits {
    key: PhysicalExprRef,
    data_type: DataType,
    least: Option<BuildBound>,
    greatest: Option<BuildBound>,
    null_may_match: bool,
}

/// The least and the greatest value, both included. An end that is `None` is unbounded.
type ValueRange = (Option<ScalarValue>, Option<ScalarValue>);

#[derive(Clone, Debug)]
pub(crate) struct DynamicFilter {
    pub expr: Arc<DynamicFilterPhysicalExpr>,
    /// One entry for each index scan. A probe row must be within all the limits of some entry.
    alternatives: Vec<Vec<KeyLimits>>,
}

impl DynamicFilter {
    /// Returns `None` if the join emits unmatched probe rows, or no access path limits a simple
    /// key.
    pub fn new(join: &Join, probe: &Schema) -> Option<Self> {
        if join.keeps_unmatched(Role::Probe) {
            return None;
        }
        let of_index_scans = |index_scans: &[IndexScan]| {
            index_scans.iter().map(|index_scan| limits(index_scan, probe)).collect()
        };
        let mut all =
            join.access_paths.iter().map(|access_path| of_index_scans(&access_path.index_scans));
        let alternatives: Vec<Vec<KeyLimits>> =
            all.find(|all: &Vec<Vec<_>>| !all.is_empty() && !all.iter().any(Vec::is_empty))?;
        let keys = alternatives.iter().flatten().map(|limits| Arc::clone(&limits.key)).collect();
        Some(Self { expr: Arc::new(DynamicFilterPhysicalExpr::new(keys, lit(true))), alternatives })
    }

    /// Whether some node of the plan has taken up the filter.
    pub fn is_read_in(&self, plan: &Arc<dyn ExecutionPlan>) -> Result<bool> {
        let id = self.expr.expression_id();
        plan.exists(|node| {
            let mut is_read = false;
            node.apply_expressions(&mut |root| {
                is_read |= root.exists(|expr| Ok(expr.expression_id() == id))?;
                Ok(TreeNodeRecursion::Continue)
            })?;
            Ok(is_read)
        })
    }

    /// Lets every row pass again, since a plan may run a second time with other build rows.
    pub fn reset(&self) -> Result<()> {
        self.expr.update(lit(true))
    }

    pub fn narrow(&self, build: &[RecordBatch]) -> Result<()> {
        // A build key that fails to evaluate limits nothing.
        let all = |limits: &Vec<KeyLimits>| {
            Predicate::All(limits.iter().filter_map(|one| one.test(build).ok().flatten()).collect())
        };
        self.expr.update(Predicate::Any(self.alternatives.iter().map(all).collect()).to_expr())
    }
}

fn limits(index_scan: &IndexScan, probe: &Schema) -> Vec<KeyLimits> {
    let equal =
        index_scan.spec.equalities.iter().map(|equal| (equal.keys, None, false, equal.nulls_match));
    let bounds = index_scan.spec.bounds().iter().map(|bound| {
        (bound.keys, Some(bound.direction), bound.null_passes.build, bound.null_passes.probe)
    });
    let mut all: Vec<KeyLimits> = vec![];
    for (keys, direction, is_open_if_null, null_may_match) in equal.chain(bounds) {
        let key = &index_scan.keys.probe[keys.probe];
        let Some(data_type) = type_if_prunable(key, probe) else { continue };
        let at = all.iter().position(|known| known.key.eq(key)).unwrap_or(all.len());
        if at == all.len() {
            let key = Arc::clone(key);
            all.push(KeyLimits { key, data_type, least: None, greatest: None, null_may_match });
        }
        let end =
            BuildBound { build: Arc::clone(&index_scan.keys.build[keys.build]), is_open_if_null };
        all[at].null_may_match |= null_may_match;
        if direction != Some(Direction::AtLeast) {
            all[at].least.get_or_insert(end.clone());
        }
        if direction != Some(Direction::AtMost) {
            all[at].greatest.get_or_insert(end);
        }
    }
    all
}

/// The key's type, if the key is a column or a lossless cast of one, and its type has statistics.
/// The scan evaluates the key on rows that the join would never see, so it must not fail.
fn type_if_prunable(key: &PhysicalExprRef, probe: &Schema) -> Option<DataType> {
    let data_type = key.data_type(probe).ok()?;
    let is_plain = key.downcast_ref::<CastExpr>().map_or(key.is::<Column>(), |cast| {
        let keeps_value = |from: DataType| {
            cast.is_bigger_cast(&from) || value_type(&from).is_string() && data_type.is_string()
        };
        cast.expr().is::<Column>() && cast.expr().data_type(probe).is_ok_and(keeps_value)
    });
    let has_statistics = match &data_type {
        DataType::Dictionary(_, values) => values.is_string() || values.is_integer(),
        DataType::Interval(_) | DataType::Float16 => false,
        plain => plain.is_primitive() || plain.is_string() || plain.is_binary(),
    };
    (is_plain && has_statistics).then_some(data_type)
}

impl KeyLimits {
    fn test(&self, build: &[RecordBatch]) -> Result<Option<Predicate>> {
        let spans = self.spans(build)?;
        // Parquet's statistics leave out NaN, which sorts beyond all numbers. So a range of floats
        // must be bounded by numbers at both ends.
        let is_usable = |end: &Option<ScalarValue>| match end {
            Some(ScalarValue::Float32(Some(value))) => !value.is_nan(),
            Some(ScalarValue::Float64(Some(value))) => !value.is_nan(),
            end => end.is_some() || !self.data_type.is_floating(),
        };
        if !spans.iter().all(|(least, greatest)| is_usable(least) && is_usable(greatest)) {
            return Ok(None);
        }
        let mut tests = vec![];
        for (least, greatest) in merged(spans) {
            // With `=`, a Bloom filter would be asked for only one of -0.0 and 0.0.
            let is_single = least.is_some() && least == greatest && !self.data_type.is_floating();
            let ends = match is_single {
                true => vec![(Operator::Eq, least)],
                false => vec![(Operator::GtEq, least), (Operator::LtEq, greatest)],
            };
            let mut all = vec![];
            for (operator, end) in ends {
                let Some(end) = end else { continue };
                let end = lit(end.cast_to(&self.data_type)?);
                all.push(Predicate::Leaf(Arc::new(BinaryExpr::new(
                    self.key.clone(),
                    operator,
                    end,
                ))));
            }
            tests.push(Predicate::All(all));
        }
        if self.null_may_match {
            tests.push(Predicate::Leaf(Arc::new(IsNullExpr::new(Arc::clone(&self.key)))));
        }
        Ok(Some(Predicate::Any(tests)))
    }

    /// One range for each build row that can match, or for each batch if there are many rows.
    fn spans(&self, build: &[RecordBatch]) -> Result<Vec<ValueRange>> {
        let is_listed =
            build.iter().map(RecordBatch::num_rows).sum::<usize>() <= MAX_LISTED_ROWS.get();
        let plain_type = value_type(&self.data_type);
        let mut spans = vec![];
        for batch in build {
            // An end that is a NULL value marks rows that match nothing.
            let ends = |end: &Option<BuildBound>, is_least: bool| -> Result<Vec<_>> {
                let Some(end) = end else {
                    return Ok(vec![None; if is_listed { batch.num_rows() } else { 1 }]);
                };
                let values = cast(&evaluate(&end.build, batch)?, plain_type)?;
                if !is_listed {
                    let is_open = end.is_open_if_null && values.null_count() > 0;
                    return Ok(vec![Some(extreme(values, is_least)?).filter(|_| !is_open)]);
                }
                let is_closed = |value: &ScalarValue| !(end.is_open_if_null && value.is_null());
                let at =
                    |row| Ok(Some(ScalarValue::try_from_array(&values, row)?).filter(is_closed));
                (0..values.len()).map(at).collect()
            };
            spans.extend(ends(&self.least, true)?.into_iter().zip(ends(&self.greatest, false)?));
        }
        spans.retain(|(least, greatest)| !least.iter().chain(greatest).any(ScalarValue::is_null));
        Ok(spans)
    }
}

fn extreme(values: ArrayRef, is_least: bool) -> Result<ScalarValue> {
    let mut extreme: Box<dyn Accumulator> = match is_least {
        true => Box::new(MinAccumulator::try_new(values.data_type())?),
        false => Box::new(MaxAccumulator::try_new(values.data_type())?),
    };
    extreme.update_batch(&[values])?;
    extreme.evaluate()
}

/// Covers the ranges with at most [`MAX_RANGES`] ranges, which leave out the widest gaps.
fn merged(mut spans: Vec<ValueRange>) -> Vec<ValueRange> {
    spans.sort_by(|one, other| one.0.partial_cmp(&other.0).unwrap_or(std::cmp::Ordering::Equal));
    let apart = merged_where(spans, |_, end, start| {
        start <= end || start.data_type().is_integer() && start.distance(end) == Some(1)
    });
    let gap = |pair: &[ValueRange]| pair[0].1.as_ref()?.distance(pair[1].0.as_ref()?);
    let mut gaps: Vec<_> = apart.windows(2).map(gap).zip(1..).collect();
    gaps.sort_unstable();
    let kept: Vec<usize> = gaps.into_iter().rev().take(MAX_RANGES - 1).map(|(_, at)| at).collect();
    merged_where(apart, |at, _, _| !kept.contains(&at))
}

/// Merges neighbours among sorted ranges. `joins` gets a range's index, the end of the ranges
/// before it, and its start, and says whether to merge it with them.
fn merged_where(
    sorted: Vec<ValueRange>,
    joins: impl Fn(usize, &ScalarValue, &ScalarValue) -> bool,
) -> Vec<ValueRange> {
    let mut merged: Vec<ValueRange> = vec![];
    for (at, (least, greatest)) in sorted.into_iter().enumerate() {
        let is_joined = |end: &Option<ScalarValue>| {
            end.as_ref().zip(least.as_ref()).is_none_or(|(end, start)| joins(at, end, start))
        };
        match merged.last_mut() {
            Some((_, end)) if is_joined(end) => {
                if end.is_some() && (greatest.is_none() || greatest > *end) {
                    *end = greatest;
                }
            }
            _ => merged.push((least, greatest)),
        }
    }
    merged
}
