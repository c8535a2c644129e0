//! Evaluates one expression on many pairs at once: a leaf of the exact check, or any other value.
//!
//! Its one-sided parts are *hoisted* into slots, which are numbered expressions computed once for
//! each row and not for each pair. The rest runs on a vector kernel if it can, and else in
//! DataFusion. There, a value that all pairs share is bound into the expression as a literal.
//!
//! ```text
//! lower(a.s) LIKE b.p || '%'  ──►  probe slot 0 LIKE build slot 0
//! ```

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, RecordBatch, RecordBatchOptions, UInt32Array,
};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::{cast, take};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, ScalarValue};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::{Column, LambdaExpr, Literal};
use datafusion::physical_expr::utils::collect_columns;

use super::constants::shielded;
use super::input::{Hoisting, SlotReader, SlotValues};
use super::kernel::run::Kernel;
use super::patterns::{PatternExpr, compiled_by_datafusion};
use crate::condition::scope::{Reads, Scope, Slots, renumber};
use crate::condition::spelling::parts;
use crate::index::OuterLoopSide;
use crate::kernels::Role;
use crate::tuning::{ShortCut, Threshold};

/// Each hoisted part is a column held in memory, so a huge condition must not hoist them all.
const MAX_SLOTS: Threshold = Threshold::new(64, 3);

/// Binding a literal rebuilds the expression in each call. That costs more than it saves beyond
/// this many nodes, or this many children of one node, such as the items of an `IN` list.
const MAX_BOUND_NODES: usize = 128;
const MAX_BOUND_CHILDREN: usize = 12;

pub(crate) struct Formula {
    /// Column `n` is the slot `inputs[n]`.
    expr: PhysicalExprRef,
    inputs: Vec<(Role, usize)>,
    schema: SchemaRef,
    kernel: Option<Kernel>,
    /// Whether shared values may be bound as literals. A volatile function of literals, for one,
    /// might be called once instead of once for each pair.
    takes_constants: bool,
    pub outer_loop_side: Option<OuterLoopSide>,
}

impl Formula {
    pub fn compile(
        expr: &PhysicalExprRef,
        scope: &Scope,
        hoisting: Hoisting,
        slots: &mut Slots,
    ) -> Result<Self> {
        let is_opaque = scope.reads(expr) == Reads::Opaque;
        let has_lambda = expr.exists(|node| Ok(node.is::<LambdaExpr>()))?;
        let hoists = hoisting == Hoisting::On && !is_opaque && !has_lambda;
        let (mut inputs, mut fields) = (vec![], vec![]);
        let replaced = Arc::clone(expr).transform_down(|node| {
            let is_column = node.is::<Column>();
            let reads = if is_column || hoists { scope.reads(&node) } else { Reads::Opaque };
            let role = match reads {
                Reads::Only(role) if is_column || slots.len(role) < MAX_SLOTS.get() => role,
                _ => return Ok(Transformed::no(node)),
            };
            let input = (role, slots.add(role, &node));
            let index = inputs.iter().position(|known| *known == input).unwrap_or(inputs.len());
            if index == inputs.len() {
                inputs.push(input);
                fields.push(Field::clone(&*scope.field(&node)?).with_nullable(true));
            }
            let column: PhysicalExprRef = Arc::new(Column::new(fields[index].name(), index));
            Ok(Transformed::new(column, true, TreeNodeRecursion::Jump))
        });
        let expr = renumber(&replaced.data()?, scope.width(), inputs.len(), |column| column)?;
        let schema = Arc::new(Schema::new(fields));
        let kernel = if is_opaque { None } else { Kernel::compile(&expr, &schema) };
        let kernel = kernel.filter(|_| ShortCut::Kernel.is_taken());
        let (is_plain, nodes) = (!is_opaque && !has_lambda, parts(&expr));
        let takes_constants = is_plain
            && nodes.len() <= MAX_BOUND_NODES
            && nodes.iter().all(|node| node.children().len() <= MAX_BOUND_CHILDREN);
        let mut formula =
            Self { expr, inputs, schema, kernel, takes_constants, outer_loop_side: None };
        if is_plain {
            formula.prepare_for_constants()?;
        }
        Ok(formula)
    }

    /// Swaps in cached patterns, shields the nodes that must not get scalars, and notes which
    /// side's row is best kept fixed.
    fn prepare_for_constants(&mut self) -> Result<()> {
        let role_of = |expr: &PhysicalExprRef| {
            only_one(collect_columns(expr).iter().map(|column| self.inputs[column.index()].0))
        };
        let fields = self.inputs.iter().zip(self.schema.fields());
        let nested = fields.filter(|(_, field)| field.data_type().is_nested());
        let mut outer_loop_side =
            only_one(nested.map(|((role, _), _)| role.other())).map(OuterLoopSide::Preferred);
        let prepared = Arc::clone(&self.expr).transform_up(|node| {
            if let Some(own) = PatternExpr::replacing(&node, &self.schema)
                && ShortCut::CompiledPatterns.is_taken()
            {
                outer_loop_side =
                    role_of(&own.pattern).map(OuterLoopSide::Preferred).max(outer_loop_side);
                return Ok(Transformed::yes(Arc::new(own) as PhysicalExprRef));
            }
            outer_loop_side = compiled_by_datafusion(&node)
                .and_then(role_of)
                .map(OuterLoopSide::Needed)
                .max(outer_loop_side);
            shielded(node).map(Transformed::yes)
        });
        (self.expr, self.outer_loop_side) = (prepared.data()?, outer_loop_side);
        Ok(())
    }

    pub fn is_cheap(&self) -> bool {
        self.kernel.is_some() || self.expr.is::<Column>()
    }

    pub fn evaluate(&self, inputs: SlotReader, live: &BooleanBuffer) -> Result<BooleanBuffer> {
        let values = self.read(inputs)?;
        if let Some(passed) = self.kernel.as_ref().and_then(|kernel| kernel.evaluate(&values, live))
        {
            return Ok(passed);
        }
        let result = cast(&self.on_live(values, live)?, &DataType::Boolean)?;
        let passed = result.as_boolean().values() & live;
        Ok(result.nulls().map_or_else(|| passed.clone(), |nulls| &passed & nulls.inner()))
    }

    fn on_live(&self, values: Vec<SlotValues>, live: &BooleanBuffer) -> Result<ArrayRef> {
        let (expr, batch) = self.bind(values, live.len())?;
        // Selecting costs a copy, so all pairs are tried first if most are live. An error there may
        // come from a pair that is not live, so it only leads to the selection.
        let on_all = (2 * live.count_set_bits() > live.len()).then(|| expr.evaluate(&batch));
        let result = match on_all {
            Some(Ok(result)) => result,
            _ => expr.evaluate_selection(&batch, &BooleanArray::new(live.clone(), None))?,
        };
        result.into_array(live.len())
    }

    /// As [`Self::compute`], but only the `live` pairs can raise an error or have a valid result.
    pub fn compute_live(&self, inputs: SlotReader, live: &BooleanBuffer) -> Result<ArrayRef> {
        self.on_live(self.read(inputs)?, live)
    }

    /// Computes a value of any type.
    pub fn compute(&self, inputs: SlotReader, pairs: usize) -> Result<ArrayRef> {
        let (expr, batch) = self.bind(self.read(inputs)?, pairs)?;
        expr.evaluate(&batch)?.into_array(pairs)
    }

    fn read(&self, inputs: SlotReader) -> Result<Vec<SlotValues>> {
        self.inputs.iter().map(|&(role, slot)| inputs(role, slot)).collect()
    }

    pub fn slots(&self, role: Role) -> Vec<usize> {
        self.inputs.iter().filter(|(of, _)| *of == role).map(|&(_, slot)| slot).collect()
    }

    /// The expression and the batch to evaluate it on. Where it is safe, a value that all pairs
    /// share becomes a literal instead of a repeated column.
    fn bind(
        &self,
        values: Vec<SlotValues>,
        pairs: usize,
    ) -> Result<(PhysicalExprRef, RecordBatch)> {
        let (mut fields, mut columns) = (vec![], vec![]);
        let mut replacements: Vec<PhysicalExprRef> = vec![];
        for (value, field) in values.into_iter().zip(self.schema.fields()) {
            let data_type = field.data_type();
            let is_plain = data_type.is_primitive()
                || data_type.is_string()
                || *data_type == DataType::Boolean;
            let column = match value {
                SlotValues::Same(one)
                    if self.takes_constants
                        && is_plain
                        && field.metadata().is_empty()
                        && ShortCut::BoundConstants.is_taken() =>
                {
                    replacements
                        .push(Arc::new(Literal::new(ScalarValue::try_from_array(&one, 0)?)));
                    continue;
                }
                SlotValues::Same(one) => take(&one, &UInt32Array::from(vec![0; pairs]), None)?,
                SlotValues::Each(column) => column,
            };
            replacements.push(Arc::new(Column::new(field.name(), columns.len())));
            fields.push(Arc::clone(field));
            columns.push(column);
        }
        let mut expr = Arc::clone(&self.expr);
        if columns.len() < replacements.len() {
            expr = substituted(&expr, &replacements)?;
        }
        let options =
            RecordBatchOptions::new().with_row_count(Some(pairs)).with_match_field_names(false);
        let schema = Arc::new(Schema::new(fields));
        Ok((expr, RecordBatch::try_new_with_options(schema, columns, &options)?))
    }
}

/// The role, if there is at least one and all are the same.
fn only_one(mut roles: impl Iterator<Item = Role>) -> Option<Role> {
    roles.next().filter(|&first| roles.all(|role| role == first))
}

/// Replaces each column reference in `expr` with the entry of `columns` at the column's index.
pub(crate) fn substituted(
    expr: &PhysicalExprRef,
    columns: &[PhysicalExprRef],
) -> Result<PhysicalExprRef> {
    let replaced = Arc::clone(expr).transform_up(|part| {
        let column = part.downcast_ref::<Column>().and_then(|own| columns.get(own.index()));
        Ok(column.cloned().map_or(Transformed::no(part), Transformed::yes))
    });
    replaced.data()
}
