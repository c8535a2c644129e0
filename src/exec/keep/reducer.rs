//! A request, made ready for one choice of the held side.

use std::fmt::{self, Debug};
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;

use super::request::{Keep, Totals};
use super::tallied::{Tallied, tallied};
use crate::condition::{Formula, Goal, Hoisting, Scope, Slots};
use crate::index::{PerRole, Role};

pub(crate) struct Reducer {
    pub keep: Keep,
    /// The columns that it reads. A table's slots start with these.
    pub(in crate::exec) slots: Slots,
    pub(in crate::exec) columns: PerRole<Vec<PhysicalExprRef>>,
    pub(in crate::exec) types: PerRole<Vec<DataType>>,
    /// Of the order, or of the groups.
    pub(in crate::exec) keys: Vec<Formula>,
    /// The side that the groups come from, or whose rows keep their best partners.
    pub(in crate::exec) grouped: Role,
    pub(in crate::exec) aggregates: Vec<Compiled>,
}

pub(in crate::exec) struct Compiled {
    pub function: Arc<AggregateFunctionExpr>,
    pub arguments: Vec<Formula>,
    pub filter: Option<Formula>,
    pub tallied: Option<Tallied<Formula>>,
}

impl Debug for Reducer {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.keep.fmt(f)
    }
}

fn grouped_side(totals: &Totals, scope: &Scope) -> Result<Role> {
    let groups = totals.groups()?;
    let mut roles = [Role::Probe, Role::Broadcast].into_iter();
    let role = roles.find(|&role| groups.iter().all(|group| scope.is_of(role, group)));
    role.ok_or_else(|| {
        internal_datafusion_err!("the groups of a join's totals are not of one side")
    })
}

impl Keep {
    /// What an index may leave out. It may not if it must tell which held rows have matched.
    pub fn goal(&self, scope: &Scope, keeps_held_rows: bool) -> Result<Goal> {
        Ok(match self {
            _ if keeps_held_rows => Goal::Pairs,
            Self::Best(best) if scope.role_of(best.of) == Role::Broadcast => Goal::Pairs,
            Self::Best(best) => best.order.first().map_or(Goal::Pairs, |key| Goal::Best {
                key: key.clone(),
                with_ties: best.needs_ties(),
            }),
            Self::Totals(totals) => {
                let mut weights = vec![];
                let are_tallied = totals
                    .aggregates()?
                    .iter()
                    .all(|one| tallied(one, scope, &mut weights).is_some());
                if are_tallied && grouped_side(totals, scope)? == Role::Probe {
                    Goal::Totals(weights)
                } else {
                    Goal::Pairs
                }
            }
        })
    }
}

impl Reducer {
    pub(in crate::exec) fn new(keep: Keep, scope: &Scope) -> Result<Self> {
        let (mut slots, mut weights) = (Slots::default(), vec![]);
        // A row without a partner gets NULL for whole columns, so no part is computed ahead.
        let mut compile =
            |expr: &PhysicalExprRef| Formula::compile(expr, scope, Hoisting::Off, &mut slots);
        let (keys, grouped, written) = match &keep {
            Keep::Best(best) => (
                best.order.iter().map(|key| Arc::clone(&key.expr)).collect(),
                scope.role_of(best.of),
                vec![],
            ),
            Keep::Totals(totals) => {
                (totals.groups()?, grouped_side(totals, scope)?, totals.aggregates()?)
            }
        };
        let keys = keys.iter().map(&mut compile).collect::<Result<_>>()?;
        let mut aggregates = vec![];
        for one in written {
            let tallied = match tallied(&one, scope, &mut weights) {
                Some(Tallied::Counted { states, weight, factor, filter }) => {
                    let [factor, filter] =
                        [factor, filter].map(|expr| expr.as_ref().map(&mut compile).transpose());
                    Some(Tallied::Counted { states, weight, factor: factor?, filter: filter? })
                }
                other => other.map(|_| Tallied::Once),
            };
            let arguments = one.arguments.iter().map(&mut compile).collect::<Result<_>>()?;
            let filter = one.filter.as_ref().map(&mut compile).transpose()?;
            aggregates.push(Compiled { function: one.function, arguments, filter, tallied });
        }
        Ok(Self {
            keep,
            columns: slots.bind(scope)?,
            types: slots.types(scope)?,
            slots,
            keys,
            grouped,
            aggregates,
        })
    }
}
