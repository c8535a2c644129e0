//! Joins on DataFusion's `cosine_distance`, `array_distance` and `inner_product`.
//!
//! - `key` reads lists as 32-bit floats.
//! - `bounds` limits a metric from both sides, and `screen` applies that to blocks of pairs.
//!
//! The index only rules pairs out. DataFusion's function decides about the rest, so its rounding,
//! its NULLs and its errors are kept.

mod bounds;
mod key;
mod screen;

use std::time::{Duration, Instant};

use datafusion::arrow::array::{AsArray, BinaryViewArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExprRef;

use super::scores::{self, Best, Call, Goal, Scale, Thresholds, group_rows, opposed};
use crate::support::{
    BUILT_IN, BuildRows, BuildSize, Candidates, Cursor, Index, IndexBuilder, IndexPlan,
    JoinSupport, ProbeRows, Request, Sides, arguments,
};
use bounds::Metric;
use screen::{BLOCK_ROWS, Block, Question, Screen};

/// A block is made smaller if its top k would have more rows than this in all.
const MAX_KEPT: usize = 1 << 16;
const TIME_PER_FILL: Duration = Duration::from_millis(2);

/// An exact index for joins on DataFusion's `cosine_distance`, `array_distance` and
/// `inner_product`, as a threshold or as a top k. It adds no functions.
///
/// ```
/// use std::sync::Arc;
///
/// use datafusion::prelude::SessionContext;
/// use datafusion_broadcast_join::{Vectors, prelude::*};
///
/// let ctx = SessionContext::new();
/// ctx.register_join_support(Arc::new(Vectors::default()));
/// ```
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Vectors;

impl JoinSupport for Vectors {
    fn name(&self) -> &str {
        "vectors"
    }

    fn index(&self, request: Request, sides: &Sides) -> Result<Option<IndexPlan>> {
        let nulls_first = matches!(request, Request::TopK { key, .. } if key.options.nulls_first);
        let builder = |(metric, types): (Metric, [DataType; 2]), goal: &mut Goal| {
            let is_rounded =
                !types.iter().all(|own| matches!(own, DataType::Float16 | DataType::Float32));
            let element_bytes = types[0].primitive_width().unwrap_or(1);
            goal.is_exact = false;
            Builder {
                question: Question { metric, is_rounded, nulls_first },
                element_bytes,
                goal: *goal,
            }
        };
        Ok(scores::plan(request, sides, |expr| recognise(expr, sides), builder))
    }
}

/// A call of a metric, with the type of each side's numbers.
fn recognise(expr: &PhysicalExprRef, sides: &Sides) -> Option<Call<(Metric, [DataType; 2])>> {
    // Rounding can take a cosine distance a little beyond 0 and 2.
    let metrics = [
        ("cosine_distance", Metric::Cosine, Scale { worst: 2.5, best: -0.5 }),
        ("array_distance", Metric::Euclidean, Scale { worst: f64::INFINITY, best: 0.0 }),
        (
            "inner_product",
            Metric::InnerProduct,
            Scale { worst: f64::NEG_INFINITY, best: f64::INFINITY },
        ),
    ];
    let call = |expr, name| arguments(expr, BUILT_IN.get(name)?);
    let ([one, other], metric, scale) = metrics
        .into_iter()
        .find_map(|(name, metric, scale)| Some((call(expr, name)?, metric, scale)))?
    else {
        return None;
    };
    let lists = opposed([one, other], sides)?;
    lists
        .iter()
        .all(|list| key::element_type(list, sides) == Some(DataType::Float64))
        .then_some(())?;
    let [build, probe] = lists.each_ref().map(|list| key::uncast(list, sides));
    // Coordinates that are written out are few, and the operator's k-d tree serves them better.
    let is_written_out =
        |list| BUILT_IN.get("make_array").and_then(|own| arguments(list, own)).is_some();
    if metric == Metric::Euclidean && is_written_out(build) && is_written_out(probe) {
        return None;
    }
    let types = [key::element_type(build, sides)?, key::element_type(probe, sides)?];
    let keys = [key::key(build, sides)?, key::key(probe, sides)?];
    Some(Call { function: (metric, types), scale, keys })
}

#[derive(Debug)]
struct Builder {
    question: Question,
    element_bytes: usize,
    goal: Goal,
}

impl IndexBuilder for Builder {
    /// A number takes a code, as much again if panels are half empty, and its float in the key.
    fn peak_bytes(&self, size: &BuildSize) -> usize {
        size.rows * 192 + size.value_bytes / self.element_bytes * (2 + size_of::<f32>())
    }

    fn build(&self, rows: &BuildRows) -> Result<Option<Box<dyn Index>>> {
        let vectors = rows.keys()[0].as_binary_view().clone();
        let screen = Screen::build(self.question, vectors, &group_rows(rows), rows.workers)?;
        Ok(Some(Box::new(VectorIndex { screen, thresholds: self.goal.on(rows) })))
    }
}

struct VectorIndex {
    screen: Screen<BinaryViewArray>,
    thresholds: Thresholds,
}

impl Index for VectorIndex {
    fn bytes(&self) -> usize {
        self.screen.bytes() + self.thresholds.bytes()
    }

    fn search(&self, rows: ProbeRows) -> Result<Box<dyn Cursor + '_>> {
        let groups = rows.groups().iter().enumerate();
        let mut waiting =
            Vec::from_iter(groups.filter_map(|(row, group)| Some((group.as_ref()?.number(), row))));
        waiting.sort_unstable();
        Ok(Box::new(VectorCursor {
            index: self,
            vectors: rows.keys()[0].as_binary_view().clone(),
            least: self.thresholds.by_probe_row(&rows),
            waiting,
            next: 0,
            block: Block::default(),
            fine: self.thresholds.collector(self.thresholds.top_k(&rows)),
        }))
    }
}

struct VectorCursor<'a, Least> {
    index: &'a VectorIndex,
    vectors: BinaryViewArray,
    least: Least,
    /// The groups and the probe rows, sorted, and how many of them have been in a block.
    waiting: Vec<(usize, usize)>,
    next: usize,
    block: Block<'a>,
    fine: Best<'a>,
}

impl<Least: Fn(usize) -> f64 + Send> Cursor for VectorCursor<'_, Least> {
    fn fill(&mut self, out: &mut Candidates) -> Result<bool> {
        let (start, VectorIndex { screen, thresholds }) = (Instant::now(), self.index);
        loop {
            if self.block.is_done() {
                let rest = &self.waiting[self.next..];
                let Some(&(group, _)) = rest.first() else { return Ok(false) };
                let most = self
                    .fine
                    .top_k()
                    .map_or(BLOCK_ROWS, |top| (MAX_KEPT / top.k).clamp(1, BLOCK_ROWS));
                let count = rest.iter().take(most).take_while(|own| own.0 == group).count();
                self.next += count;
                let rows = rest[..count].iter().filter(|own| out.wants(own.1)).map(|&(_, row)| {
                    let mut best = thresholds.collector(self.fine.top_k());
                    best.start((self.least)(row));
                    (row, best)
                });
                screen.start(&mut self.block, group, &self.vectors, rows);
            }
            screen.advance(&mut self.block, &self.vectors, &mut self.fine, |row, other| {
                out.push(row, other)
            });
            self.block.short_rows().for_each(|row| out.may_end_in_null(row));
            if out.is_full() || start.elapsed() > TIME_PER_FILL {
                return Ok(true);
            }
        }
    }
}
