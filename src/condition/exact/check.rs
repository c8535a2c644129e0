//! Evaluates a predicate on a batch of pairs, with short-circuit `AND` and `OR`.
//!
//! A bitmap marks the *live* pairs, which the earlier terms have left undecided. A term can fail
//! only on those, so a guard such as `y <> 0 AND x / y > 1` holds.

use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::common::Result;

use super::formula::Formula;
use super::input::{Hoisting, SlotReader};
use crate::condition::predicate::Predicate;
use crate::condition::scope::{Scope, Slots};
use crate::index::OuterLoopSide;

pub(crate) enum Check {
    Formula(Formula),
    All(Vec<Check>),
    Any(Vec<Check>),
    NotTrue(Box<Check>),
}

impl Check {
    /// Adds the values that the check reads to `slots`.
    pub fn compile(
        predicate: &Predicate,
        scope: &Scope,
        hoisting: Hoisting,
        slots: &mut Slots,
    ) -> Result<Self> {
        let is_one_sided = || hoisting == Hoisting::On && predicate.reads(scope).role().is_some();
        let mut compile_all = |parts: &[Predicate]| {
            parts
                .iter()
                .map(|part| Self::compile(part, scope, hoisting, slots))
                .collect::<Result<_>>()
        };
        Ok(match predicate {
            Predicate::All(parts) if parts.is_empty() || !is_one_sided() => {
                Self::All(compile_all(parts)?)
            }
            Predicate::Any(parts) if !is_one_sided() => Self::Any(compile_all(parts)?),
            Predicate::NotTrue(inner) => {
                Self::NotTrue(Box::new(Self::compile(inner, scope, hoisting, slots)?))
            }
            _ => Self::Formula(Formula::compile(&predicate.to_expr(), scope, hoisting, slots)?),
        })
    }

    pub fn accepts_all(&self) -> bool {
        matches!(self, Self::All(parts) if parts.is_empty())
    }

    /// Whether every term is a vector kernel or a plain column, so that a pair costs very little.
    pub fn is_cheap(&self) -> bool {
        match self {
            Self::Formula(formula) => formula.is_cheap(),
            Self::All(parts) | Self::Any(parts) => parts.iter().all(Self::is_cheap),
            Self::NotTrue(inner) => inner.is_cheap(),
        }
    }

    /// The side whose row the nested loop should keep fixed while it goes through the other side.
    pub fn outer_loop_side(&self) -> Option<OuterLoopSide> {
        match self {
            Self::Formula(formula) => formula.outer_loop_side,
            Self::All(parts) | Self::Any(parts) => {
                parts.iter().filter_map(Self::outer_loop_side).max()
            }
            Self::NotTrue(inner) => inner.outer_loop_side(),
        }
    }

    /// The `live` pairs that pass.
    pub fn evaluate(&self, inputs: SlotReader, live: BooleanBuffer) -> Result<BooleanBuffer> {
        match self {
            Self::Formula(formula) => formula.evaluate(inputs, &live),
            Self::All(parts) => {
                let mut live = live;
                for (nth, part) in parts.iter().enumerate() {
                    if nth > 0 && live.count_set_bits() == 0 {
                        break;
                    }
                    live = part.evaluate(inputs, live)?;
                }
                Ok(live)
            }
            Self::Any(parts) => {
                let mut undecided = live.clone();
                for part in parts {
                    if undecided.count_set_bits() == 0 {
                        break;
                    }
                    undecided = &undecided ^ &part.evaluate(inputs, undecided.clone())?;
                }
                Ok(&live ^ &undecided)
            }
            Self::NotTrue(inner) => Ok(&live ^ &inner.evaluate(inputs, live.clone())?),
        }
    }
}
