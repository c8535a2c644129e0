//! Finds the ways in which indexes can serve a condition.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};

use super::access::{Access, Pass};
use super::arithmetic::solve::test_of;
use super::goal::{Goal, at_one_end, nearest, running_sums};
use super::predicate::Predicate;
use super::rewrite::rewriter::Rewriter;
use super::rewrite::unions::{Branches, MAX_BRANCHES, branches, product};
use super::scope::{Reads, Scope, Slots};
use super::terms::term::{Fit, Found, Term};
use super::terms::{equality, recognise};
use super::whole::Condition;
use crate::index::{IndexSpec, PerRole, Role, Shape};
use crate::tuning::ShortCut;

/// Limits that keep planning and building quick, however long the condition.
const MAX_TESTS: usize = 256;
const MAX_BOUNDS: usize = 8;
const MAX_FIELDS: usize = 16;
const MAX_OF_A_KIND: usize = 3;

/// How few pairs a search tends to leave, best first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Promise {
    ShortCut,
    Text,
    Range,
    Union,
    InOrder,
    Arithmetic,
    WideUnion,
    HalfRange,
    NotEqual,
    KeysOnly,
}

/// A term of the condition, and tests that follow from it.
#[derive(Clone)]
struct Conjunct {
    written: Predicate,
    tests: Vec<Predicate>,
    /// Whether it follows from them too.
    is_exact: bool,
}

impl Conjunct {
    fn plain(written: Predicate) -> Self {
        Self { tests: vec![written.clone()], written, is_exact: true }
    }
}

/// The tests that one index serves, and its shape unless they give it one.
#[derive(Default)]
struct Choice<'a> {
    tests: Vec<&'a Predicate>,
    shape: Option<Shape>,
}

/// The equalities that the condition starts with, each on batches of its own input.
pub(crate) fn leading_keys(
    condition: &Condition,
    scope: &Scope,
) -> Result<PerRole<Vec<PhysicalExprRef>>> {
    let mut slots = Slots::default();
    let equalities = condition
        .conjuncts
        .iter()
        .take(MAX_TESTS)
        .map_while(|term| equality(term, scope, &mut slots));
    let numbers: Vec<PerRole<usize>> = equalities.map(|equality| equality.keys).collect();
    let exprs = slots.bind(scope)?;
    let of = |role: Role| numbers.iter().map(|keys| exprs[role][keys[role]].clone()).collect();
    Ok(PerRole { broadcast: of(Role::Broadcast), probe: of(Role::Probe) })
}

/// Every way to index the condition, the most promising first.
pub(crate) fn accesses(condition: &Condition, scope: &Scope, goal: &Goal) -> Result<Vec<Access>> {
    let (mut rewriter, mut count) = (Rewriter::new(scope), 0);
    let rewritten = |written: &Predicate| {
        let (tests, is_exact) =
            if count < MAX_TESTS { rewriter.implied(written) } else { (vec![], false) };
        count += tests.len();
        Conjunct { written: written.clone(), tests, is_exact }
    };
    let conjuncts: Vec<Conjunct> = condition.conjuncts.iter().map(rewritten).collect();
    let mut planner = Planner {
        scope,
        keys: Slots::default(),
        found: HashMap::new(),
        are_arithmetic: HashMap::new(),
    };
    let mut ways = vec![];
    for (promise, choice) in planner.choices(&conjuncts) {
        ways.push((promise, vec![planner.pass(&conjuncts, choice)]));
    }
    ways.extend(planner.unions(&conjuncts));
    match goal {
        Goal::Pairs => {}
        Goal::Best { key, with_ties } => {
            if let Some((promise, pass)) = planner.in_order(&conjuncts, key, *with_ties) {
                ways.retain(|(other, _)| {
                    *other < Promise::InOrder
                        && (promise > Promise::ShortCut || *other == Promise::Text)
                });
                ways.push((promise, vec![pass]));
            }
        }
        Goal::Totals(values) => {
            let sums = ways.iter().find_map(|(_, passes)| match &passes[..] {
                [
                    pass @ Pass {
                        spec: IndexSpec { shape: Shape::Ordered { bounds, bands }, fields, .. },
                        ..
                    },
                ] if bands.is_empty()
                    && fields.is_empty()
                    && pass.remainder == Predicate::All(vec![]) =>
                {
                    Some(pass.with_shape(running_sums(values, bounds, scope, &mut planner.keys)?))
                }
                _ => None,
            });
            let sums = sums.filter(|_| ShortCut::PrefixSums.is_taken());
            ways.extend(sums.map(|pass| (Promise::ShortCut, vec![pass])));
        }
    }
    ways.sort_by_key(|(promise, _)| *promise);
    let keys = Arc::new(planner.keys.bind(scope)?);
    let with_keys = |passes: Vec<Pass>| {
        passes.into_iter().map(|pass| Pass { keys: Arc::clone(&keys), ..pass }).collect()
    };
    Ok(ways.into_iter().map(|(_, passes)| Access { passes: with_keys(passes) }).collect())
}

struct Planner<'a> {
    scope: &'a Scope,
    keys: Slots,
    found: HashMap<Predicate, Option<Rc<Found>>>,
    are_arithmetic: HashMap<Predicate, bool>,
}

impl Planner<'_> {
    fn found(&mut self, test: &Predicate) -> Option<Rc<Found>> {
        let found = self.found.entry(test.clone());
        found.or_insert_with(|| recognise(test, self.scope, &mut self.keys).map(Rc::new)).clone()
    }

    /// Whether ranges of values can rule it out.
    fn is_arithmetic(&mut self, test: &Predicate) -> bool {
        let is_arithmetic = || {
            test.reads(self.scope) == Reads::Both
                && test_of(&[test], self.scope, &mut Slots::default()).is_some()
        };
        *self.are_arithmetic.entry(test.clone()).or_insert_with(is_arithmetic)
    }

    /// The alternatives of an `OR`, if an index fits each.
    fn branches(&mut self, test: &Predicate) -> Option<Branches> {
        let scope = self.scope;
        let all = branches(test, &mut |test| {
            test.reads(scope) != Reads::Both || self.found(test).is_some()
        });
        let mut is_useful = |branch: &Vec<Predicate>| {
            branch.iter().any(|test| self.found(test).is_some() || self.is_arithmetic(test))
        };
        (all.len() > 1 && all.iter().all(&mut is_useful)).then_some(all)
    }

    fn unions(&mut self, conjuncts: &[Conjunct]) -> Vec<(Promise, Vec<Pass>)> {
        let tests = conjuncts
            .iter()
            .enumerate()
            .flat_map(|(at, conjunct)| conjunct.tests.iter().map(move |test| (at, test)));
        let singles = tests.filter_map(|(at, test)| Some((at, self.branches(test)?)));
        let singles: Vec<(usize, Branches)> = singles.take(MAX_OF_A_KIND).collect();
        let mut unions = vec![];
        for (at, branches) in &singles {
            let is_replaced = conjuncts[*at].is_exact && conjuncts[*at].tests.len() == 1;
            unions.push(self.union(
                &conjuncts[..at + usize::from(!is_replaced)],
                branches,
                &conjuncts[at + 1..],
            ));
        }
        // Two `OR`s that each leave half of the pairs may leave few together.
        if let [(_, first), (_, second), ..] = &singles[..]
            && first.len() * second.len() <= MAX_BRANCHES
            && unions.iter().all(|(promise, _)| *promise == Promise::WideUnion)
        {
            unions.push(self.union(conjuncts, &product(first, second), &[]));
        }
        unions
    }

    fn union(
        &mut self,
        before: &[Conjunct],
        branches: &Branches,
        after: &[Conjunct],
    ) -> (Promise, Vec<Pass>) {
        let (mut promise, mut passes) = (Promise::Union, vec![]);
        for (nth, branch) in branches.iter().enumerate() {
            // A pair that an earlier branch accepts has been found already.
            let earlier = branches[..nth]
                .iter()
                .map(|tests| Predicate::NotTrue(Box::new(Predicate::All(tests.clone()))));
            let own = earlier.chain(branch.iter().cloned()).map(Conjunct::plain);
            let all: Vec<Conjunct> =
                before.iter().cloned().chain(own).chain(after.iter().cloned()).collect();
            let best = self.choices(&all).into_iter().min_by_key(|(promise, _)| *promise);
            if matches!(best, Some((Promise::HalfRange | Promise::NotEqual, _))) {
                promise = Promise::WideUnion;
            }
            passes.push(self.pass(&all, best.map(|(_, choice)| choice).unwrap_or_default()));
        }
        (promise, passes)
    }

    fn choices<'a>(&mut self, conjuncts: &'a [Conjunct]) -> Vec<(Promise, Choice<'a>)> {
        let (mut always, mut fields, mut ordered, mut alone, mut loose) =
            (vec![], vec![], vec![], vec![], vec![]);
        let mut bounds = 0;
        for test in conjuncts.iter().flat_map(|conjunct| &conjunct.tests) {
            let found = self.found(test);
            if found.as_ref().is_none_or(|found| found.fit == Fit::Loose)
                && loose.len() < MAX_BOUNDS
                && !matches!(test, Predicate::NotTrue(_))
                && self.is_arithmetic(test)
                && self.branches(test).is_none()
            {
                loose.push(test);
            }
            let terms = found.as_ref().map_or(&[][..], |found| &found.terms);
            let Some(main) =
                terms.iter().find(|term| !matches!(term, Term::Filter(..))).or(terms.first())
            else {
                continue;
            };
            match main {
                Term::Filter(..) | Term::Equal(_) => always.push(test),
                Term::Field(_) => fields.push(test),
                Term::Shape(Shape::NotEqual(_)) => alone.push((Promise::NotEqual, test, true)),
                Term::Shape(shape) => alone.push((Promise::Text, test, !shape.is_flipped())),
                Term::Bound(_) | Term::Band(_) if bounds >= MAX_BOUNDS => {}
                Term::Bound(_) | Term::Band(_) => {
                    bounds += terms.iter().map(Term::bound_count).sum::<usize>();
                    ordered.push(test);
                }
            }
        }
        fields.truncate(MAX_FIELDS);
        alone.sort_by_key(|(promise, ..)| *promise);
        alone.truncate(MAX_OF_A_KIND);
        // `<>` rules out too little to compete with an inequality.
        alone.retain(|(promise, ..)| {
            *promise != Promise::NotEqual || bounds == 0 && fields.is_empty()
        });
        let choice = |own: &[&'a Predicate], takes_fields: bool| Choice {
            tests: [own, &always, if takes_fields { &fields } else { &[] }].concat(),
            shape: None,
        };
        let mut choices: Vec<_> = alone
            .into_iter()
            .map(|(promise, test, takes_fields)| (promise, choice(&[test], takes_fields)))
            .collect();
        if bounds > 0 {
            choices.push((
                if bounds > 1 { Promise::Range } else { Promise::HalfRange },
                choice(&ordered, true),
            ));
        }
        if choices.is_empty() && !(always.is_empty() && fields.is_empty()) {
            choices.push((Promise::KeysOnly, choice(&[], true)));
        }
        if !loose.is_empty() {
            let others: Vec<_> = ordered
                .into_iter()
                .filter(|test| !loose.contains(test) && self.is_arithmetic(test))
                .collect();
            let program = test_of(&[loose, others].concat(), self.scope, &mut self.keys);
            let shape = program.map(|program| Shape::Bounded(Arc::new(program)));
            choices.push((Promise::Arithmetic, Choice { shape, ..choice(&[], true) }));
        }
        choices
    }

    /// A pass that finds the first rows in an order without looking at the others.
    fn in_order(
        &mut self,
        conjuncts: &[Conjunct],
        key: &PhysicalSortExpr,
        with_ties: bool,
    ) -> Option<(Promise, Pass)> {
        let (mut keyed, mut bounded, mut arithmetic, mut narrows_otherwise) =
            (vec![], vec![], vec![], false);
        for test in conjuncts.iter().flat_map(|conjunct| &conjunct.tests) {
            let found = self.found(test);
            let terms = found.as_ref().map_or(&[][..], |found| &found.terms);
            if let [Term::Filter(..) | Term::Equal(_) | Term::Field(_)] = terms {
                keyed.push(test);
                continue;
            }
            let is_arithmetic = arithmetic.len() < MAX_BOUNDS && self.is_arithmetic(test);
            arithmetic.extend(is_arithmetic.then_some(test));
            match terms {
                [Term::Bound(_)] => bounded.push(test),
                [Term::Shape(Shape::NotEqual(_))] => {}
                _ => narrows_otherwise |= is_arithmetic,
            }
        }
        let sorted =
            self.pass(conjuncts, Choice { tests: [bounded, keyed.clone()].concat(), shape: None });
        if let Some(shape) = at_one_end(key, sorted.spec.bounds(), self.scope, &self.keys)
            .filter(|_| !narrows_otherwise && ShortCut::OrderedEnds.is_taken())
        {
            return Some((Promise::ShortCut, sorted.with_shape(shape)));
        }
        let shape = nearest(key, with_ties, &arithmetic, self.scope, &mut self.keys);
        let shape = Some(shape.filter(|_| ShortCut::NearestOrder.is_taken())?);
        Some((Promise::InOrder, self.pass(conjuncts, Choice { tests: keyed, shape })))
    }

    /// It has no keys yet.
    fn pass(&mut self, conjuncts: &[Conjunct], Choice { tests, mut shape }: Choice) -> Pass {
        let (mut filters, mut equalities) = (PerRole::<Vec<usize>>::default(), vec![]);
        let (mut fields, mut bounds, mut bands) = (vec![], vec![], vec![]);
        let (mut remainder, mut in_group) = (vec![], vec![]);
        for conjunct in conjuncts {
            let (mut is_settled, mut is_key) = (conjunct.is_exact, conjunct.is_exact);
            for test in &conjunct.tests {
                let found = tests
                    .iter()
                    .any(|chosen| std::ptr::eq(*chosen, test))
                    .then(|| self.found(test))
                    .flatten();
                let terms = found.as_ref().map_or(&[][..], |found| &found.terms);
                is_settled &= found.as_ref().is_some_and(|found| found.fit == Fit::Exact);
                is_key &= matches!(terms, [Term::Equal(_)]);
                for term in terms.iter().cloned() {
                    match term {
                        Term::Filter(role, key) => filters[role].push(key),
                        Term::Equal(equality) => equalities.push(equality),
                        Term::Field(field) => fields.push(field),
                        Term::Bound(bound) => bounds.push(bound),
                        Term::Band(band) => bands.push(band),
                        Term::Shape(whole) => shape = Some(whole),
                    }
                }
            }
            remainder.extend((!is_settled).then(|| conjunct.written.clone()));
            in_group.extend((!is_key).then(|| conjunct.written.clone()));
        }
        let shape = shape.unwrap_or(Shape::Ordered { bounds, bands });
        Pass {
            spec: IndexSpec { filters, equalities, fields, shape },
            keys: Arc::default(),
            remainder: Predicate::All(remainder),
            in_group: Predicate::All(in_group),
            whole: Predicate::All(
                conjuncts.iter().map(|conjunct| conjunct.written.clone()).collect(),
            ),
        }
    }
}
