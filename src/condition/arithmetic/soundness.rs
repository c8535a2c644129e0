//! Tests that DataFusion's real result, NULL and NaN included, lies within the range that interval
//! arithmetic computes. An index would lose matches otherwise.
//!
//! Every built-in function is tried on extreme values of many types, so a function that the
//! compiler learns later is covered too.

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch, UInt32Array};
use datafusion::arrow::compute::{cast, concat, take};
use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::{DFSchema, JoinSide};
use datafusion::execution::SessionState;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::Column;
use datafusion::prelude::SessionContext;
use rand::prelude::*;

use super::compile::{Compiler, is_number};
use crate::compat::DISTANCE_IS_UNSCALED;
use crate::condition::scope::Scope;
use crate::condition::spelling::BUILT_IN;
use crate::intervals::{InputColumn, Intervals, LANES, PreimageSolver, Program, has};

const ROWS: usize = 96;
const ARGUMENTS: [&str; 10] =
    ["p", "p, q", "p, 2", "p, 3", "p, -1", "p, 0.5", "p, -2.5", "p, 30", "1.0001, p", "2, p"];
const SYNTAX: [&str; 28] = [
    "p + q",
    "p - q",
    "p * q",
    "p * p",
    "p / q",
    "p / 3",
    "-p",
    "p < q",
    "p >= q",
    "p = q",
    "p <> q",
    "p IS NULL",
    "(p < q) IS NOT TRUE",
    "NOT (p < q) OR p > q AND q IS NOT NULL",
    "p IN (q, p + q, NULL, q + q)",
    "CASE WHEN p < q THEN p ELSE q END",
    "CASE p WHEN q THEN p END",
    "CAST(p AS REAL)",
    "CAST(p AS DOUBLE)",
    "CAST(p AS INT)",
    "CAST(p AS BIGINT)",
    "CAST(p AS DATE)",
    "CAST(p AS DECIMAL(20, 1))",
    "CAST(p AS INTERVAL)",
    "extract(epoch FROM p)",
    "extract(epoch FROM p - q)",
    "array_distance([p, q], [q, p])",
    "log(p, q)",
];

fn types() -> Vec<DataType> {
    use DataType::*;
    vec![
        Boolean,
        Int8,
        Int32,
        Int64,
        UInt8,
        UInt64,
        Float32,
        Float64,
        Decimal32(8, 2),
        Decimal128(12, 3),
        Decimal128(38, 10),
        Decimal256(50, 5),
        Date32,
        Date64,
        Timestamp(TimeUnit::Second, None),
        Timestamp(TimeUnit::Nanosecond, Some("+02:00".into())),
        Duration(TimeUnit::Second),
        Duration(TimeUnit::Microsecond),
    ]
}

/// Ordinary values of every size, and the extremes. Those that the type cannot hold become NULL.
fn column(data_type: &DataType, random: &mut StdRng) -> ArrayRef {
    let mut floats =
        vec![0.0, 1.0, 0.5, 2.5, 1.0001, 1e-40, 5e-324, 3e38, f64::MAX, f64::INFINITY, f64::NAN];
    floats.extend((0..24).map(|nth| random.random::<f64>() * 2f64.powi(nth - 6)));
    floats.extend(floats.clone().into_iter().map(|value| -value));
    let mut integers = vec![0, 1, 2, 3, 127, 255, i32::MAX.into(), (1 << 53) + 1, i64::MAX];
    integers.extend((1..21).map(|nth| random.random_range(0..1i64 << (3 * nth))));
    integers.extend(integers.clone().into_iter().flat_map(|value| [-value, -value - 1]));
    let integers: ArrayRef =
        Arc::new(Int64Array::from_iter(integers.into_iter().map(Some).chain([None])));
    let through = if *data_type == DataType::Date32 { &DataType::Int32 } else { &DataType::Int64 };
    let mut all = cast(&cast(&integers, through).unwrap(), data_type).unwrap();
    if data_type.is_floating() || data_type.is_decimal() {
        let floats = cast(&Float64Array::from(floats), data_type).unwrap();
        all = concat(&[&all, &floats, &floats]).unwrap();
    }
    let rows = (0..ROWS).map(|_| random.random_range(0..all.len() as u32));
    take(&all, &UInt32Array::from_iter_values(rows), None).unwrap()
}

fn single(values: &InputColumn, row: usize) -> Intervals {
    let mut intervals = Intervals::default();
    values.repeat(row, &mut intervals);
    intervals
}

/// The first lane holds the row's value alone. Each other lane is widened to another row's value.
fn ranges_around(values: &InputColumn, row: usize) -> Intervals {
    let mut intervals = single(values, row);
    for lane in 1..LANES {
        let other = single(values, (row + lane) % ROWS);
        if has(other.classes.number & intervals.classes.number, lane) {
            intervals.least[lane] = intervals.least[lane].min(other.least[lane]);
            intervals.greatest[lane] = intervals.greatest[lane].max(other.greatest[lane]);
        }
    }
    intervals
}

fn holds(bounds: &Intervals, real: &Intervals) -> bool {
    let (own, allowed) = (real.classes, bounds.classes);
    let is_inside = |lane: usize| {
        real.greatest[lane] >= bounds.least[lane] && real.least[lane] <= bounds.greatest[lane]
    };
    own.null & !allowed.null == 0
        && own.number & !allowed.number == 0
        && own.least_nan & !allowed.least_nan == 0
        && own.greatest_nan & !allowed.greatest_nan == 0
        && (own.number == 0 || (0..LANES).all(is_inside))
}

/// `None` unless DataFusion can plan `sql` and the compiler understands all of it.
fn compiled(
    state: &SessionState,
    sql: &str,
    batch: &RecordBatch,
) -> Option<(PhysicalExprRef, Program)> {
    let schema = DFSchema::try_from(batch.schema()).unwrap();
    let expr =
        state.create_physical_expr(state.create_logical_expr(sql, &schema).ok()?, &schema).ok()?;
    let scope = Scope::new(batch.schema(), 2, JoinSide::Left);
    scope.data_type(&expr).filter(is_number)?;
    let [p, q] = [("p", 0), ("q", 1)].map(|(name, at)| Arc::new(Column::new(name, at)) as _);
    let mut compiler = Compiler::over_variables(&scope, &[&p, &q]);
    let result = compiler.value(&expr);
    (!compiler.has_unknown).then(|| (expr, compiler.finish(result)))
}

/// Describes the first row whose result lies outside the bounds.
fn violation(
    expr: &PhysicalExprRef,
    program: &Program,
    batch: &RecordBatch,
    inputs: &[[Intervals; 2]],
) -> Option<String> {
    let evaluate = |rows: &RecordBatch| {
        let result =
            catch_unwind(AssertUnwindSafe(|| expr.evaluate(rows)?.into_array(rows.num_rows())));
        result.ok()?.ok()
    };
    let (mut trial, whole) = (PreimageSolver::new(program), evaluate(batch));
    (0..ROWS).find_map(|row| {
        let one = batch.slice(row, 1);
        let real = whole.as_ref().map(|all| all.slice(row, 1)).or_else(|| evaluate(&one))?;
        let (bounds, value) =
            (trial.result(&inputs[row]), single(&InputColumn::of(&real).unwrap(), 0));
        (!holds(bounds, &value)).then(|| {
            let [p, q] = inputs[row].map(|input| (input.least[0], input.classes.number & 1));
            let ends = (bounds.least[0], bounds.greatest[0], bounds.classes);
            format!("{p:?} and {q:?} give {} {:?}, not {ends:?}", value.least[0], value.classes)
        })
    })
}

#[test]
fn real_results_lie_within_the_bounds() {
    let (state, random) = (SessionContext::new().state(), &mut StdRng::seed_from_u64(1));
    let batch_of = |types: [&DataType; 2], random: &mut StdRng| {
        let columns = ["p", "q"].into_iter().zip(types.map(|own| column(own, random)));
        RecordBatch::try_from_iter_with_nullable(columns.map(|(name, own)| (name, own, true)))
            .unwrap()
    };
    let floats = batch_of([&DataType::Float64; 2], random);
    let names: BTreeSet<&String> = BUILT_IN.keys().collect();
    let calls =
        names.iter().flat_map(|name| ARGUMENTS.map(|arguments| format!("{name}({arguments})")));
    let mut forms: Vec<String> =
        calls.filter(|call| compiled(&state, call, &floats).is_some()).collect();
    assert!(forms.len() > 60, "only {forms:?} are understood");
    forms.extend(SYNTAX.map(String::from));

    let (mut faults, mut tried) = (vec![], BTreeSet::new());
    for own in types() {
        for other in
            BTreeSet::from([&own, &DataType::Float64, &DataType::Float32, &DataType::Int64])
        {
            let batch = batch_of([&own, other], random);
            let values = [0, 1].map(|at| InputColumn::of(batch.column(at)).unwrap());
            let inputs = Vec::from_iter(
                (0..ROWS).map(|row| values.each_ref().map(|one| ranges_around(one, row))),
            );
            for sql in forms.iter().filter(|sql| *other == own || sql.contains(" q")) {
                let Some((expr, program)) = compiled(&state, sql, &batch) else { continue };
                tried.insert(sql);
                let fault = violation(&expr, &program, &batch, &inputs);
                faults.extend(fault.map(|fault| format!("{sql} of {own} and {other}: {fault}")));
            }
        }
    }
    let is_known = |sql: &str| DISTANCE_IS_UNSCALED || !sql.starts_with("array_distance");
    let untried: Vec<_> =
        forms.iter().filter(|sql| !tried.contains(sql) && is_known(sql)).collect();
    assert!(
        faults.is_empty() && untried.is_empty(),
        "{}\nnever understood: {untried:?}",
        faults.join("\n")
    );
}
