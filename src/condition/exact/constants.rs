//! Decides which expressions may be given a scalar in place of a column that repeats one value.
//!
//! When one row is checked against many, passing its values as scalars is faster. But many of
//! DataFusion's functions have separate code for scalars, and some of that code gives other
//! answers. So only plain operators, casts, and the functions that the test below finds to agree
//! get scalars. Every other node gets the column that it would see in DataFusion's nested loop.

use std::fmt::{self, Display};
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{FieldRef, Schema};
use datafusion::common::Result;
use datafusion::logical_expr::ColumnarValue;
use datafusion::physical_expr::expressions::{
    BinaryExpr, CastExpr, IsNotNullExpr, IsNullExpr, NotExpr, TryCastExpr,
};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{PhysicalExpr, PhysicalExprRef, ScalarFunctionExpr};

use crate::condition::spelling::built_in_call;

/// The built-in functions of several arguments that answer alike for scalars and for columns.
const AGREEING: [&str; 24] = [
    "array_has",
    "atan2",
    "btrim",
    "concat",
    "concat_ws",
    "contains",
    "ends_with",
    "find_in_set",
    "gcd",
    "greatest",
    "least",
    "left",
    "levenshtein",
    "ltrim",
    "nanvl",
    "nullif",
    "power",
    "replace",
    "right",
    "rtrim",
    "split_part",
    "starts_with",
    "strpos",
    "substr",
];

/// Makes the node's arguments arrive as columns, unless it is known to treat scalars alike.
/// Negation does not: for the least integer, it wraps in a column and fails in a scalar.
pub(crate) fn shielded(node: PhysicalExprRef) -> Result<PhysicalExprRef> {
    let agrees = match node.downcast_ref::<ScalarFunctionExpr>() {
        Some(_) => built_in_call(&node).is_some_and(|(name, _)| AGREEING.contains(&name)),
        None => {
            node.is::<BinaryExpr>()
                || node.is::<CastExpr>()
                || node.is::<TryCastExpr>()
                || node.is::<NotExpr>()
                || node.is::<IsNullExpr>()
                || node.is::<IsNotNullExpr>()
        }
    };
    if agrees || node.children().is_empty() {
        return Ok(node);
    }
    let shield = |child: &PhysicalExprRef| match collect_columns(child).is_empty() {
        true => Arc::clone(child),
        false => Arc::new(AsColumn([Arc::clone(child)])),
    };
    let children = node.children().into_iter().map(shield).collect();
    node.with_new_children(children)
}

/// Expands a scalar into a column.
#[derive(Debug, PartialEq, Eq, Hash)]
struct AsColumn([PhysicalExprRef; 1]);

impl Display for AsColumn {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0[0].fmt(f)
    }
}

impl PhysicalExpr for AsColumn {
    fn return_field(&self, schema: &Schema) -> Result<FieldRef> {
        self.0[0].return_field(schema)
    }

    fn evaluate(&self, batch: &RecordBatch) -> Result<ColumnarValue> {
        self.0[0].evaluate(batch)?.into_array(batch.num_rows()).map(ColumnarValue::Array)
    }

    fn children(&self) -> Vec<&PhysicalExprRef> {
        vec![&self.0[0]]
    }

    fn with_new_children(
        self: Arc<Self>,
        children: Vec<PhysicalExprRef>,
    ) -> Result<PhysicalExprRef> {
        Ok(Arc::new(Self([Arc::clone(&children[0])])))
    }

    fn fmt_sql(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0[0].fmt_sql(f)
    }
}

#[cfg(all(test, any(feature = "cli", datafusion_56)))]
mod tests {
    use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, ListArray, StringArray};
    use datafusion::arrow::compute::cast;
    use datafusion::arrow::datatypes::{DataType, Field, Int64Type};
    use datafusion::common::{DFSchema, ScalarValue};
    use datafusion::physical_expr::expressions::{Column, lit};
    use datafusion::prelude::{SessionContext, col};
    use rand::prelude::*;

    use super::*;
    use crate::condition::spelling::BUILT_IN;
    use datafusion::common::tree_node::{Transformed, TreeNode};
    use datafusion::logical_expr::ScalarUDF;

    const ROWS: usize = 24;

    fn awkward_values() -> Vec<ArrayRef> {
        let texts = [Some(""), Some("a"), Some("ab,a,é"), Some(","), Some("éa"), Some(" a "), None];
        let texts: ArrayRef = Arc::new(StringArray::from(texts.to_vec()));
        let floats = [0.0, -0.0, 0.5, 2.0, -3.0, f64::NAN, -f64::NAN, f64::INFINITY];
        let lists = [Some(vec![]), Some(vec![Some(1), None]), Some(vec![Some(0), Some(2)]), None];
        vec![
            cast(&texts, &DataType::Utf8View).unwrap(),
            texts,
            Arc::new(Int64Array::from(vec![Some(0), Some(1), Some(2), Some(-2), Some(9), None])),
            Arc::new(floats.into_iter().map(Some).chain([None]).collect::<Float64Array>()),
            Arc::new(ListArray::from_iter_primitive::<Int64Type, _, _>(lists)),
        ]
    }

    /// `None` if the function does not take these arguments.
    fn agrees(function: &ScalarUDF, kinds: &[&ArrayRef], random: &mut StdRng) -> Option<bool> {
        let names = &["p", "q", "r"][..kinds.len()];
        let fields = names
            .iter()
            .zip(kinds)
            .map(|(name, kind)| Field::new(*name, kind.data_type().clone(), true));
        let schema = DFSchema::try_from(Schema::new(fields.collect::<Vec<_>>())).unwrap();
        let call = function.call(names.iter().map(|name| col(*name)).collect());
        let call = SessionContext::new().create_physical_expr(call, &schema).ok()?;
        let mut agrees = None;
        for _ in 0..60 {
            let mut value = |kind: &ArrayRef| {
                ScalarValue::try_from_array(kind, random.random_range(0..kind.len())).unwrap()
            };
            let mut columns: Vec<Vec<_>> =
                kinds.iter().map(|kind| (0..ROWS).map(|_| value(kind)).collect()).collect();
            let constants: Vec<_> = columns
                .iter_mut()
                .map(|column| {
                    random.random_bool(0.5).then(|| {
                        *column = vec![column[0].clone(); ROWS];
                        lit(column[0].clone())
                    })
                })
                .collect();
            let columns =
                columns.into_iter().map(|column| ScalarValue::iter_to_array(column).unwrap());
            let batch =
                RecordBatch::try_new(Arc::clone(schema.inner()), columns.collect()).unwrap();
            let bound = Arc::clone(&call).transform_up(|node| {
                let constant = node
                    .downcast_ref::<Column>()
                    .and_then(|column| constants[column.index()].clone());
                Ok(constant.map_or(Transformed::no(node), Transformed::yes))
            });
            let result = |expr: &PhysicalExprRef| expr.evaluate(&batch).ok()?.into_array(ROWS).ok();
            if let Some(plain) = result(&call) {
                agrees = Some(agrees != Some(false) && result(&bound.unwrap().data) == Some(plain));
            }
        }
        agrees
    }

    #[test]
    fn listed_functions_answer_alike_for_constants_and_columns() {
        let (kinds, random) = (awkward_values(), &mut StdRng::seed_from_u64(1));
        let mut signatures = vec![];
        for (first, second) in
            kinds.iter().flat_map(|first| kinds.iter().map(move |second| (first, second)))
        {
            signatures.extend([
                vec![first, second],
                vec![first, second, second],
                vec![first, first, second],
            ]);
        }
        let differs = |name: &&str| {
            let verdicts: Vec<bool> = signatures
                .iter()
                .filter_map(|kinds| agrees(&BUILT_IN[*name], kinds, random))
                .collect();
            verdicts.is_empty() || verdicts.contains(&false)
        };
        assert_eq!(AGREEING.into_iter().filter(differs).collect::<Vec<_>>(), [""; 0]);
    }
}
