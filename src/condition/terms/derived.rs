//! Recognises a build key that must equal a value derived from the probe row and from parameters in
//! the build row: `a.ip & b.mask = b.net`, or `a.n % b.parts = b.part`.
//!
//! Tuple space search serves these. Build rows with equal parameters share a mask, so the value is
//! derived once for each probe row and mask, and looked up by hash. That pays only if there are few
//! masks, so the term counts as weak and is always checked too.

use std::fmt::{self, Debug};
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::common::Result;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::BinaryExpr;

use super::comparison::comparable;
use super::term::{Exactness, Recognised, Term};
use crate::condition::exact::formula::Formula;
use crate::condition::exact::input::{Hoisting, SlotValues};
use crate::condition::scope::{Reads, Scope, Slots};
use crate::condition::spelling::{either_way, parts};
use crate::index::{Derive, MaskedKey, refusal};
use crate::kernels::{KeyBatch, PerRole, Role, is_hashable, is_ordered, value_type};

struct Derivation {
    formula: Formula,
    may_fail: bool,
}

impl Debug for Derivation {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Derivation").finish_non_exhaustive()
    }
}

impl Derive for Derivation {
    fn keys(&self, role: Role) -> Vec<usize> {
        self.formula.slots(role)
    }

    fn may_fail(&self) -> bool {
        self.may_fail
    }

    fn evaluate(&self, build_row: &KeyBatch, probe: &KeyBatch) -> Result<ArrayRef> {
        let input = |role, key: usize| match role {
            Role::Build => Ok(SlotValues::Same(Arc::clone(&build_row.columns[key]))),
            Role::Probe => Ok(SlotValues::Each(Arc::clone(&probe.columns[key]))),
        };
        // The condition may guard the rows that fail, so an error only makes the index refuse.
        self.formula.compute(&input, probe.rows).map_err(refusal)
    }
}

pub(crate) fn recognise(
    expr: &PhysicalExprRef,
    scope: &Scope,
    keys: &mut Slots,
) -> Option<Recognised> {
    use Operator::{BitwiseAnd, BitwiseOr, BitwiseShiftLeft, BitwiseShiftRight, BitwiseXor};
    let suits = |[derived, build]: &[&PhysicalExprRef; 2]| {
        scope.reads(derived) == Reads::Both && scope.reads(build) == Reads::Only(Role::Build)
    };
    let [derived, build] = either_way(expr, Operator::Eq).find(suits)?;
    let across: Vec<_> =
        parts(derived).into_iter().filter(|part| scope.reads(part) == Reads::Both).collect();
    // Equal parameters must give equal results. Floats do not, because of -0.0 and 0.0.
    let mut parameters = across
        .iter()
        .flat_map(|part| part.children())
        .filter(|part| scope.reads(part) == Reads::Only(Role::Build));
    let is_plain = |part| {
        scope.data_type(part).is_some_and(|own| is_ordered(&own) && !value_type(&own).is_floating())
    };
    if !parameters.all(is_plain)
        || !comparable(PerRole { build, probe: derived }, scope, is_hashable)
    {
        return None;
    }
    let is_bitwise = |part: &&PhysicalExprRef| {
        let operator = part.downcast_ref::<BinaryExpr>().map(BinaryExpr::op);
        matches!(
            operator,
            Some(BitwiseAnd | BitwiseOr | BitwiseXor | BitwiseShiftLeft | BitwiseShiftRight)
        )
    };
    let formula = Formula::compile(derived, scope, Hoisting::On, keys).ok()?;
    let derive = Arc::new(Derivation { formula, may_fail: !across.iter().all(is_bitwise) });
    let field = MaskedKey::Derived { build: keys.add(Role::Build, build), derive };
    Some(Recognised { terms: vec![Term::MaskedKey(field)], exactness: Exactness::Weak })
}
