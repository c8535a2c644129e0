//! Makes `EXCEPT ALL` and `INTERSECT ALL` count their rows.
//!
//! DataFusion plans them as an anti or a semi join on all columns, as it does without `ALL`. Here
//! each side numbers its equal rows, and that number is one more key.

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{DataFusionError, JoinType, NullEquality, Result};
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{
    Expr, ExprFunctionExt, Join, LogicalPlan, LogicalPlanBuilder, ident,
};
use datafusion::sql::sqlparser::ast::{Query, SetExpr, SetOperator, SetQuantifier, VisitorMut};

/// Finds out whether a statement has either.
#[derive(Default)]
pub(crate) struct FindCounted(pub bool);

impl VisitorMut for FindCounted {
    type Break = DataFusionError;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<DataFusionError> {
        let mut pending = vec![&*query.body];
        while let Some(body) = pending.pop() {
            if let SetExpr::SetOperation { op, set_quantifier, left, right } = body {
                self.0 |= *op != SetOperator::Union && *set_quantifier == SetQuantifier::All;
                pending.extend([&**left, right]);
            }
        }
        ControlFlow::Continue(())
    }
}

/// `plan` must come straight from SQL, where only set operations give joins in which NULLs match.
pub(crate) fn with_counts(plan: LogicalPlan) -> Result<LogicalPlan> {
    let counted = plan.transform_up_with_subqueries(|node| {
        let LogicalPlan::Join(join) = &node else { return Ok(Transformed::no(node)) };
        if !matches!(join.join_type, JoinType::LeftSemi | JoinType::LeftAnti)
            || join.null_equality != NullEquality::NullEqualsNull
            || matches!(*join.left, LogicalPlan::Distinct(_))
        {
            return Ok(Transformed::no(node));
        }
        let numbered = |side: &Arc<LogicalPlan>, name: &str| {
            let all = side.schema().columns().into_iter().map(Expr::Column).collect();
            let number = row_number().partition_by(all).build()?.alias(name);
            LogicalPlanBuilder::from(Arc::clone(side)).window([number])?.build().map(Arc::new)
        };
        let (left, right) = (numbered(&join.left, "__copy_1")?, numbered(&join.right, "__copy_2")?);
        let on = [join.on.clone(), vec![(ident("__copy_1"), ident("__copy_2"))]].concat();
        let joined =
            LogicalPlan::Join(Join { left, right, on, ..join.clone() }).recompute_schema()?;
        let columns = join.schema.columns().into_iter().map(Expr::Column);
        LogicalPlanBuilder::from(joined).project(columns)?.build().map(Transformed::yes)
    });
    counted.data()
}
