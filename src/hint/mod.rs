//! Join hints, from the comment to the join that they steer.
//!
//! ```text
//! /*+ BROADCAST(t) */ ─ syntax, names ─► a mark on the relation ─ joins ─► a tag in the join's filter
//! broadcast(t), DataFrame::broadcast() ──┘
//! ```
//!
//! A mark is a plain alias and a tag is a plain function call, so both pass
//! through any query planner, and marks block no pushdown.

mod asof;
mod joins;
mod mark;
mod marker;
mod names;
mod relations;
mod rows;
mod spellings;
mod statement;
mod syntax;
mod table_function;
mod tag;

use std::fmt::{self, Display};

pub(crate) use asof::Closest;
pub(crate) use joins::{TagJoins, UntagJoins};
pub(crate) use mark::Mark;
pub(crate) use rows::row_fields;
#[cfg(feature = "files")]
pub use spellings::parameters::{Parameter, Parameters};
#[cfg(feature = "files")]
pub(crate) use spellings::tree::visit;
pub(crate) use statement::{LOWERING_RULE, Planned, parse_statement, plan_statement};
pub(crate) use table_function::{BROADCAST_FUNCTION, BroadcastFunction};
pub(crate) use tag::JoinHints;

/// What a hint asks for. Between the two sides of a join, the first of these wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Strategy {
    Broadcast,
    Merge,
    ShuffleHash,
    Replicate,
    NoBroadcast,
}

/// The first name of each strategy is the one that messages use.
const STRATEGIES: [(&str, Strategy); 10] = [
    ("BROADCAST", Strategy::Broadcast),
    ("BROADCASTJOIN", Strategy::Broadcast),
    ("MAPJOIN", Strategy::Broadcast),
    ("RANGE_JOIN", Strategy::Broadcast),
    ("MERGE", Strategy::Merge),
    ("SHUFFLE_MERGE", Strategy::Merge),
    ("MERGEJOIN", Strategy::Merge),
    ("SHUFFLE_HASH", Strategy::ShuffleHash),
    ("SHUFFLE_REPLICATE_NL", Strategy::Replicate),
    ("NO_BROADCAST", Strategy::NoBroadcast),
];

impl Strategy {
    fn named(name: &str) -> Option<Self> {
        STRATEGIES
            .iter()
            .find(|(known, _)| known.eq_ignore_ascii_case(name))
            .map(|(_, found)| *found)
    }
}

impl Display for Strategy {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(STRATEGIES.iter().find(|(_, known)| known == self).map_or("", |(name, _)| name))
    }
}

/// A hint that was not followed, and why. The query runs without it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HintWarning {
    hint: String,
    reason: String,
}

impl HintWarning {
    fn new(hint: impl Display, reason: impl Into<String>) -> Self {
        Self { hint: hint.to_string(), reason: reason.into() }
    }

    /// The hint, such as `BROADCAST(depot)`.
    pub fn hint(&self) -> &str {
        &self.hint
    }

    /// Why it was not followed. The wording may change between releases.
    pub fn reason(&self) -> &str {
        &self.reason
    }
}

impl Display for HintWarning {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "hint {} is ignored: {}", self.hint, self.reason)
    }
}
