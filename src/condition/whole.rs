//! A join's whole condition: its equality keys and its filter, as one list of conjuncts.
//!
//! DataFusion's joins number the columns of the left keys, the right keys and the filter each in
//! their own way. Here all are renumbered to one schema. The conjuncts keep the order in which they
//! are added, so a guard stays ahead of the term that it protects.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{JoinSide, NullEquality, Result};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::{BinaryExpr, Column};
use datafusion::physical_expr_common::physical_expr::fmt_sql;
use datafusion::physical_plan::joins::JoinOnRef;
use datafusion::physical_plan::joins::utils::JoinFilter;

use super::predicate::Predicate;
use super::scope::{Scope, renumber};
use crate::support::Supports;

/// A condition over the columns of the left input followed by those of the right.
#[derive(Clone, Debug)]
pub(crate) struct Condition {
    pub conjuncts: Vec<Predicate>,
    /// They travel with the condition, because it is planned again when a join spills.
    pub supports: Supports,
    schema: SchemaRef,
    left_width: usize,
    /// The qualified name of each column, for messages.
    names: Option<Arc<[String]>>,
}

impl Condition {
    /// The condition that every pair meets.
    pub fn always(left: &Schema, right: &Schema) -> Self {
        let fields: Vec<_> = left.fields().iter().chain(right.fields()).cloned().collect();
        let schema = Arc::new(Schema::new(fields));
        let (left_width, supports) = (left.fields().len(), Supports::default());
        Self { conjuncts: vec![], supports, schema, left_width, names: None }
    }

    pub fn and_keys(mut self, keys: JoinOnRef, nulls: NullEquality) -> Result<Self> {
        let operator = match nulls {
            NullEquality::NullEqualsNothing => Operator::Eq,
            NullEquality::NullEqualsNull => Operator::IsNotDistinctFrom,
        };
        let (left_width, width) = (self.left_width, self.schema.fields().len());
        for (left, right) in keys {
            let left = renumber(left, left_width, width, |column| column)?;
            let right = renumber(right, width - left_width, width, |column| left_width + column)?;
            self.conjuncts.push(Predicate::Leaf(Arc::new(BinaryExpr::new(left, operator, right))));
        }
        Ok(self)
    }

    pub fn and_join_filter(self, filter: Option<&JoinFilter>) -> Result<Self> {
        let Some(filter) = filter else { return Ok(self) };
        let columns = filter.column_indices();
        let width = self.schema.fields().len();
        let expr = renumber(filter.expression(), columns.len(), width, |column| {
            let column = &columns[column];
            column.index + if column.side == JoinSide::Left { 0 } else { self.left_width }
        })?;
        Ok(self.and(&expr))
    }

    pub fn and(mut self, expr: &PhysicalExprRef) -> Self {
        self.conjuncts.extend(Predicate::parse(expr).into_conjuncts());
        self
    }

    pub fn is_always(&self) -> bool {
        self.conjuncts.is_empty()
    }

    pub fn predicate(&self) -> Predicate {
        Predicate::All(self.conjuncts.clone())
    }

    /// The condition as one expression. `None` if it has no conjuncts.
    pub fn to_filter(&self) -> Option<PhysicalExprRef> {
        (!self.is_always()).then(|| self.predicate().to_expr())
    }

    pub fn with_supports(self, supports: Supports) -> Self {
        Self { supports, ..self }
    }

    pub fn with_names(self, names: Option<Arc<[String]>>) -> Self {
        Self { names, ..self }
    }

    /// The conjuncts that neither input can evaluate alone, as SQL.
    pub fn describe(&self, scope: &Scope) -> Option<String> {
        let across = self.conjuncts.iter().filter(|term| term.reads(scope).role().is_none());
        let across =
            Some(across.cloned().collect::<Vec<_>>()).filter(|across| !across.is_empty())?;
        let named = Predicate::All(across).to_expr().transform_up(|part| {
            let Some(column) = part.downcast_ref::<Column>() else {
                return Ok(Transformed::no(part));
            };
            let side = if column.index() < self.left_width { "left" } else { "right" };
            let name = match &self.names {
                Some(names) => names[column.index()].clone(),
                None => format!("{side}.{}", column.name()),
            };
            Ok(Transformed::yes(Arc::new(Column::new(&name, column.index())) as _))
        });
        Some(fmt_sql(named.ok()?.data.as_ref()).to_string())
    }

    pub fn scope(&self, build: JoinSide) -> Scope {
        Scope::new(Arc::clone(&self.schema), self.left_width, build)
    }
}
