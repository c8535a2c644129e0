//! A time beyond the year 2262 where a node brings whole columns to one type: in `VALUES`, in a
//! `UNION`, in the keys of an `EXCEPT` or an `INTERSECT`, and in an `INSERT`.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, DFSchemaRef, Result};
use datafusion::logical_expr::type_coercion::binary::type_union_coercion;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    DmlStatement, Expr, ExprSchemable, Join, LogicalPlan, LogicalPlanBuilder, Union, Values,
    WriteOp, cast,
};
use recursive::recursive;

use super::times::{corrected, is_late, mixed, widened};

/// The node's inputs and its own expressions must have been corrected already.
pub(super) fn with_late_columns(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let changed = match &plan {
        LogicalPlan::Values(values) => of_values(values)?,
        LogicalPlan::Union(union) => of_union(union)?,
        LogicalPlan::Join(join) if !join.on.is_empty() => of_keys(join)?,
        LogicalPlan::Dml(insert) if matches!(insert.op, WriteOp::Insert(_)) => of_insert(insert)?,
        _ => None,
    };
    Ok(changed.map_or(Transformed::no(plan), Transformed::yes))
}

/// Gives each column its new type, if it has one. `None` if none has.
fn retyped(schema: &DFSchema, types: &[Option<DataType>]) -> Result<Option<DFSchemaRef>> {
    if types.iter().all(Option::is_none) {
        return Ok(None);
    }
    let fields = schema.iter().zip(types).map(|((table, field), new)| {
        let new = new.clone().map(|new| Arc::new(Field::clone(field).with_data_type(new)));
        (table.cloned(), new.unwrap_or_else(|| Arc::clone(field)))
    });
    Ok(Some(Arc::new(DFSchema::new_with_metadata(fields.collect(), schema.metadata().clone())?)))
}

fn with_types(input: &Arc<LogicalPlan>, types: &[Option<DataType>]) -> Result<Arc<LogicalPlan>> {
    let columns = input.schema().columns().into_iter().zip(types);
    let columns = columns.map(|(column, new)| match new {
        Some(new) => cast(Expr::Column(column.clone()), new.clone())
            .alias_qualified(column.relation, column.name),
        None => Expr::Column(column),
    });
    LogicalPlanBuilder::from(Arc::clone(input)).project(columns)?.build().map(Arc::new)
}

/// A table keeps its types, so it must refuse a time that they cannot hold.
fn of_insert(insert: &DmlStatement) -> Result<Option<LogicalPlan>> {
    let target = insert.target.schema();
    let types =
        Vec::from_iter(insert.input.schema().fields().iter().enumerate().map(|(at, own)| {
            let wanted = target.fields().get(at)?.data_type();
            (widened(wanted)? == *own.data_type()).then(|| wanted.clone())
        }));
    if types.iter().all(Option::is_none) {
        return Ok(None);
    }
    let input = with_types(&insert.input, &types)?;
    Ok(Some(LogicalPlan::Dml(DmlStatement { input, ..insert.clone() })))
}

fn of_values(Values { schema, values }: &Values) -> Result<Option<LogicalPlan>> {
    let types = Vec::from_iter(schema.fields().iter().enumerate().map(|(at, field)| {
        let is_in_a_row = |wide: &DataType| {
            values.iter().any(|row| row[at].get_type(schema).is_ok_and(|own| own == *wide))
        };
        widened(field.data_type()).filter(is_in_a_row)
    }));
    let Some(schema) = retyped(schema, &types)? else { return Ok(None) };
    let converted = |(value, new): (&Expr, &Option<DataType>)| match new {
        Some(new) => cast(value.clone().unalias(), new.clone()),
        None => value.clone(),
    };
    let values = values.iter().map(|row| row.iter().zip(&types).map(converted).collect());
    Ok(Some(LogicalPlan::Values(Values { schema, values: values.collect() })))
}

fn of_union(union: &Union) -> Result<Option<LogicalPlan>> {
    let width = union.schema.fields().len();
    if union.inputs.iter().any(|input| input.schema().fields().len() != width) {
        return Ok(None);
    }
    let types = Vec::from_iter((0..width).map(|at| {
        let wide = widened(&common_type(union, at)?)?;
        union.inputs.iter().any(|input| holds_late(input, at)).then_some(wide)
    }));
    let Some(schema) = retyped(&union.schema, &types)? else { return Ok(None) };
    let inputs = union.inputs.iter().map(|input| with_types(input, &types));
    let inputs = inputs.collect::<Result<_>>()?;
    Ok(Some(LogicalPlan::Union(Union { inputs, schema })))
}

/// The type that DataFusion will give a column. Until then, it has that of the first input.
#[recursive]
fn common_type(union: &Union, at: usize) -> Option<DataType> {
    union.inputs.iter().try_fold(union.schema.field(at).data_type().clone(), |all, input| {
        match &**input {
            LogicalPlan::Union(inner) => type_union_coercion(&all, &common_type(inner, at)?),
            other => type_union_coercion(&all, other.schema().field(at).data_type()),
        }
    })
}

/// Whether a late constant of the statement can reach this column.
#[recursive]
fn holds_late(plan: &LogicalPlan, at: usize) -> bool {
    match plan {
        LogicalPlan::Values(own) => own.values.iter().any(|row| gives_late(&row[at], &[])),
        LogicalPlan::Projection(own) => gives_late(&own.expr[at], &[&own.input]),
        LogicalPlan::SubqueryAlias(own) => holds_late(&own.input, at),
        LogicalPlan::Union(own) => own.inputs.iter().any(|input| holds_late(input, at)),
        _ => gives_late(&Expr::from(plan.schema().qualified_field(at)), &plan.inputs()),
    }
}

#[recursive]
fn gives_late(expr: &Expr, inputs: &[&LogicalPlan]) -> bool {
    match expr {
        Expr::Column(column) => inputs.iter().any(|input| {
            input.schema().maybe_index_of_column(column).is_some_and(|at| holds_late(input, at))
        }),
        Expr::Alias(own) => gives_late(&own.expr, inputs),
        Expr::Cast(own) => gives_late(&own.expr, inputs),
        _ => is_late(expr) || mixed(expr).into_iter().any(|own| gives_late(own, inputs)),
    }
}

fn of_keys(join: &Join) -> Result<Option<LogicalPlan>> {
    let (schema, mut on) = (merge_schema(&[&join.left, &join.right]), join.on.clone());
    for (one, other) in &mut on {
        // Both keys may have one name, which only their own inputs tell apart.
        let types = [one.get_type(join.left.schema()), other.get_type(join.right.schema())];
        if types.map(Result::ok) == [&*one, other].map(|key| key.get_type(&schema).ok())
            && let Expr::BinaryExpr(equality) =
                corrected(one.clone().eq(other.clone()), &schema)?.data
        {
            (*one, *other) = (*equality.left, *equality.right);
        }
    }
    Ok((on != join.on).then(|| LogicalPlan::Join(Join { on, ..join.clone() })))
}
