//! A support as an application would write it, on the public interface alone.
//!
//! `gap(x, y)` is the distance between two integers, and has an index. `is_close(x, y)` is true up
//! to a gap of 3, and implies a band.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{ArrayRef, AsArray, BooleanArray, Float64Array};
use datafusion::arrow::datatypes::{DataType, Float64Type, Int64Type};
use datafusion::common::Result;
use datafusion::logical_expr::{ColumnarValue, Operator, ScalarUDF, Volatility, create_udf};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::{binary, cast, lit};
use datafusion_broadcast_join::support::*;

fn function(name: &str, returns: DataType, of: fn(Float64Array) -> ArrayRef) -> Arc<ScalarUDF> {
    let compute = move |values: &[ColumnarValue]| {
        let arrays = ColumnarValue::values_to_arrays(values)?;
        let [x, y] = [0, 1].map(|nth| arrays[nth].as_primitive::<Int64Type>());
        Ok(of(x.iter().zip(y).map(|(x, y)| Some(x?.abs_diff(y?) as f64)).collect()).into())
    };
    let parameters = vec![DataType::Int64; 2];
    Arc::new(create_udf(name, parameters, returns, Volatility::Immutable, Arc::new(compute)))
}

static GAP: LazyLock<Arc<ScalarUDF>> =
    LazyLock::new(|| function("gap", DataType::Float64, |gaps| Arc::new(gaps)));
static IS_CLOSE: LazyLock<Arc<ScalarUDF>> = LazyLock::new(|| {
    function("is_close", DataType::Boolean, |gaps| {
        Arc::new(BooleanArray::from_unary(&gaps, |gap| gap <= 3.0))
    })
});

#[derive(Debug)]
pub struct Gaps;

impl JoinSupport for Gaps {
    fn name(&self) -> &str {
        "gaps"
    }

    fn functions(&self) -> Vec<Arc<ScalarUDF>> {
        vec![GAP.clone(), IS_CLOSE.clone()]
    }

    fn implied(&self, term: &PhysicalExprRef, sides: &Sides) -> Result<Vec<PhysicalExprRef>> {
        let Some([x, y]) = arguments(term, &IS_CLOSE) else { return Ok(vec![]) };
        let schema = sides.schema();
        let float = |own: &PhysicalExprRef| cast(own.clone(), schema, DataType::Float64);
        let at_most = |one, other| {
            // The margin covers the rounding of long integers.
            let limit = binary(float(other)?, Operator::Plus, lit(3.0), schema)?;
            let is_long = binary(float(other)?, Operator::Gt, lit(1e15), schema)?;
            let is_low = binary(float(other)?, Operator::Lt, lit(-1e15), schema)?;
            let within = binary(float(one)?, Operator::LtEq, limit, schema)?;
            binary(within, Operator::Or, binary(is_long, Operator::Or, is_low, schema)?, schema)
        };
        Ok(vec![at_most(x, y)?, at_most(y, x)?])
    }

    fn index(&self, request: Request, sides: &Sides) -> Result<Option<IndexPlan>> {
        let keys = |gap| match arguments(gap, &GAP)? {
            [x, y] => sides.opposed(x, y).map(|(x, y, _)| (vec![x.clone()], vec![y.clone()])),
            _ => None,
        };
        Ok(match request {
            Request::TopK { key, .. } if !key.options.descending => keys(&key.expr)
                .map(|(build, probe)| IndexPlan::new(build, probe, Builder { is_top_k: true })),
            Request::Term(term) => parts(term).into_iter().find_map(|gap| {
                let ((build, mut probe), limits) = (keys(gap)?, sides.limits(term, gap)?);
                let by_row = limits.greatest_by_row();
                let by_row = by_row.filter(|own| sides.side_of(own) == Some(Side::Probe));
                probe.push(by_row.unwrap_or(lit(limits.greatest())));
                Some(IndexPlan::new(build, probe, Builder { is_top_k: false }))
            }),
            _ => None,
        })
    }
}

#[derive(Debug)]
struct Builder {
    is_top_k: bool,
}

/// It scans its groups, and proposes as few rows as the interface allows.
struct Scan {
    is_top_k: bool,
    values: Vec<i64>,
}

impl IndexBuilder for Builder {
    fn peak_bytes(&self, size: &BuildSize) -> usize {
        8 * size.rows
    }

    fn build(&self, rows: &BuildRows) -> Result<Option<Box<dyn Index>>> {
        let values = rows.keys()[0].as_primitive::<Int64Type>().values().to_vec();
        Ok(Some(Box::new(Scan { is_top_k: self.is_top_k, values })))
    }
}

impl Index for Scan {
    fn bytes(&self) -> usize {
        8 * self.values.len()
    }

    fn search(&self, rows: ProbeRows) -> Result<Box<dyn Cursor + '_>> {
        let (keys, k, with_ties) = (rows.keys().to_vec(), rows.k(), rows.with_ties());
        Ok(rows.for_each(move |row, group, out| {
            let own = keys[0].as_primitive::<Int64Type>().value(row);
            let gap = |other: usize| own.abs_diff(self.values[other]) as f64;
            let mut found = Vec::from_iter(group.rows());
            found.sort_by(|&one, &other| gap(one).total_cmp(&gap(other)));
            let most = match self.is_top_k {
                true => gap(found[k.min(found.len()) - 1]),
                false => keys[1].as_primitive::<Float64Type>().value(row),
            };
            found.truncate(if self.is_top_k && !with_ties { k } else { usize::MAX });
            found
                .iter()
                .filter(|&&other| gap(other) <= most)
                .for_each(|&other| out.push(row, other));
            Ok(())
        }))
    }
}
