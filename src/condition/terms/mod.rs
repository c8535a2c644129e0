//! Recognises the tests that an index can search for, and describes each as a [`Term`].
//!
//! A test of one side alone is a filter, and an `OR` goes to `escapes`. Any other test goes to the
//! first of these that knows it:
//!
//! ```text
//! comparison      a.x = b.x, a.x < b.x, a.x <> b.x
//! a support       levenshtein(a.s, b.s) <= 2
//! text            a.s LIKE b.pattern
//! lists           array_has(b.tags, a.tag)
//! band            abs(a.x - b.x) < 5
//! derived         a.ip & b.mask = b.net
//! ```

mod band;
mod comparison;
mod derived;
mod escapes;
mod lists;
pub(crate) mod term;
mod text;

use datafusion::physical_expr::PhysicalExprRef;

use super::predicate::Predicate;
use super::scope::{Reads, Scope, Slots};
use super::supports::Consultation;
use crate::index::Equality;
use crate::support::Request;
use term::{Recognised, Term};

type Recogniser<'a> = &'a dyn Fn(&PhysicalExprRef, &Scope, &mut Slots) -> Option<Recognised>;

pub(crate) fn equality(test: &Predicate, scope: &Scope, keys: &mut Slots) -> Option<Equality> {
    let Predicate::Leaf(expr) = test else { return None };
    match comparison::recognise(expr, scope, keys)?.terms.pop()? {
        Term::Equal(equality) => Some(equality),
        _ => None,
    }
}

pub(crate) fn recognise(
    test: &Predicate,
    scope: &Scope,
    supports: &Consultation,
    keys: &mut Slots,
) -> Option<Recognised> {
    let reads = test.reads(scope);
    if let Some(role) = reads.role() {
        return Some(Term::Filter(role, keys.add(role, &test.to_expr())).exact());
    }
    match test {
        _ if reads == Reads::Opaque => None,
        Predicate::Leaf(expr) => {
            let supported = |expr: &PhysicalExprRef, _: &Scope, keys: &mut Slots| {
                let (index, is_exact) = supports.index(Request::Term(expr), keys)?;
                Some(Term::search(index).exact_if(is_exact))
            };
            let recognisers: [Recogniser; 6] = [
                &comparison::recognise,
                &supported,
                &text::recognise,
                &lists::recognise,
                &band::recognise,
                &derived::recognise,
            ];
            recognisers.into_iter().find_map(|recognise| recognise(expr, scope, keys))
        }
        Predicate::Any(parts) => escapes::recognise(parts, scope, keys),
        Predicate::All(_) | Predicate::NotTrue(_) => None,
    }
}
