//! Everything about a join that is settled when it is planned.

use std::fmt::{self, Display};
use std::sync::Arc;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::{JoinSide, JoinType, Result};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::utils::build_join_schema;

use super::reduction::reducer::Reducer;
use super::reduction::request::Reduction;
use crate::condition::{AccessPath, Condition, Scope, leading_keys};
use crate::index::Demand;
use crate::kernels::{PerRole, Role};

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
    pub fn caveat(&self) -> Option<String> {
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
pub(crate) enum PreservedRows {
    #[default]
    None,
    Unmatched,
    Matched,
    AllMarked,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum OutputColumn {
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
    pub scope: Scope,
    /// The most promising first; never empty.
    pub access_paths: Arc<[AccessPath]>,
    /// The equalities that come first, by which both sides can be partitioned.
    pub keys: PerRole<Vec<PhysicalExprRef>>,
    pub downstream: Downstream,
    /// Whether both sides are partitioned, so that neither is held whole.
    pub is_partitioned: bool,
    pub reducer: Option<Arc<Reducer>>,
    pub emits_pairs: bool,
    pub preserved: PerRole<PreservedRows>,
    pub columns: Vec<OutputColumn>,
    pub schema: SchemaRef,
    /// The places of `columns` in the join's whole schema, if they are not all of it.
    pub projection: Option<Vec<usize>>,
}

impl Join {
    /// `access_paths` must be those of the chosen side. With none, the plain loop runs.
    pub fn new(
        [left, right]: [&Schema; 2],
        join_type: JoinType,
        condition: Condition,
        choice: Choice,
        mut access_paths: Vec<AccessPath>,
    ) -> Self {
        let role = |side| if side == choice.side { Role::Build } else { Role::Probe };
        let (of_left, of_right) = match join_type {
            JoinType::Inner => (PreservedRows::None, PreservedRows::None),
            JoinType::Left | JoinType::LeftAnti => (PreservedRows::Unmatched, PreservedRows::None),
            JoinType::Right | JoinType::RightAnti => {
                (PreservedRows::None, PreservedRows::Unmatched)
            }
            JoinType::Full => (PreservedRows::Unmatched, PreservedRows::Unmatched),
            JoinType::LeftSemi => (PreservedRows::Matched, PreservedRows::None),
            JoinType::RightSemi => (PreservedRows::None, PreservedRows::Matched),
            JoinType::LeftMark => (PreservedRows::AllMarked, PreservedRows::None),
            JoinType::RightMark => (PreservedRows::None, PreservedRows::AllMarked),
        };
        let mut preserved = PerRole::default();
        (preserved[role(JoinSide::Left)], preserved[role(JoinSide::Right)]) = (of_left, of_right);
        let (schema, sources) = build_join_schema(left, right, &join_type);
        let columns = sources.iter().map(|source| match source.side {
            JoinSide::None => OutputColumn::Mark,
            side => OutputColumn::Of(role(side), source.index),
        });
        if access_paths.is_empty() {
            access_paths.push(AccessPath::default());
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
            access_paths: access_paths.into(),
            emits_pairs: join_type == JoinType::Inner || join_type.is_outer(),
            preserved,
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

    /// Its accesses must be those for [`Reduction::goal`]. Totals replace the output columns.
    pub fn with_reduction(mut self, reduction: Reduction) -> Result<Self> {
        if let Reduction::Aggregation(aggregation) = &reduction {
            (self.schema, self.columns, self.projection) =
                (aggregation.partial.schema(), vec![], None);
        }
        self.reducer = Some(Arc::new(Reducer::new(reduction, &self.scope)?));
        Ok(self)
    }

    /// The half of a full join that gives this side's unmatched rows. The probe side's has the pairs too.
    #[cfg(feature = "ballista")]
    pub fn half(mut self, role: Role) -> Self {
        (self.preserved[role.other()], self.emits_pairs) =
            (PreservedRows::None, role == Role::Probe);
        self
    }

    pub fn reduction(&self) -> Option<&Reduction> {
        self.reducer.as_ref().map(|reducer| &reducer.reduction)
    }

    /// The reducer, if the output is totals.
    pub fn aggregation(&self) -> Option<&Reducer> {
        self.reducer
            .as_deref()
            .filter(|reducer| matches!(reducer.reduction, Reduction::Aggregation(_)))
    }

    /// Whether it keeps the best partners of the held rows, which only the last probe row settles.
    pub fn ranks_for_build_rows(&self) -> bool {
        matches!(self.reduction(), Some(Reduction::TopK(top_k)) if top_k.of == self.choice.side)
    }

    /// What is first asked of an index.
    pub fn demand(&self) -> Demand<'static> {
        match self.reduction() {
            Some(Reduction::TopK(top_k)) => {
                Demand { first: top_k.count, with_ties: top_k.needs_ties(), ..Demand::default() }
            }
            _ => Demand::default(),
        }
    }

    pub fn is_keyed(&self) -> bool {
        !self.keys.build.is_empty()
    }

    pub fn tracks(&self, role: Role) -> bool {
        self.preserved[role] != PreservedRows::None
    }

    pub fn keeps_unmatched(&self, role: Role) -> bool {
        matches!(self.preserved[role], PreservedRows::Unmatched | PreservedRows::AllMarked)
    }

    /// The side whose rows are finished at their first match.
    pub fn stops_early(&self) -> Option<Role> {
        [Role::Probe, Role::Build].into_iter().find(|&role| !self.emits_pairs && self.tracks(role))
    }

    /// Whether each probe batch costs a pass over the broadcast side, however few its rows.
    pub fn prefers_long_batches(&self) -> bool {
        self.access_paths
            .iter()
            .flat_map(|access_path| &access_path.index_scans)
            .any(|index_scan| index_scan.spec.has_patterns_in(Role::Probe))
    }

    /// The input columns of one side that the output holds.
    pub fn output_columns(&self, role: Role) -> impl Iterator<Item = usize> {
        self.columns.iter().filter_map(move |column| match *column {
            OutputColumn::Of(of, index) if of == role => Some(index),
            _ => None,
        })
    }
}
