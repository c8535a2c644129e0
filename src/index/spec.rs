//! The description of an index before it is built: which keys it compares, and how.
//!
//! An [`IndexSpec`] has up to four parts. Filters drop the rows that can match nothing. Equalities
//! divide the remaining rows into *groups* with equal keys. Masked keys divide those further, by
//! tuple space search. An [`IndexKind`] then searches within what is left. A key is named by its
//! column number in the `KeyBatch` of its side.
//!
//! A spec also estimates the memory that building takes, so that it can be reserved beforehand.

use std::any::Any;
use std::fmt::Debug;
use std::sync::Arc;

use datafusion::common::Result;

use super::equal::groups::Equality;
use super::equal::whole_groups;
use super::join_index::{BuildKeys, BuiltIndex};
use super::kdtree::search::ArithmeticTest;
use super::masked::{self, key::MaskedKey};
use super::ordered::bound::Bound;
use super::text::PatternMatch;
use crate::kernels::{PerRole, Role, Workers};

/// What an index searches for among the rows with equal keys. Each index implements this in its
/// own file. New kinds of join come in through `support`.
pub(crate) trait IndexKind: Any + Debug + Send + Sync {
    /// The name that `EXPLAIN` shows.
    fn name(&self) -> &str;

    /// The numbers of the keys that it reads from one side.
    fn keys(&self, role: Role) -> Vec<usize>;

    /// An estimate of the most memory that building it takes, scratch space included.
    fn peak_bytes(&self, size: KeySize) -> usize;

    /// Builds the index. `source` has at least one batch.
    fn build(&self, source: BuildKeys, workers: &Workers) -> Result<BuiltIndex>;

    /// Whether it finds only each probe row's top k in some order, and not all of its matches.
    fn knows_order(&self) -> bool {
        false
    }

    /// Inequalities that every match satisfies, from which a dynamic filter can be derived.
    fn bounds(&self) -> &[Bound] {
        &[]
    }

    /// What it costs, if it merges each probe row's matches instead of visiting them.
    fn reduction_cost(&self) -> Option<ReductionCost> {
        None
    }

    /// A group of at most this many rows is scanned faster than it is searched. `is_keyed` says
    /// whether the spec has equalities.
    fn small_group(&self, is_keyed: bool) -> u32 {
        if is_keyed { 8 } else { 0 }
    }
}

/// What an index that merges matches costs beyond one that lists them, in pairs that could be
/// listed and reduced in the same time.
#[derive(Clone, Copy)]
pub(crate) struct ReductionCost {
    pub per_build_row: f64,
    pub per_search: f64,
    /// Whether that is all, whatever the data.
    pub is_bounded: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct IndexSpec {
    /// Boolean keys that must be true for a row to match anything.
    pub filters: PerRole<Vec<usize>>,
    pub equalities: Vec<Equality>,
    pub masked_keys: Vec<MaskedKey>,
    /// `None` if every row with equal keys is a candidate.
    pub kind: Option<Arc<dyn IndexKind>>,
}

impl IndexSpec {
    /// The name that `EXPLAIN` shows.
    pub fn name(&self) -> &str {
        match &self.kind {
            _ if !self.masked_keys.is_empty() => "rules",
            Some(kind) => kind.name(),
            None if self.equalities.is_empty() => "filter",
            None => "hash",
        }
    }

    pub fn build(&self, source: BuildKeys, workers: &Workers) -> Result<BuiltIndex> {
        let within_groups = |source: BuildKeys| match &self.kind {
            Some(kind) => kind.build(source, workers),
            None => Ok(whole_groups::build(&source)),
        };
        if self.masked_keys.is_empty() {
            return within_groups(source);
        }
        let inner_keys = self.kind.as_ref().map(|kind| kind.keys(Role::Probe));
        masked::build(&self.masked_keys, inner_keys, source, workers, within_groups)
    }

    pub fn kind_as<Kind: IndexKind>(&self) -> Option<&Kind> {
        (self.kind.as_deref()? as &dyn Any).downcast_ref()
    }

    /// Whether the index searches within a group, instead of proposing all of its rows.
    pub fn has_search(&self) -> bool {
        self.kind.is_some() || !self.masked_keys.is_empty()
    }

    pub fn knows_order(&self) -> bool {
        self.kind.as_ref().is_some_and(|kind| kind.knows_order())
    }

    pub fn reduction_cost(&self) -> Option<ReductionCost> {
        self.kind.as_ref()?.reduction_cost()
    }

    pub fn bounds(&self) -> &[Bound] {
        self.kind.as_ref().map_or(&[], |kind| kind.bounds())
    }

    pub fn compares_inputs(&self) -> bool {
        self.has_search() || !self.equalities.is_empty()
    }

    /// Whether the index matches texts against patterns that come from this side. Patterns on the
    /// probe side cost a scan of all build rows for each probe batch.
    pub fn has_patterns_in(&self, role: Role) -> bool {
        self.kind_as::<PatternMatch>().is_some_and(|text| text.patterns == role)
    }

    /// Whether the search itself may fail on a probe batch, as on a bad pattern.
    pub fn may_fail(&self) -> bool {
        self.has_patterns_in(Role::Probe)
            || self.masked_keys.iter().any(|key| matches!(key, MaskedKey::Derived { .. }))
    }

    /// The keys that the search reads, each once.
    pub fn search_keys(&self, role: Role) -> Vec<usize> {
        let mut keys = Vec::from_iter(self.kind.iter().flat_map(|kind| kind.keys(role)));
        keys.extend(self.masked_keys.iter().flat_map(|key| key.keys(role)));
        keys.sort_unstable();
        keys.dedup();
        keys
    }

    /// A group of at most this many rows is scanned faster than it is searched.
    pub fn small_group(&self) -> u32 {
        let is_masked = !self.masked_keys.is_empty();
        match &self.kind {
            Some(kind) if !is_masked || self.kind_as::<ArithmeticTest>().is_some() => {
                kind.small_group(!self.equalities.is_empty())
            }
            _ => 8,
        }
    }

    /// An estimate of the most memory that numbering and listing the groups takes.
    pub fn grouping_bytes(&self, rows: usize) -> usize {
        rows * (12 + 12 * self.equalities.len())
    }

    /// An estimate of the most memory that building the search takes.
    pub fn search_bytes(&self, size: KeySize) -> usize {
        let of_masks = 24 * self.masked_keys.len();
        match &self.kind {
            Some(kind) if of_masks > 0 => kind.peak_bytes(size) + size.rows * (40 + of_masks),
            Some(kind) => kind.peak_bytes(size),
            None if of_masks > 0 => size.bytes(64 + of_masks),
            None => 0,
        }
    }
}

/// What the memory of an index depends on.
#[derive(Clone, Copy, Default)]
pub(crate) struct KeySize {
    pub rows: usize,
    /// The total length of the string keys.
    pub text_bytes: usize,
    /// The number of distinct keys. It is counted for patterns only.
    pub distinct: usize,
}

impl KeySize {
    /// `per_row` bytes for each row, plus the memory for ranking the keys if they are strings.
    pub fn bytes(self, per_row: usize) -> usize {
        self.rows * (per_row + if self.text_bytes > 0 { 48 } else { 0 })
    }
}
