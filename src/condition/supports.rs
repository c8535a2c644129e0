//! Asks a join's [supports](crate::support) about its terms and its order, and turns their answers
//! into the planner's own terms and index kinds.

use std::cell::RefCell;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::{DataFusionError, Result, plan_err};
use datafusion::physical_expr::PhysicalExprRef;

use super::arithmetic::solve::Solver;
use super::scope::{Reads, Scope, Slots};
use super::spelling::uncast;
use crate::kernels::{PerRole, Role};
use crate::support::{
    Analysis, Compiled, IndexPlan, JoinSupport, Request, Side, Sides, SupportedIndex, Supports,
    guarded,
};

/// Planning goes on after a support has failed, as if it had no answer, and fails at the end.
pub(crate) struct Consultation<'a> {
    supports: &'a Supports,
    scope: &'a Scope,
    wants_indexes: bool,
    failure: RefCell<Option<DataFusionError>>,
}

impl<'a> Consultation<'a> {
    pub fn new(supports: &'a Supports, scope: &'a Scope, wants_indexes: bool) -> Self {
        Self { supports, scope, wants_indexes, failure: RefCell::default() }
    }

    /// The name and the answer of each support that has one.
    fn ask<T>(
        &self,
        question: impl Fn(&dyn JoinSupport, &Sides) -> Result<Option<T>>,
    ) -> impl Iterator<Item = (&Arc<str>, T)> {
        self.supports.iter().filter_map(move |one| {
            let answer = guarded(&one.name, || question(&*one.support, &Sides(self.scope)));
            let answer = answer.map_err(|cause| self.failure.replace(Some(cause))).ok()??;
            one.mark_as_used();
            Some((&one.name, answer))
        })
    }

    pub fn implied(&self, term: &PhysicalExprRef) -> Vec<PhysicalExprRef> {
        let answers = self.ask(|support, sides| {
            let implied = support.implied(term, sides)?;
            for one in &implied {
                if one.data_type(sides.schema())? != DataType::Boolean
                    || self.scope.reads(one) == Reads::Opaque
                {
                    return plan_err!("the implied term {one} is volatile, or is no test");
                }
            }
            Ok(Some(implied).filter(|implied| !implied.is_empty()))
        });
        answers.flat_map(|(_, implied)| implied).collect()
    }

    /// An index for the request, and whether it is exact.
    pub fn index(&self, request: Request, keys: &mut Slots) -> Option<(SupportedIndex, bool)> {
        let question = |support: &dyn JoinSupport, sides: &Sides| {
            let Some(plan) = support.index(request, sides)? else { return Ok(None) };
            for role in [Role::Build, Role::Probe] {
                for key in &plan.keys[role] {
                    key.data_type(sides.schema())?;
                    if !self.scope.is_of(role, key) {
                        return plan_err!("the key {key} does not read its own side alone");
                    }
                }
            }
            Ok(Some(plan))
        };
        self.wants_indexes.then_some(())?;
        let (name, IndexPlan { keys: exprs, builder, is_exact }) = self.ask(question).next()?;
        let mut slots = |role| exprs[role].iter().map(|key| keys.add(role, key)).collect();
        let is_nested = |key| self.scope.data_type(key).is_some_and(|own| own.is_nested());
        let index = SupportedIndex {
            name: Arc::clone(name),
            keys: PerRole { build: slots(Role::Build), probe: slots(Role::Probe) },
            builder,
            copies_values: exprs.build.iter().any(is_nested),
            order: if let Request::TopK { key, .. } = request { Some(key.options) } else { None },
        };
        Some((index, is_exact))
    }

    pub fn finish(&self) -> Result<()> {
        self.failure.take().map_or(Ok(()), Err)
    }
}

impl Analysis for Scope {
    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn side_of(&self, expr: &PhysicalExprRef) -> Option<Side> {
        match self.reads(expr) {
            Reads::Only(Role::Build) => Some(Side::Build),
            Reads::Only(Role::Probe) => Some(Side::Probe),
            _ => None,
        }
    }

    fn without_casts<'a>(&self, expr: &'a PhysicalExprRef) -> &'a PhysicalExprRef {
        uncast(expr, self)
    }

    fn compile(&self, term: &PhysicalExprRef, variables: &[&PhysicalExprRef]) -> Option<Compiled> {
        let Solver { program, has_unknown, domain } = Solver::new(term, variables, self)?;
        Some(Compiled { program, has_unknown, domain })
    }
}
