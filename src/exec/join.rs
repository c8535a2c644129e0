//! Everything about a join that is settled when it is planned.

use std::fmt::{self, Display};
use std::sync::Arc;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::{JoinSide, JoinType, Result};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::utils::build_join_schema;

use super::keep::reducer::Reducer;
use super::keep::request::Keep;
use crate::condition::{Access, Condition, Scope, leading_keys};
use crate::index::{Demand, PerRole, Role};

/// Why a side is broadcast.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Reason {
    Hint,
    Setting,
    Auto,
    /// Broadcasting was ruled out, so the join is partitioned if it can be.
    DespiteHint,
    DespiteSetting,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Choice {
    pub side: JoinSide,
    pub reason: Reason,
}

impl Display for Choice {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} ", self.side)?;
        match self.reason {
            Reason::Hint => f.write_str("(hint)"),
            Reason::Setting => f.write_str("(setting)"),
            Reason::Auto | Reason::DespiteHint | Reason::DespiteSetting => f.write_str("(auto)"),
        }
    }
}

impl Choice {
    pub(super) fn caveat(&self) -> Option<String> {
        let despite = match self.reason {
            Reason::DespiteHint => "NO_BROADCAST",
            Reason::DespiteSetting => "broadcast_join.mode = off",
            _ => return None,
        };
        Some(format!("no equality keys to partition by, so one side is held despite {despite}"))
    }
}

/// Which rows of a side come out on their own, once their matches are known.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Singles {
    #[default]
    None,
    Unmatched,
    Matched,
    AllMarked,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum OutputColumn {
    Of(Role, usize),
    Mark,
}

/// What the operators above do with the output. It changes no row.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Downstream {
    /// They may stop after a few rows.
    pub is_limited: bool,
    /// They keep no batch, so it does not matter what buffers one keeps alive.
    pub drops_batches: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Join {
    pub join_type: JoinType,
    pub choice: Choice,
    pub condition: Condition,
    pub(super) scope: Scope,
    /// The most promising first; never empty.
    pub accesses: Arc<[Access]>,
    /// The equalities that come first, by which both sides can be partitioned.
    pub keys: PerRole<Vec<PhysicalExprRef>>,
    pub downstream: Downstream,
    /// Whether both sides are partitioned, so that neither is held whole.
    pub is_partitioned: bool,
    pub reducer: Option<Arc<Reducer>>,
    pub(super) emits_pairs: bool,
    pub singles: PerRole<Singles>,
    pub(super) columns: Vec<OutputColumn>,
    pub schema: SchemaRef,
    /// The places of `columns` in the join's whole schema, if they are not all of it.
    pub projection: Option<Vec<usize>>,
}

impl Join {
    /// `accesses` must be those of the chosen side. With none, the plain loop runs.
    pub fn new(
        [left, right]: [&Schema; 2],
        join_type: JoinType,
        condition: Condition,
        choice: Choice,
        mut accesses: Vec<Access>,
    ) -> Self {
        let role = |side| if side == choice.side { Role::Broadcast } else { Role::Probe };
        let (of_left, of_right) = match join_type {
            JoinType::Inner => (Singles::None, Singles::None),
            JoinType::Left | JoinType::LeftAnti => (Singles::Unmatched, Singles::None),
            JoinType::Right | JoinType::RightAnti => (Singles::None, Singles::Unmatched),
            JoinType::Full => (Singles::Unmatched, Singles::Unmatched),
            JoinType::LeftSemi => (Singles::Matched, Singles::None),
            JoinType::RightSemi => (Singles::None, Singles::Matched),
            JoinType::LeftMark => (Singles::AllMarked, Singles::None),
            JoinType::RightMark => (Singles::None, Singles::AllMarked),
        };
        let mut singles = PerRole::default();
        (singles[role(JoinSide::Left)], singles[role(JoinSide::Right)]) = (of_left, of_right);
        let (schema, sources) = build_join_schema(left, right, &join_type);
        let columns = sources.iter().map(|source| match source.side {
            JoinSide::None => OutputColumn::Mark,
            side => OutputColumn::Of(role(side), source.index),
        });
        if accesses.is_empty() {
            accesses.push(Access::default());
        }
        let scope = condition.scope(choice.side);
        Self {
            join_type,
            choice,
            keys: leading_keys(&condition, &scope).unwrap_or_default(),
            downstream: Downstream::default(),
            is_partitioned: false,
            reducer: None,
            scope,
            condition,
            accesses: accesses.into(),
            emits_pairs: join_type == JoinType::Inner || join_type.is_outer(),
            singles,
            columns: columns.collect(),
            schema: Arc::new(schema),
            projection: None,
        }
    }

    /// Keeps these of the present output columns.
    pub fn project(mut self, kept: &[usize]) -> Result<Self> {
        self.schema = Arc::new(self.schema.project(kept)?);
        self.columns = kept.iter().map(|&at| self.columns[at]).collect();
        let in_whole = |&at: &usize| self.projection.as_ref().map_or(at, |earlier| earlier[at]);
        self.projection = Some(kept.iter().map(in_whole).collect());
        Ok(self)
    }

    /// Its accesses must be those for [`Keep::goal`]. Totals replace the output columns.
    pub fn keeping(mut self, keep: Keep) -> Result<Self> {
        if let Keep::Totals(totals) = &keep {
            (self.schema, self.columns, self.projection) = (totals.partial.schema(), vec![], None);
        }
        self.reducer = Some(Arc::new(Reducer::new(keep, &self.scope)?));
        Ok(self)
    }

    /// The half of a full join that gives this side's unmatched rows. The probe side's has the pairs too.
    #[cfg(feature = "ballista")]
    pub fn half(mut self, role: Role) -> Self {
        (self.singles[role.other()], self.emits_pairs) = (Singles::None, role == Role::Probe);
        self
    }

    pub fn keep(&self) -> Option<&Keep> {
        self.reducer.as_ref().map(|reducer| &reducer.keep)
    }

    /// The reducer, if the output is totals.
    pub(super) fn totals(&self) -> Option<&Reducer> {
        self.reducer.as_deref().filter(|reducer| matches!(reducer.keep, Keep::Totals(_)))
    }

    /// Whether it keeps the best partners of the held rows, which only the last probe row settles.
    pub(super) fn ranks_for_held_rows(&self) -> bool {
        matches!(self.keep(), Some(Keep::Best(best)) if best.of == self.choice.side)
    }

    /// What is first asked of an index.
    pub(super) fn demand(&self) -> Demand<'static> {
        match self.keep() {
            Some(Keep::Best(best)) => {
                Demand { first: best.count, with_ties: best.needs_ties(), ..Demand::default() }
            }
            _ => Demand::default(),
        }
    }

    pub fn is_keyed(&self) -> bool {
        !self.keys.broadcast.is_empty()
    }

    pub fn tracks(&self, role: Role) -> bool {
        self.singles[role] != Singles::None
    }

    pub(super) fn keeps_unmatched(&self, role: Role) -> bool {
        matches!(self.singles[role], Singles::Unmatched | Singles::AllMarked)
    }

    /// The side whose rows are finished at their first match.
    pub(super) fn stops_early(&self) -> Option<Role> {
        [Role::Probe, Role::Broadcast]
            .into_iter()
            .find(|&role| !self.emits_pairs && self.tracks(role))
    }

    /// Whether each probe batch costs a pass over the broadcast side, however few its rows.
    pub(super) fn prefers_long_batches(&self) -> bool {
        self.accesses.iter().flat_map(|access| &access.passes).any(|pass| pass.spec.is_flipped())
    }

    /// The input columns of one side that the output holds.
    pub(super) fn output_columns(&self, role: Role) -> impl Iterator<Item = usize> {
        self.columns.iter().filter_map(move |column| match *column {
            OutputColumn::Of(of, index) if of == role => Some(index),
            _ => None,
        })
    }
}
