//! Indexes over the build side. They know Arrow arrays, not plans or join types.
//!
//! An index puts the build rows in an order of its own and answers with *positions* in that order,
//! so that neighbouring matches form ranges. It searches within a *group*, the rows with equal
//! equality keys. The pairs that it proposes are *candidates*.
//!
//! - `spec` describes an index, `join_index` is the interface of a built one, and `candidates` is
//!   the form of its answers. `cursors` and `refusal` are shared helpers.
//! - `all_pairs`: the nested loop, for a join without an index.
//! - `equal`: equality keys, and lists with a common element.
//! - `ordered`: inequalities, intervals and bands.
//! - `aggregates`: aggregates under inequalities, without listing the matches.
//! - `kdtree`: arithmetic conditions, by interval arithmetic on a k-d tree.
//! - `nearest`: the top k by a distance. `tie_breaks` and `row_order` add further sort keys.
//! - `text`: patterns.
//! - `masked`: keys with wildcards or masks, by tuple space search.

mod aggregates;
mod all_pairs;
mod candidates;
mod cursors;
mod equal;
mod join_index;
mod kdtree;
mod masked;
mod nearest;
mod ordered;
mod refusal;
mod row_order;
mod spec;
mod text;
mod tie_breaks;

pub(crate) use aggregates::RangeAggregates;
pub(crate) use aggregates::first_match::FirstMatch;
pub(crate) use aggregates::inputs::{AggregateInput, Summary};
pub(crate) use aggregates::method::Method;
pub(crate) use all_pairs::{AllPairs, OuterLoopSide};
pub(crate) use candidates::{Candidates, Cursor, Demand, PartialAggregates, Run};
pub(crate) use cursors::{LazyCursor, RangeCursor};
pub(crate) use equal::columns::KeyHasher;
pub(crate) use equal::groups::{Equality, Groups};
pub(crate) use equal::lists::{Elements, ListOverlap};
pub(crate) use join_index::{BuildKeys, BuiltIndex, JoinIndex, MAX_ROWS};
pub(crate) use kdtree::search::ArithmeticTest;
pub(crate) use masked::key::{Derive, MaskedKey};
pub(crate) use nearest::Nearest;
pub(crate) use nearest::distance::Distance;
pub(crate) use nearest::order::DistanceOrder;
pub(crate) use ordered::band::{Band, Relation, Sum, Summand};
pub(crate) use ordered::bound::{Bound, Direction};
pub(crate) use ordered::inequalities::Inequalities;
pub(crate) use ordered::not_equal::NotEqual;
pub(crate) use ordered::top_k::{End, SortedTopK};
pub(crate) use refusal::{refusal, unless_refused};
pub(crate) use row_order::RowOrder;
pub(crate) use spec::{IndexKind, IndexSpec, KeySize, ReductionCost};
pub(crate) use text::PatternMatch;
pub(crate) use text::matcher::Matcher;
pub(crate) use text::pattern::TextMatch;
pub(crate) use tie_breaks::{Preparation, WithTieBreaks};
