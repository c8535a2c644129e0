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

pub(crate) use all_pairs::{AllPairs, Steady};
pub(crate) use bounded::function::Function;
pub(crate) use bounded::inputs::{Input, MAX_COORDINATE, Values};
pub(crate) use bounded::nearest::distance::Distance;
pub(crate) use bounded::nearest::order::Nearness;
pub(crate) use bounded::passing::Trial;
pub(crate) use bounded::program::{Line, Passing, Place, Program, Step};
pub(crate) use bounded::spans::{Kinds, LANES, Lanes, Mask, ROUNDING, Spans, has};
pub(crate) use build::Index;
pub(crate) use candidates::{Candidates, Cursor, Demand, Run};
pub(crate) use equal::columns::KeyHasher;
pub(crate) use equal::groups::Equality;
pub(crate) use equal::groups::Groups;
pub(crate) use equal::lists::{Elements, Sharing};
pub(crate) use equal::members::Members;
pub(crate) use keys::{is_hashable, is_ordered, ordered_words, value_type};
pub(crate) use numbers::{as_floats, integer_range, unit};
pub(crate) use ordered::band::{Band, Operand, Relation, Sum};
pub(crate) use ordered::bound::{Bound, Direction};
pub(crate) use ordered::ends::End;
pub(crate) use ranges::Ranges;
pub(crate) use refusal::{refusal, unless_refused};
pub(crate) use role::{PerRole, Role};
pub(crate) use rules::field::{Derive, Field};
pub(crate) use search::{KeyBatch, MAX_ROWS, NO_GROUP, Source};
pub(crate) use spec::{IndexSpec, KeySize, Shape};
pub(crate) use tally::{Tally, Weight};
pub(crate) use text::edit_distance::EditLimit;
pub(crate) use text::{Matcher, TextMatch};
