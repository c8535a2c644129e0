//! [`RouteExec`] prepares one side of a join for a shuffle by ranges, in one of two modes.
//!
//! In a *survey*, it outputs only a sample of the side's key ranges on each axis (a pair of opposed
//! inequalities). Given a [`Routing`], it outputs the rows with a label that the shuffle hashes to
//! their partition. A row of the owner side comes out once. A row of the other side comes out once
//! for each partition in which it may match.
//!
//! An owner outside its partition's extent could lose matches, so it is an error.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch, UInt32Array};
use datafusion::arrow::compute::take_arrays;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt32Type};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{JoinSide, Result, exec_err, internal_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::metrics::Time;
use datafusion::physical_plan::repartition::BatchPartitioner;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
};
use futures::{StreamExt, TryStreamExt, stream};

use super::survey;
use crate::condition::Condition;
use crate::distributed::Plan;
use crate::distributed::supports::require;
use crate::exec::unary::{has_no_expressions, has_one_input, only_input, unordered, write_name};
use crate::kernels::Role;
use crate::partition::{RangePartitioning, Sample, axes};

const LABEL: &str = "__bin";
/// How many labels are tried for each partition, so that almost surely one hashes to it.
const TRIES_PER_BIN: usize = 64;

#[derive(Clone, Debug)]
pub(in crate::distributed) struct Routing {
    pub axis: usize,
    pub bins: RangePartitioning,
    pub owner: Role,
}

#[derive(Clone, Debug)]
pub(in crate::distributed) struct Side {
    /// Over the left input's columns and then the right's.
    pub condition: Condition,
    pub schemas: [SchemaRef; 2],
    pub build: JoinSide,
    pub role: Role,
}

#[derive(Debug)]
pub(in crate::distributed) struct RouteExec {
    pub side: Side,
    /// `None` for a survey.
    pub routing: Option<Routing>,
    input: Plan,
    properties: Arc<PlanProperties>,
}

impl RouteExec {
    pub fn new(side: Side, routing: Option<Routing>, input: Plan) -> Self {
        let label = [Arc::new(Field::new(LABEL, DataType::UInt32, false))];
        let schema = match routing {
            Some(_) => Arc::new(Schema::new([input.schema().fields(), &label[..]].concat())),
            None => survey::schema(),
        };
        let properties = unordered(schema, &input, input.pipeline_behavior());
        Self { side, routing, input, properties: Arc::new(properties) }
    }

    pub fn label(&self) -> PhysicalExprRef {
        Arc::new(Column::new(LABEL, self.input.schema().fields().len()))
    }
}

/// Finds a label for each range partition that hashes to that partition, since Ballista shuffles by
/// hash only.
fn labels(bins: usize) -> Result<Vec<u32>> {
    let tried = UInt32Array::from_iter_values(0..(bins * TRIES_PER_BIN) as u32);
    let mut partitioner = BatchPartitioner::new_hash_partitioner(
        vec![Arc::new(Column::new(LABEL, 0))],
        bins,
        Time::new(),
    )?;
    let mut labels = vec![None; bins];
    partitioner.partition(
        RecordBatch::try_from_iter([(LABEL, Arc::new(tried) as _)])?,
        |bin, rows| {
            labels[bin] = rows.column(0).as_primitive::<UInt32Type>().values().first().copied();
            Ok(())
        },
    )?;
    labels
        .into_iter()
        .collect::<Option<_>>()
        .ok_or_else(|| internal_datafusion_err!("a bin has no label"))
}

impl DisplayAs for RouteExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write_name(self.name(), format, f)?;
        f.write_str(match &self.routing {
            Some(routing) if routing.owner == self.side.role => "to=own_bin",
            Some(_) => "to=partners_bins",
            None => "to=sample",
        })
    }
}

impl ExecutionPlan for RouteExec {
    has_one_input!();
    has_no_expressions!();

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        let input = only_input(self.as_ref(), children)?;
        Ok(Arc::new(Self::new(self.side.clone(), self.routing.clone(), input)))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        require(&self.side.condition.supports)?;
        let (axes, role, schema) =
            (axes(&self.side.condition, self.side.build)?, self.side.role, self.schema());
        let mut input = self.input.execute(partition, context)?;
        let Some(Routing { axis, bins, owner }) = self.routing.clone() else {
            let surveyed = stream::once(async move {
                let mut samples = vec![Sample::default(); axes.len()];
                while let Some(batch) = input.try_next().await? {
                    for (sample, axis) in samples.iter_mut().zip(&axes) {
                        sample.add(&axis.key_ranges(role, &batch)?);
                    }
                }
                survey::to_rows(&samples)
            });
            return Ok(Box::pin(RecordBatchStreamAdapter::new(schema, surveyed)));
        };
        let axis = axes
            .into_iter()
            .nth(axis)
            .ok_or_else(|| internal_datafusion_err!("a join has no axis {axis}"))?;
        let labels = labels(bins.extents.len())?;
        let labelled = input.map(move |batch| {
            let batch = batch?;
            let key_ranges = axis.key_ranges(role, &batch)?;
            let (mut columns, places) = if role == owner {
                let places = bins.owner_partitions(&key_ranges);
                let mut rows = key_ranges.iter().zip(&places);
                if rows.any(|(row, &bin)| !row.is_void() && !bins.covers(bin as usize, *row)) {
                    return exec_err!(
                        "an input of a partitioned join has changed since it was sampled"
                    );
                }
                (batch.columns().to_vec(), places)
            } else {
                let (rows, places) = bins.replica_partitions(&key_ranges);
                (take_arrays(batch.columns(), &UInt32Array::from(rows), None)?, places)
            };
            let labels = places.into_iter().map(|bin| labels[bin as usize]);
            columns.push(Arc::new(UInt32Array::from_iter_values(labels)));
            Ok(RecordBatch::try_new(Arc::clone(&schema), columns)?)
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), labelled)))
    }
}
