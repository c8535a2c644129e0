//! `broadcast(t)` in a `FROM` clause, which works through plain `SessionContext::sql`.

use std::sync::Arc;

use datafusion::catalog::{TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::common::{Result, ScalarValue, TableReference, plan_datafusion_err, plan_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, lit};
use datafusion::sql::sqlparser::ast::{
    self, FunctionArg, FunctionArgExpr, Ident, ObjectName, TableFactor, Value,
};
use futures::FutureExt;

use super::{Mark, Strategy};

pub(crate) const BROADCAST_FUNCTION: &str = "broadcast";

/// As a relation planner it sees CTEs but not the catalog; as a table function, the reverse.
#[derive(Debug)]
pub(crate) struct BroadcastFunction;

/// The `t` of `broadcast(t)`.
fn argument(factor: &TableFactor) -> Option<ObjectName> {
    let TableFactor::Table { name, args: Some(args), .. } = factor else { return None };
    let ([function], [FunctionArg::Unnamed(FunctionArgExpr::Expr(only))]) =
        (&name.0[..], &args.args[..])
    else {
        return None;
    };
    let parts = match only {
        ast::Expr::Identifier(name) => vec![name.clone()],
        ast::Expr::CompoundIdentifier(parts) => parts.clone(),
        ast::Expr::Value(value) => match &value.value {
            Value::SingleQuotedString(name) => vec![Ident::with_quote('\'', name)],
            _ => return None,
        },
        _ => return None,
    };
    function.as_ident()?.value.eq_ignore_ascii_case(BROADCAST_FUNCTION).then(|| parts.into())
}

impl RelationPlanner for BroadcastFunction {
    fn plan_relation(
        &self,
        mut factor: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let (Some(table), TableFactor::Table { name, args, alias, .. }) =
            (argument(&factor), &mut factor)
        else {
            return Ok(RelationPlanning::Original(Box::new(factor)));
        };
        let reference = context.object_name_to_table_reference(table.clone())?;
        let alias = alias.take();
        (*name, *args) = (table, None);
        // A CTE comes first, as it would for the bare name.
        let plan = context.plan(factor).or_else(|_| {
            let request = vec![lit(reference.to_quoted_string().into_bytes())];
            let source = context
                .context_provider()
                .get_table_function_source(BROADCAST_FUNCTION, request)?;
            LogicalPlanBuilder::scan(reference.clone(), source, None)?.build()
        })?;
        let plan =
            Mark { strategy: Strategy::Broadcast, name: reference.to_string() }.put_on(plan)?;
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, alias))))
    }
}

impl TableFunctionImpl for BroadcastFunction {
    /// The relation planner sends the name as bytes. Any other call is one that it did not accept.
    fn call_with_args(&self, args: TableFunctionArgs) -> Result<Arc<dyn TableProvider>> {
        let [Expr::Literal(ScalarValue::Binary(Some(name)), _)] = args.exprs() else {
            return plan_err!("broadcast() takes the name of one table, view or CTE");
        };
        let name = TableReference::parse_str(&String::from_utf8_lossy(name));
        let too_slow = || {
            plan_datafusion_err!(
                "broadcast({name}) needs a catalog that answers at once, and this one does not. \
                 Use a BROADCAST hint, or write WITH t AS (SELECT * FROM {name}) and broadcast(t)"
            )
        };
        let state = args.session().as_any().downcast_ref::<SessionState>().ok_or_else(too_slow)?;
        let table = state
            .schema_for_ref(name.clone())?
            .table(name.table())
            .now_or_never()
            .ok_or_else(too_slow)??;
        table.ok_or_else(|| plan_datafusion_err!("table '{name}' not found"))
    }
}
