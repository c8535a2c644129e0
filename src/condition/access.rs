//! The ways in which indexes can find a condition's matches.

use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExprRef;

use super::branches::branches;
use super::predicate::Predicate;
use super::scope::{Scope, Slots};
use super::terms::{Term, recognise};
use super::whole::Condition;
use crate::index::{Band, IndexSpec, PerRole, Role, Shape};

/// Limits that keep planning and building quick, however long the condition.
const MAX_CONJUNCTS: usize = 256;
const MAX_BOUNDS: usize = 8;
const MAX_OF_A_KIND: usize = 3;

/// One index, and what its candidates must still be checked for.
#[derive(Debug)]
pub(crate) struct Pass {
    pub spec: IndexSpec,
    /// The keys that `spec` names, each on batches of its own input.
    pub keys: PerRole<Vec<PhysicalExprRef>>,
    pub remainder: Predicate,
    /// What pairs with equal keys must be checked for, if no index has searched them.
    pub in_group: Predicate,
    /// What any pair must be checked for.
    pub whole: Predicate,
}

/// Passes that together find every match once. With none, the plain loop runs.
#[derive(Debug, Default)]
pub(crate) struct Access {
    pub passes: Vec<Pass>,
}

impl Access {
    /// The name that `EXPLAIN` shows.
    pub fn kind(&self) -> String {
        let kinds: Vec<&str> = self.passes.iter().map(|pass| pass.spec.kind()).collect();
        match kinds[..] {
            [] => "none".into(),
            [only] => only.into(),
            _ => format!("union({})", kinds.join("|")),
        }
    }

    /// Whether it uses at least `keys` equalities, and rules out many of the pairs that they leave.
    pub fn narrows(&self, keys: usize) -> bool {
        let narrows = |spec: &IndexSpec| {
            spec.equalities.len() > keys
                || spec.has_search() && !matches!(spec.shape, Shape::NotEqual(_))
        };
        self.uses_keys(keys) && self.passes.iter().any(|pass| narrows(&pass.spec))
    }

    /// Whether it uses at least `keys` equalities, and anything else that compares the inputs.
    pub fn goes_beyond(&self, keys: usize) -> bool {
        let is_not_equal = |pass: &Pass| matches!(pass.spec.shape, Shape::NotEqual(_));
        self.narrows(keys) || self.uses_keys(keys) && self.passes.iter().any(is_not_equal)
    }

    /// Whether a row tends to match a few others, not a share of them all.
    pub fn is_selective(&self) -> bool {
        let is_selective = |spec: &IndexSpec| match &spec.shape {
            _ if !spec.equalities.is_empty() => true,
            Shape::Ordered { bounds, bands } => {
                bounds.len() + bands.iter().map(Band::bound_count).sum::<usize>() > 1
            }
            Shape::NotEqual(_) => false,
            Shape::Text { .. } | Shape::EditDistance { .. } => true,
        };
        !self.passes.is_empty() && self.passes.iter().all(|pass| is_selective(&pass.spec))
    }

    fn uses_keys(&self, keys: usize) -> bool {
        self.passes.iter().all(|pass| pass.spec.equalities.len() >= keys)
    }
}

/// How few pairs a search tends to leave, best first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Promise {
    Text,
    Range,
    Union,
    HalfRange,
    NotEqual,
    KeysOnly,
}

/// The equalities that the condition starts with, each on batches of its own input.
pub(crate) fn leading_keys(
    condition: &Condition,
    scope: &Scope,
) -> Result<PerRole<Vec<PhysicalExprRef>>> {
    let (mut slots, mut numbers) = (Slots::default(), vec![]);
    for conjunct in condition.conjuncts.iter().take(MAX_CONJUNCTS) {
        match recognise(conjunct, scope, &mut slots).map(|found| found.term) {
            Some(Term::Equal(equality)) => numbers.push(equality.keys),
            _ => break,
        }
    }
    let exprs = slots.bind(scope)?;
    let of = |role: Role| numbers.iter().map(|keys| exprs[role][keys[role]].clone()).collect();
    Ok(PerRole { broadcast: of(Role::Broadcast), probe: of(Role::Probe) })
}

/// Every way to index the condition, the most promising first.
pub(crate) fn accesses(condition: &Condition, scope: &Scope) -> Result<Vec<Access>> {
    let conjuncts = &condition.conjuncts;
    let mut found = vec![];
    for (promise, chosen) in choices(conjuncts, scope) {
        found.push((promise, Access { passes: vec![pass(conjuncts, &chosen, scope)?] }));
    }
    let unions = conjuncts.iter().enumerate().take(MAX_CONJUNCTS).filter_map(|(at, conjunct)| {
        branches(conjunct, scope).map(|(branches, exact)| (at, branches, exact))
    });
    for (at, branches, exact) in unions.take(MAX_OF_A_KIND) {
        let passes = (0..branches.len()).map(|nth| {
            // A pair that an earlier branch accepts has been found already.
            let earlier = branches[..nth].iter().cloned().map(Box::new).map(Predicate::NotTrue);
            let mut all = conjuncts[..at + usize::from(!exact)].to_vec();
            all.extend(earlier.chain(branches[nth].clone().into_conjuncts()));
            all.extend_from_slice(&conjuncts[at + 1..]);
            let best = choices(&all, scope).into_iter().min_by_key(|(promise, _)| *promise);
            pass(&all, &best.map(|(_, chosen)| chosen).unwrap_or_default(), scope)
        });
        found.push((Promise::Union, Access { passes: passes.collect::<Result<_>>()? }));
    }
    found.sort_by_key(|(promise, _)| *promise);
    Ok(found.into_iter().map(|(_, access)| access).collect())
}

/// The sets of conjuncts that one index can serve.
fn choices(conjuncts: &[Predicate], scope: &Scope) -> Vec<(Promise, Vec<usize>)> {
    let (mut always, mut ordered, mut alone) = (vec![], vec![], vec![]);
    let mut bounds = 0;
    for (at, conjunct) in conjuncts.iter().enumerate().take(MAX_CONJUNCTS) {
        let Some(found) = recognise(conjunct, scope, &mut Slots::default()) else { continue };
        match found.term {
            Term::Filter(..) | Term::Equal(_) => always.push(at),
            Term::Shape(Shape::NotEqual(_)) => alone.push((Promise::NotEqual, vec![at])),
            Term::Shape(_) => alone.push((Promise::Text, vec![at])),
            Term::Bound(_) | Term::Band(_) if bounds >= MAX_BOUNDS => {}
            Term::Bound(_) => {
                bounds += 1;
                ordered.push(at);
            }
            Term::Band(band) => {
                bounds += band.bound_count();
                ordered.push(at);
            }
        }
    }
    alone.sort_by_key(|(promise, _)| *promise);
    alone.truncate(MAX_OF_A_KIND);
    if bounds > 0 {
        // `<>` rules out too little to compete with an inequality.
        alone.retain(|(promise, _)| *promise != Promise::NotEqual);
        alone.push((if bounds > 1 { Promise::Range } else { Promise::HalfRange }, ordered));
    }
    if alone.is_empty() && !always.is_empty() {
        alone.push((Promise::KeysOnly, vec![]));
    }
    alone.iter_mut().for_each(|(_, chosen)| chosen.extend(&always));
    alone
}

fn pass(conjuncts: &[Predicate], chosen: &[usize], scope: &Scope) -> Result<Pass> {
    let mut keys = Slots::default();
    let (mut filters, mut equalities) = (PerRole::<Vec<usize>>::default(), vec![]);
    let (mut bounds, mut bands, mut shape) = (vec![], vec![], None);
    let (mut remainder, mut in_group) = (vec![], vec![]);
    for (at, conjunct) in conjuncts.iter().enumerate() {
        let found = chosen.contains(&at).then(|| recognise(conjunct, scope, &mut keys)).flatten();
        if !found.as_ref().is_some_and(|found| found.is_exact) {
            remainder.push(conjunct.clone());
        }
        if !matches!(&found, Some(found) if found.is_exact && matches!(found.term, Term::Equal(_)))
        {
            in_group.push(conjunct.clone());
        }
        match found.map(|found| found.term) {
            Some(Term::Filter(role, key)) => filters[role].push(key),
            Some(Term::Equal(equality)) => equalities.push(equality),
            Some(Term::Bound(bound)) => bounds.push(bound),
            Some(Term::Band(band)) => bands.push(band),
            Some(Term::Shape(whole)) => shape = Some(whole),
            None => {}
        }
    }
    let shape = shape.unwrap_or(Shape::Ordered { bounds, bands });
    Ok(Pass {
        spec: IndexSpec { filters, equalities, shape },
        keys: keys.bind(scope)?,
        remainder: Predicate::All(remainder),
        in_group: Predicate::All(in_group),
        whole: Predicate::All(conjuncts.to_vec()),
    })
}
