//! The description of an index: which keys it compares, and how.

use std::sync::Arc;

use super::bounded::nearest::order::Nearness;
use super::bounded::program::Program;
use super::equal::groups::Equality;
use super::equal::lists::Sharing;
use super::ordered::band::Band;
use super::ordered::bound::Bound;
use super::ordered::ends::End;
use super::role::{PerRole, Role};
use super::rules::field::Field;
use super::tally::Weight;
use super::text::TextMatch;
use super::text::closest_text::NEAR;
use super::text::edit_distance::EditLimit;

/// What an index searches for among the rows with equal keys.
#[derive(Clone, Debug)]
pub(crate) enum Shape {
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
    Lists(Sharing),
    /// The program's result may be true.
    Bounded(Arc<Program>),
    /// The next three find only the first rows in an order.
    Ends {
        bounds: Vec<Bound>,
        end: End,
    },
    Nearest(Arc<Nearness>),
    ClosestText(PerRole<usize>),
    /// It gives totals instead of most of its candidates.
    Sums {
        bounds: Vec<Bound>,
        weights: Vec<Weight>,
    },
}

impl Shape {
    pub fn is_flipped(&self) -> bool {
        matches!(self, Self::Text { patterns: Role::Probe, .. })
    }

    pub fn knows_order(&self) -> bool {
        matches!(self, Self::Ends { .. } | Self::Nearest(_) | Self::ClosestText(_))
    }

    pub(super) fn finds_all(&self) -> bool {
        matches!(self, Self::Ordered { bounds, bands } if bounds.is_empty() && bands.is_empty())
    }

    pub(super) fn keys(&self, role: Role) -> Vec<usize> {
        match self {
            Self::Ordered { bounds, bands } => {
                let of_bands = bands.iter().flat_map(|band| band.keys(role));
                bounds.iter().map(|bound| bound.keys[role]).chain(of_bands).collect()
            }
            Self::Ends { bounds, .. } => bounds.iter().map(|bound| bound.keys[role]).collect(),
            Self::Sums { bounds, weights } => {
                let weights =
                    weights.iter().map(|weight| weight.key).filter(|_| role == Role::Broadcast);
                bounds.iter().map(|bound| bound.keys[role]).chain(weights).collect()
            }
            Self::Nearest(nearness) => nearness.program.keys(role),
            Self::ClosestText(keys)
            | Self::NotEqual(keys)
            | Self::Text { keys, .. }
            | Self::EditDistance { keys, .. }
            | Self::Lists(Sharing { keys, .. }) => vec![keys[role]],
            Self::Bounded(program) => program.keys(role),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct IndexSpec {
    /// Boolean keys that must be true for a row to match anything.
    pub filters: PerRole<Vec<usize>>,
    pub equalities: Vec<Equality>,
    pub fields: Vec<Field>,
    pub shape: Shape,
}

impl IndexSpec {
    /// The name that `EXPLAIN` shows.
    pub fn kind(&self) -> &'static str {
        match &self.shape {
            _ if !self.fields.is_empty() => "rules",
            Shape::Lists(_) => "list",
            Shape::Bounded(_) => "bounds",
            Shape::Ordered { bounds, bands } => match (&bounds[..], &bands[..]) {
                ([], []) if self.equalities.is_empty() => "filter",
                ([], []) => "hash",
                (_, []) if Bound::share_one_axis(bounds) => "sorted",
                (_, []) if Bound::ends_of_range(bounds).is_some() => "interval",
                ([], bands) if bands.iter().all(|band| band.sums.len() == 1) => "band",
                _ => "box",
            },
            Shape::NotEqual(_) | Shape::Ends { .. } => "sorted",
            Shape::Nearest(_) => "nearest",
            Shape::Sums { bounds, .. }
                if bounds.iter().all(|bound| bound.shares_axis_with(&bounds[0])) =>
            {
                "sorted"
            }
            Shape::Sums { .. } => "interval",
            Shape::Text { .. } => "text",
            Shape::EditDistance { .. } | Shape::ClosestText(_) => "edit_distance",
        }
    }

    /// Whether it searches among the rows with equal keys, instead of finding them all.
    pub fn has_search(&self) -> bool {
        !self.shape.finds_all() || !self.fields.is_empty()
    }

    pub fn bounds(&self) -> &[Bound] {
        match &self.shape {
            Shape::Ends { end: End::Around, .. } => &[],
            Shape::Ordered { bounds, .. }
            | Shape::Ends { bounds, .. }
            | Shape::Sums { bounds, .. } => bounds,
            _ => &[],
        }
    }

    pub fn compares_inputs(&self) -> bool {
        self.has_search() || !self.equalities.is_empty()
    }

    /// Whether the patterns are on the probe side, so that each probe batch
    /// needs a pass over all broadcast rows.
    pub fn is_flipped(&self) -> bool {
        self.shape.is_flipped()
    }

    /// Whether the search itself may fail on a probe batch, as on a bad pattern.
    pub fn may_fail(&self) -> bool {
        self.is_flipped() || self.fields.iter().any(|field| matches!(field, Field::Derived { .. }))
    }

    /// The keys that the search reads, each once.
    pub fn search_keys(&self, role: Role) -> Vec<usize> {
        let mut keys = self.shape.keys(role);
        keys.extend(self.fields.iter().flat_map(|field| field.keys(role)));
        keys.sort_unstable();
        keys.dedup();
        keys
    }

    /// A group of at most this many rows is scanned faster than it is searched.
    pub fn small_group(&self) -> u32 {
        match &self.shape {
            Shape::Bounded(program) if program.is_costly() => 2,
            Shape::Bounded(_) => 24,
            _ if !self.fields.is_empty() => 8,
            _ if self.equalities.is_empty() => 0,
            Shape::Ordered { .. } => 4,
            _ => 8,
        }
    }

    /// Whether the patterns are on the broadcast side, where each distinct one is compiled.
    pub fn holds_patterns(&self) -> bool {
        matches!(self.shape, Shape::Text { patterns: Role::Broadcast, .. })
    }

    /// An estimate of the most memory that numbering and listing the groups takes.
    pub fn grouping_bytes(&self, rows: usize) -> usize {
        rows * (12 + 12 * self.equalities.len())
    }

    /// The same for building the search, scratch space included.
    pub fn search_bytes(&self, size: KeySize) -> usize {
        let KeySize { rows, text_bytes, distinct } = size;
        let (per_row, for_text) = match &self.shape {
            _ if !self.has_search() => return 0,
            Shape::Ordered { bounds, bands } => {
                let band_axes: usize = bands.iter().map(|band| 2 * band.sums.len()).sum();
                (24 + 18 * (bounds.len() + band_axes) + 8 * band_axes, 0)
            }
            Shape::Ends { end: End::Around, .. } => (58, 0),
            Shape::NotEqual(_) | Shape::Ends { .. } => (44, 0),
            Shape::Sums { weights, .. } => (96 + 48 * weights.len(), 0),
            Shape::Nearest(nearness) => (40 + 80 * nearness.program.inputs.broadcast.len(), 0),
            Shape::ClosestText(_) => (160 + NEAR.peak_bytes(0).0, 0),
            Shape::Lists(_) => (32, 8 * text_bytes),
            Shape::Bounded(program) => (24 + 64 * program.inputs.broadcast.len(), 0),
            Shape::Text { patterns: Role::Probe, .. } => return 32 * rows,
            Shape::Text { matching, .. } => {
                return 64 * rows
                    + matching.peak_bytes(distinct, text_bytes.div_ceil(rows.max(1)) * distinct);
            }
            Shape::EditDistance { limit, .. } => limit.peak_bytes(text_bytes),
        };
        let for_ranks = if text_bytes > 0 { 48 } else { 0 };
        let for_fields = if self.fields.is_empty() { 0 } else { 40 + 24 * self.fields.len() };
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
