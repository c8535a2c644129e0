//! Indexes over the broadcast side. They know Arrow arrays, not plans or join types.
//!
//! An index puts the broadcast rows in an order of its own and answers with
//! *positions* in that order, so that neighbouring matches form runs.

mod all_pairs;
mod bounded;
mod build;
mod candidates;
mod directory;
mod equal;
mod keys;
mod leaders;
mod numbers;
mod ordered;
mod ranges;
mod refusal;
mod role;
mod rules;
mod search;
mod spec;
mod stretches;
mod tally;
mod text;

pub(crate) use all_pairs::{AllPairs, OuterLoopSide};
pub(crate) use bounded::function::Function;
pub(crate) use bounded::inputs::{InputColumn, MAX_COORDINATE, ProgramInput};
pub(crate) use bounded::nearest::distance::Distance;
pub(crate) use bounded::nearest::order::DistanceOrder;
pub(crate) use bounded::passing::PreimageSolver;
pub(crate) use bounded::program::{Line, Operand, Preimage, Program, Step};
pub(crate) use bounded::spans::{Intervals, LANES, Lanes, Mask, ROUNDING, ValueClasses, has};
pub(crate) use build::Index;
pub(crate) use candidates::{Candidates, Cursor, Demand, Run};
pub(crate) use equal::columns::KeyHasher;
pub(crate) use equal::groups::Equality;
pub(crate) use equal::groups::Groups;
pub(crate) use equal::lists::{Elements, ListOverlap};
pub(crate) use equal::members::GroupOffsets;
pub(crate) use keys::{is_hashable, is_ordered, ordered_words, value_type};
pub(crate) use numbers::{as_floats, integer_range, unit};
pub(crate) use ordered::band::{Band, Relation, Sum, Summand};
pub(crate) use ordered::bound::{Bound, Direction};
pub(crate) use ordered::ends::End;
pub(crate) use ranges::RangeCursor;
pub(crate) use refusal::{refusal, unless_refused};
pub(crate) use role::{PerRole, Role};
pub(crate) use rules::field::{Derive, MaskedKey};
pub(crate) use search::{BuildKeys, KeyBatch, MAX_ROWS, NO_GROUP};
pub(crate) use spec::{IndexKind, IndexSpec, KeySize};
pub(crate) use tally::{AggregateInput, PartialAggregates};
pub(crate) use text::edit_distance::EditLimit;
pub(crate) use text::{Matcher, TextMatch};
