//! The supports of a server, by the names that a plan gives for them and for their functions.
//!
//! Ballista does not tell the client why an executor could not decode a task. So an executor decodes
//! a plan without a support that it lacks, and the task fails with its name when it runs.

use std::any::Any;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, exec_err};
use datafusion::logical_expr::{ScalarUDF, Volatility, create_udf};

use super::wire::unreadable;
use crate::support::{JoinSupport, Supports};

#[derive(Clone, Debug)]
pub(super) struct Registry {
    pub supports: Supports,
    pub is_executor: bool,
}

fn lacking<T>(name: &str) -> Result<T> {
    exec_err!(
        "the join support '{name}' is not registered on every server; \
         call with_join_support on the scheduler and on each executor"
    )
}

/// Stands for a support that an executor lacks.
#[derive(Debug)]
struct Missing(String);

impl JoinSupport for Missing {
    fn name(&self) -> &str {
        &self.0
    }
}

/// Fails if a decoded join needs a support that this process lacks.
pub(super) fn require(supports: &Supports) -> Result<()> {
    let missing = supports.iter().find(|one| (&*one.support as &dyn Any).is::<Missing>());
    missing.map_or(Ok(()), |one| lacking(&one.name))
}

impl Registry {
    fn get(&self, name: &str) -> Result<Option<&Arc<dyn JoinSupport>>> {
        match self.supports.iter().find(|one| *one.name == *name) {
            None if !self.is_executor => lacking(name),
            found => Ok(found.map(|one| &one.support)),
        }
    }

    /// The supports with which the client has planned a join.
    pub fn named(&self, names: &[String]) -> Result<Supports> {
        let mut supports = Supports::default();
        for name in names {
            let missing = || Arc::new(Missing(name.clone())) as _;
            supports.push_used(self.get(name)?.map_or_else(missing, Arc::clone));
        }
        Ok(supports)
    }

    /// The name of the support that has this function.
    pub fn owner_of(&self, function: &ScalarUDF) -> Option<&str> {
        let has_it =
            |own: &Arc<dyn JoinSupport>| own.functions().iter().any(|it| **it == *function);
        self.supports.iter().find(|one| has_it(&one.support)).map(|one| &*one.name)
    }

    pub fn function(&self, owner: String, name: &str) -> Result<Arc<ScalarUDF>> {
        let Some(support) = self.get(&owner)? else {
            let fail = Arc::new(move |_: &[_]| lacking(&owner));
            return Ok(Arc::new(create_udf(
                name,
                vec![],
                DataType::Null,
                Volatility::Stable,
                fail,
            )));
        };
        let function = support.functions().into_iter().find(|own| own.name() == name);
        function.ok_or_else(|| unreadable(format!("the support '{owner}' has no function {name}")))
    }
}
