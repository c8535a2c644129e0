//! The description of an index: which keys it compares, and how.

use std::sync::Arc;

use super::equal::groups::Equality;
use super::equal::lists::ListOverlap;
use super::masked::key::MaskedKey;
use super::nearest::order::DistanceOrder;
use super::ordered::band::Band;
use super::ordered::bound::Bound;
use super::ordered::top_k::End;
use super::prefix_sums::partial_aggregates::AggregateInput;
use super::text::closest_text::NEAR;
use super::text::edit_distance::EditLimit;
use super::text::pattern::TextMatch;
use crate::intervals::Program;
use crate::kernels::{PerRole, Role};

/// What an index searches for among the rows with equal keys.
#[derive(Clone, Debug)]
pub(crate) enum IndexKind {
    /// All of these hold. With none, every row with equal keys is found.
    Ordered {
        bounds: Vec<Bound>,
        bands: Vec<Band>,
    },
    NotEqual(PerRole<usize>),
    /// One side's key holds patterns, and the other's the text that they must match.
    Text {
        keys: PerRole<usize>,
        patterns: Role,
        matching: TextMatch,
    },
    EditDistance {
        keys: PerRole<usize>,
        limit: EditLimit,
    },
    Lists(ListOverlap),
    /// The program's result may be true.
    Bounded(Arc<Program>),
    /// The next three find only the first rows in an order.
    Ends {
        bounds: Vec<Bound>,
        end: End,
    },
    Nearest(Arc<DistanceOrder>),
    ClosestText(PerRole<usize>),
    /// It gives totals instead of most of its candidates.
    Sums {
        bounds: Vec<Bound>,
        weights: Vec<AggregateInput>,
    },
}

impl IndexKind {
    pub fn is_flipped(&self) -> bool {
        matches!(self, Self::Text { patterns: Role::Probe, .. })
    }

    pub fn knows_order(&self) -> bool {
        matches!(self, Self::Ends { .. } | Self::Nearest(_) | Self::ClosestText(_))
    }

    pub fn finds_all(&self) -> bool {
        matches!(self, Self::Ordered { bounds, bands } if bounds.is_empty() && bands.is_empty())
    }

    pub fn keys(&self, role: Role) -> Vec<usize> {
        match self {
            Self::Ordered { bounds, bands } => {
                let of_bands = bands.iter().flat_map(|band| band.keys(role));
                bounds.iter().map(|bound| bound.keys[role]).chain(of_bands).collect()
            }
            Self::Ends { bounds, .. } => bounds.iter().map(|bound| bound.keys[role]).collect(),
            Self::Sums { bounds, weights } => {
                let weights =
                    weights.iter().map(|weight| weight.key).filter(|_| role == Role::Build);
                bounds.iter().map(|bound| bound.keys[role]).chain(weights).collect()
            }
            Self::Nearest(distance_order) => distance_order.program.keys(role),
            Self::ClosestText(keys)
            | Self::NotEqual(keys)
            | Self::Text { keys, .. }
            | Self::EditDistance { keys, .. }
            | Self::Lists(ListOverlap { keys, .. }) => vec![keys[role]],
            Self::Bounded(program) => program.keys(role),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct IndexSpec {
    /// Boolean keys that must be true for a row to match anything.
    pub filters: PerRole<Vec<usize>>,
    pub equalities: Vec<Equality>,
    pub masked_keys: Vec<MaskedKey>,
    pub kind: IndexKind,
}

impl IndexSpec {
    /// The name that `EXPLAIN` shows.
    pub fn name(&self) -> &'static str {
        match &self.kind {
            _ if !self.masked_keys.is_empty() => "rules",
            IndexKind::Lists(_) => "list",
            IndexKind::Bounded(_) => "bounds",
            IndexKind::Ordered { bounds, bands } => match (&bounds[..], &bands[..]) {
                ([], []) if self.equalities.is_empty() => "filter",
                ([], []) => "hash",
                (_, []) if Bound::share_one_order(bounds) => "sorted",
                (_, []) if Bound::ends_of_range(bounds).is_some() => "interval",
                ([], bands) if bands.iter().all(|band| band.sums.len() == 1) => "band",
                _ => "box",
            },
            IndexKind::NotEqual(_) | IndexKind::Ends { .. } => "sorted",
            IndexKind::Nearest(_) => "nearest",
            IndexKind::Sums { bounds, .. }
                if bounds.iter().all(|bound| bound.shares_order_with(&bounds[0])) =>
            {
                "sorted"
            }
            IndexKind::Sums { .. } => "interval",
            IndexKind::Text { .. } => "text",
            IndexKind::EditDistance { .. } | IndexKind::ClosestText(_) => "edit_distance",
        }
    }

    /// Whether it searches among the rows with equal keys, instead of finding them all.
    pub fn has_search(&self) -> bool {
        !self.kind.finds_all() || !self.masked_keys.is_empty()
    }

    pub fn bounds(&self) -> &[Bound] {
        match &self.kind {
            IndexKind::Ends { end: End::Around, .. } => &[],
            IndexKind::Ordered { bounds, .. }
            | IndexKind::Ends { bounds, .. }
            | IndexKind::Sums { bounds, .. } => bounds,
            _ => &[],
        }
    }

    pub fn compares_inputs(&self) -> bool {
        self.has_search() || !self.equalities.is_empty()
    }

    /// Whether the patterns are on the probe side, so that each probe batch
    /// needs a pass over all broadcast rows.
    pub fn is_flipped(&self) -> bool {
        self.kind.is_flipped()
    }

    /// Whether the search itself may fail on a probe batch, as on a bad pattern.
    pub fn may_fail(&self) -> bool {
        self.is_flipped()
            || self.masked_keys.iter().any(|field| matches!(field, MaskedKey::Derived { .. }))
    }

    /// The keys that the search reads, each once.
    pub fn search_keys(&self, role: Role) -> Vec<usize> {
        let mut keys = self.kind.keys(role);
        keys.extend(self.masked_keys.iter().flat_map(|field| field.keys(role)));
        keys.sort_unstable();
        keys.dedup();
        keys
    }

    /// A group of at most this many rows is scanned faster than it is searched.
    pub fn small_group(&self) -> u32 {
        match &self.kind {
            IndexKind::Bounded(program) if program.is_costly() => 2,
            IndexKind::Bounded(_) => 24,
            _ if !self.masked_keys.is_empty() => 8,
            _ if self.equalities.is_empty() => 0,
            IndexKind::Ordered { .. } => 4,
            _ => 8,
        }
    }

    /// Whether the patterns are on the broadcast side, where each distinct one is compiled.
    pub fn holds_patterns(&self) -> bool {
        matches!(self.kind, IndexKind::Text { patterns: Role::Build, .. })
    }

    /// An estimate of the most memory that numbering and listing the groups takes.
    pub fn grouping_bytes(&self, rows: usize) -> usize {
        rows * (12 + 12 * self.equalities.len())
    }

    /// The same for building the search, scratch space included.
    pub fn search_bytes(&self, size: KeySize) -> usize {
        let KeySize { rows, text_bytes, distinct } = size;
        let (per_row, for_text) = match &self.kind {
            _ if !self.has_search() => return 0,
            IndexKind::Ordered { bounds, bands } => {
                let band_axes: usize = bands.iter().map(|band| 2 * band.sums.len()).sum();
                (24 + 18 * (bounds.len() + band_axes) + 8 * band_axes, 0)
            }
            IndexKind::Ends { end: End::Around, .. } => (58, 0),
            IndexKind::NotEqual(_) | IndexKind::Ends { .. } => (44, 0),
            IndexKind::Sums { weights, .. } => (96 + 48 * weights.len(), 0),
            IndexKind::Nearest(distance_order) => {
                (40 + 80 * distance_order.program.inputs.build.len(), 0)
            }
            IndexKind::ClosestText(_) => (160 + NEAR.peak_bytes(0).0, 0),
            IndexKind::Lists(_) => (32, 8 * text_bytes),
            IndexKind::Bounded(program) => (24 + 64 * program.inputs.build.len(), 0),
            IndexKind::Text { patterns: Role::Probe, .. } => return 32 * rows,
            IndexKind::Text { matching, .. } => {
                return 64 * rows
                    + matching.peak_bytes(distinct, text_bytes.div_ceil(rows.max(1)) * distinct);
            }
            IndexKind::EditDistance { limit, .. } => limit.peak_bytes(text_bytes),
        };
        let for_ranks = if text_bytes > 0 { 48 } else { 0 };
        let for_fields =
            if self.masked_keys.is_empty() { 0 } else { 40 + 24 * self.masked_keys.len() };
        rows * (per_row + for_ranks + for_fields) + for_text
    }
}

/// What the memory of a search depends on.
#[derive(Clone, Copy, Default)]
pub(crate) struct KeySize {
    pub rows: usize,
    /// The length of all strings.
    pub text_bytes: usize,
    /// How many rows differ; counted for patterns only.
    pub distinct: usize,
}
