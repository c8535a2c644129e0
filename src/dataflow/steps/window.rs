//! The steps that compute a column from a row's place among others.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::functions_window::expr_fn::{dense_rank, rank as sparse_rank, row_number};
use datafusion::functions_window::nth_value::{first_value_udwf, last_value_udwf};
use datafusion::logical_expr::expr::{NullTreatment, WindowFunction};
use datafusion::logical_expr::{
    Expr, SortExpr, WindowFrame, WindowFrameBound, WindowFrameUnits, cast, lit,
};

use super::arguments::{ignore_case, sort_keys};
use super::columns::assign;
use super::rules::{Mapping, mappings};
use super::step::{Outputs, Step};
use crate::dataflow::fault::{Checked, fail};
use crate::dataflow::scope::{Level, Scope};
use crate::dataflow::script::{Argument, Declared};
use crate::dataflow::stream::Stream;
use crate::dataflow::values::convert::convert;

struct Over {
    partition: Vec<Expr>,
    order: Vec<SortExpr>,
    frame: WindowFrame,
}

impl Over {
    /// Without offsets, the frame ends at the current row if there is an order.
    fn new(partition: Vec<Expr>, order: Vec<SortExpr>, [start, end]: [Option<i64>; 2]) -> Self {
        let bound = |rows: i64| match (rows.signum(), ScalarValue::from(rows.unsigned_abs())) {
            (0, _) => WindowFrameBound::CurrentRow,
            (1, rows) => WindowFrameBound::Following(rows),
            (_, rows) => WindowFrameBound::Preceding(rows),
        };
        let endless = || ScalarValue::UInt64(None);
        let end = end
            .or((!order.is_empty()).then_some(0))
            .map_or(WindowFrameBound::Following(endless()), bound);
        let frame = WindowFrame::new_bounds(
            WindowFrameUnits::Rows,
            start.map_or(WindowFrameBound::Preceding(endless()), bound),
            end,
        );
        Self { partition, order, frame }
    }

    /// Computes each aggregate and window function in it as a column of the scope's stream.
    fn apply(&self, expr: Expr, scope: &Scope) -> Checked<Expr> {
        let mut fault = None;
        let expr = expr.transform_up(|part| {
            let mut call = match part {
                Expr::WindowFunction(call) => *call,
                Expr::AggregateFunction(call) => match call.func.name() {
                    end @ ("first_value" | "last_value") => {
                        let mut own = WindowFunction::new(
                            if end == "first_value" {
                                first_value_udwf()
                            } else {
                                last_value_udwf()
                            },
                            call.params.args,
                        );
                        own.params.null_treatment =
                            call.params.filter.map(|_| NullTreatment::IgnoreNulls);
                        own
                    }
                    _ => {
                        let mut own = WindowFunction::new(call.func, call.params.args);
                        (own.params.filter, own.params.distinct) =
                            (call.params.filter, call.params.distinct);
                        own
                    }
                },
                other => return Ok(Transformed::no(other)),
            };
            (call.params.partition_by, call.params.order_by, call.params.window_frame) =
                (self.partition.clone(), self.order.clone(), self.frame.clone());
            let column = scope.windowed(call.into()).map_err(|own| fault = Some(own));
            Ok(Transformed::yes(column.unwrap_or_default()))
        });
        fault.map_or(Ok(expr.data()?), Err)
    }
}

pub(super) fn window(step: &mut Step, inputs: Vec<Stream>) -> Checked<Outputs> {
    let (input, mut scope) = (&inputs[0], step.scope(&inputs[0]));
    let keys = step.arguments.clause("over").unwrap_or_default();
    let partition = keys
        .iter()
        .filter_map(|key| Argument::nodes(key).pop())
        .map(|key| Ok(scope.lower(key)?.expr));
    let offsets = [step.arguments.long("startRowOffset")?, step.arguments.long("endRowOffset")?];
    if offsets[0].is_some_and(|start| start > offsets[1].unwrap_or(0)) {
        return fail("startRowOffset lies after endRowOffset");
    }
    let over = Over::new(
        partition.collect::<Checked<_>>()?,
        sort_keys(&step.arguments.take_order(), &scope)?,
        offsets,
    );
    scope.level = Level::Window;
    let mut results =
        mappings(&step.arguments.items(), &mut scope, &step.statement.inputs[0].to_string())?;
    for result in &mut results {
        result.expr = over.apply(result.expr.clone(), &scope)?;
    }
    Ok(vec![assign(step, input, results)?])
}

fn numbered(
    step: &mut Step,
    input: &Stream,
    order: Vec<SortExpr>,
    number: Expr,
) -> Checked<Outputs> {
    let (Declared { name, data_type, .. }, scope) =
        (step.arguments.declaration()?, step.scope(input));
    let expr = convert(
        &scope.typed(Over::new(vec![], order, [None, Some(0)]).apply(number, &scope)?)?,
        &data_type,
        None,
    )?;
    Ok(vec![assign(step, input, vec![Mapping { origin: None, name, expr, matched: None }])?])
}

pub(super) fn rank(step: &mut Step, inputs: Vec<Stream>) -> Checked<Outputs> {
    let scope = step.scope(&inputs[0]);
    let mut order = sort_keys(&step.arguments.take_order(), &scope)?;
    if order.is_empty() {
        return fail("this is an incomplete flow: the rank has no asc(..) or desc(..)");
    }
    if step.arguments.flag("caseInsensitive")? == Some(true) {
        ignore_case(&mut order, &scope)?;
    }
    let place =
        if step.arguments.flag("dense")? == Some(true) { dense_rank() } else { sparse_rank() };
    numbered(step, &inputs[0], order, cast(place, DataType::Int64))
}

pub(super) fn key_generate(step: &mut Step, inputs: Vec<Stream>) -> Checked<Outputs> {
    let (start, stride) = (
        step.arguments.long("startAt")?.unwrap_or(1),
        step.arguments.long("stepValue")?.unwrap_or(1),
    );
    let key = (cast(row_number(), DataType::Int64) - lit(1i64)) * lit(stride) + lit(start);
    numbered(step, &inputs[0], inputs[0].order.clone(), key)
}
