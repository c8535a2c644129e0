//! [`Join`] is everything about a join that is settled at planning time.
//!
//! It translates DataFusion's left and right into the build side (which is collected and indexed)
//! and the probe side (which is streamed). It also reduces every join type to two facts, so that
//! the code that runs the join needs no case for each type: whether matching pairs are emitted, and
//! which rows of each side are *preserved*, that is, emitted without a row of the other side.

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

/// Why a side was chosen as the build side.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Reason {
    Hint,
    Setting,
    Auto,
    /// A hint or a setting ruled out broadcasting, so the join is partitioned if it can be.
    DespiteHint,
    DespiteSetting,
}

/// Which input is the build side, and why.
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
    /// The note that `EXPLAIN` shows if a side is broadcast against the user's wish.
    pub fn caveat(&self) -> Option<String> {
        let despite = match self.reason {
            Reason::DespiteHint => "NO_BROADCAST",
            Reason::DespiteSetting => "broadcast_join.mode = off",
            _ => return None,
        };
        Some(format!("no equality keys to partition by, so one side is held despite {despite}"))
    }
}

/// Which rows of a side are emitted on their own, once it is known whether they have a match.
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
    /// A column of one input, by its index there.
    Of(Role, usize),
    Mark,
}

/// What the operators above do with the output. This affects speed and memory, never the result.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Downstream {
    /// Whether they may stop after a few rows, as under a `LIMIT`.
    pub is_limited: bool,
    /// Whether they drop each batch after use, so that it does not matter what it keeps alive.
    pub drops_batches: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Join {
    pub join_type: JoinType,
    pub choice: Choice,
    pub condition: Condition,
    pub scope: Scope,
    /// The ways to find the matches, with the most promising first. There is at least one.
    pub access_paths: Arc<[AccessPath]>,
    /// The keys of the condition's leading equalities, by which both sides can be hash partitioned.
    pub keys: PerRole<Vec<PhysicalExprRef>>,
    pub downstream: Downstream,
    /// Whether both sides are to be partitioned, so that a large build side is never whole in
    /// memory.
    pub is_partitioned: bool,
    pub reducer: Option<Arc<Reducer>>,
    pub emits_pairs: bool,
    pub preserved: PerRole<PreservedRows>,
    pub columns: Vec<OutputColumn>,
    pub schema: SchemaRef,
    /// The indices of `columns` in the join's full schema, if a projection is embedded.
    pub projection: Option<Vec<usize>>,
}

impl Join {
    /// `access_paths` must be planned for the chosen side. If it is empty, the nested loop runs.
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

    /// Keeps only the output columns with these indices, which refer to the present output.
    pub fn project(mut self, kept: &[usize]) -> Result<Self> {
        self.schema = Arc::new(self.schema.project(kept)?);
        self.columns = kept.iter().map(|&at| self.columns[at]).collect();
        let in_whole = |&at: &usize| self.projection.as_ref().map_or(at, |earlier| earlier[at]);
        self.projection = Some(kept.iter().map(in_whole).collect());
        Ok(self)
    }

    /// Makes the join reduce its pairs. Its access paths must be planned for [`Reduction::goal`].
    /// An aggregation replaces the output columns with its group keys and partial states.
    pub fn with_reduction(mut self, reduction: Reduction) -> Result<Self> {
        if let Reduction::Aggregation(aggregation) = &reduction {
            (self.schema, self.columns, self.projection) =
                (aggregation.partial.schema(), vec![], None);
        }
        self.reducer = Some(Arc::new(Reducer::new(reduction, &self.scope)?));
        Ok(self)
    }

    /// One of the two joins into which a cluster splits a join that needs the matches of both
    /// sides. Each emits the preserved rows of `role`, and the probe side's half emits the pairs
    /// too.
    #[cfg(feature = "ballista")]
    pub fn half(mut self, role: Role) -> Self {
        (self.preserved[role.other()], self.emits_pairs) =
            (PreservedRows::None, role == Role::Probe);
        self
    }

    pub fn reduction(&self) -> Option<&Reduction> {
        self.reducer.as_ref().map(|reducer| &reducer.reduction)
    }

    /// The reducer, if the reduction is an aggregation.
    pub fn aggregation(&self) -> Option<&Reducer> {
        self.reducer
            .as_deref()
            .filter(|reducer| matches!(reducer.reduction, Reduction::Aggregation(_)))
    }

    /// Whether the join keeps the top k of each build row, which is final only when probing ends.
    pub fn ranks_for_build_rows(&self) -> bool {
        matches!(self.reduction(), Some(Reduction::TopK(top_k)) if top_k.of == self.choice.side)
    }

    /// What an index is asked for in the first round of probing.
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

    /// Whether the join must record which rows of this side have matched.
    pub fn tracks(&self, role: Role) -> bool {
        self.preserved[role] != PreservedRows::None
    }

    pub fn keeps_unmatched(&self, role: Role) -> bool {
        matches!(self.preserved[role], PreservedRows::Unmatched | PreservedRows::AllMarked)
    }

    /// The side whose rows need only one match, as in a semi, anti or mark join.
    pub fn stops_early(&self) -> Option<Role> {
        [Role::Probe, Role::Build].into_iter().find(|&role| !self.emits_pairs && self.tracks(role))
    }

    /// Whether each probe batch costs a scan of the build side, however few rows it has. That is so
    /// if the probe side has the patterns of a text match.
    pub fn prefers_long_batches(&self) -> bool {
        self.access_paths
            .iter()
            .flat_map(|access_path| &access_path.index_scans)
            .any(|index_scan| index_scan.spec.has_patterns_in(Role::Probe))
    }

    /// The indices of one side's input columns that are in the output, in the output's order.
    pub fn output_columns(&self, role: Role) -> impl Iterator<Item = usize> {
        self.columns.iter().filter_map(move |column| match *column {
            OutputColumn::Of(of, index) if of == role => Some(index),
            _ => None,
        })
    }
}
