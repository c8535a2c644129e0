//! A hint's place in the logical plan: an alias in a schema that is named after the hint.

use std::fmt::{self, Display};

use datafusion::common::{Column, Result, TableReference};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};

use super::{HintWarning, Strategy};

const SCHEMA_PREFIX: &str = "__hint_";
/// Stands for the name of a hint that has none.
const RESULT: &str = "__result";
/// The name of a mark that a program put on an input of a join.
const INPUT: &str = "__input";

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Mark {
    pub strategy: Strategy,
    /// The relation, as the hint wrote it. It may be empty.
    pub name: String,
}

impl Mark {
    pub fn of_input(strategy: Strategy) -> Self {
        Self { strategy, name: INPUT.into() }
    }

    pub(super) fn is_of_input(&self) -> bool {
        self.name == INPUT
    }

    pub(super) fn alias(&self, schema_prefix: &str) -> TableReference {
        let schema = format!("{schema_prefix}{}", self.strategy).to_ascii_lowercase();
        TableReference::partial(schema, if self.name.is_empty() { RESULT } else { &self.name })
    }

    pub(super) fn from_alias(plan: &LogicalPlan, schema_prefix: &str) -> Option<Self> {
        let LogicalPlan::SubqueryAlias(node) = plan else { return None };
        let strategy = Strategy::named(node.alias.schema()?.strip_prefix(schema_prefix)?)?;
        let name = Some(node.alias.table()).filter(|name| *name != RESULT).unwrap_or_default();
        Some(Self { strategy, name: name.into() })
    }

    /// The mark that this node is.
    pub(super) fn of(plan: &LogicalPlan) -> Option<Self> {
        Self::from_alias(plan, SCHEMA_PREFIX)
    }

    pub fn put_on(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        under_alias(plan, self.alias(SCHEMA_PREFIX))
    }

    /// Repeating a hint is harmless and gives no warning.
    pub(super) fn overruled_by(&self, winner: &Self) -> Option<HintWarning> {
        let reason = format!("{winner} comes first on the same relation");
        (self.strategy != winner.strategy).then(|| HintWarning::new(self, reason))
    }
}

impl Display for Mark {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.name.as_str() {
            "" | INPUT => write!(f, "{}", self.strategy),
            name => write!(f, "{}({name})", self.strategy),
        }
    }
}

/// Puts an alias on the plan, and above it one node that gives the columns their names back.
pub(super) fn under_alias(plan: LogicalPlan, alias: TableReference) -> Result<LogicalPlan> {
    let columns = plan.schema().columns();
    let aliased = LogicalPlanBuilder::from(plan).alias(alias)?;
    if let Some(qualifier) = columns.first().and_then(|first| first.relation.clone())
        && columns.iter().all(|column| column.relation.as_ref() == Some(&qualifier))
    {
        return aliased.alias(qualifier)?.build();
    }
    let restored = aliased.schema().columns().into_iter().zip(columns);
    let restored = restored.map(|(now, Column { relation, name, .. })| {
        Expr::Column(now).alias_qualified(relation, name)
    });
    aliased.project(restored)?.build()
}
