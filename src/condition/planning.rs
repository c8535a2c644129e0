//! Lists the access paths of a condition: the ways in which indexes can find its matches.
//!
//! Each conjunct is rewritten into simpler tests, and `terms` recognises those that an index can
//! serve. Equalities and one-sided filters go with any index. The other tests compete: all bounds
//! together, each text or list search alone, or the arithmetic tests together. An `OR` gives a
//! union with one index scan for each branch. A conjunct stays in the residual, as it was written,
//! unless the chosen tests are exactly equivalent to it.
//!
//! ```text
//! a.k = b.k AND a.t BETWEEN b.lo AND b.hi AND a.s LIKE b.p
//!   1. index on k and the pattern; residual: BETWEEN
//!   2. index on k and the interval; residual: LIKE
//! ```
//!
//! Paths are ranked by their form alone. No data is looked at here.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExprRef;

use super::access_path::{AccessPath, IndexScan};
use super::arithmetic::solve::test_of;
use super::goal::{IndexGoal, TopKGoal, at_one_end, merging, nearest};
use super::predicate::Predicate;
use super::rewrite::decision_tree::disjoint_branches;
use super::rewrite::dnf::{Branches, MAX_BRANCHES, branches, product};
use super::rewrite::rewriter::Rewriter;
use super::scope::{Reads, Scope, Slots};
use super::supports::Consultation;
use super::terms::term::{Exactness, Recognised, Term};
use super::terms::{equality, recognise};
use super::whole::Condition;
use crate::index::{ArithmeticTest, IndexKind, IndexSpec, Inequalities, NotEqual, PatternMatch};
use crate::kernels::{PerRole, Role};
use crate::tuning::{Branch, ShortCut};

/// Limits that keep planning and building quick, however long the condition.
const MAX_TESTS: usize = 256;
const MAX_BOUNDS: usize = 8;
const MAX_MASKED_KEYS: usize = 16;
const MAX_OF_A_KIND: usize = 3;

/// How few candidates a kind of access path tends to give, the fewest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum SelectivityRank {
    /// Merged states, or the top k from one end of a sorted range.
    Reducing,
    /// A pattern, a list overlap or a support's index.
    Text,
    /// Two or more bounds.
    Range,
    Union,
    /// A nearest neighbour search.
    InOrder,
    /// Tests that interval arithmetic can rule out.
    Arithmetic,
    /// A union in which some branch is only a `HalfRange` or a `NotEqual`.
    WideUnion,
    /// A single bound.
    HalfRange,
    NotEqual,
    KeysOnly,
}

/// A conjunct of the condition, and the tests that it implies.
#[derive(Clone)]
struct Conjunct {
    written: Predicate,
    tests: Vec<Predicate>,
    /// Whether the tests together imply the conjunct too.
    is_exact: bool,
}

impl Conjunct {
    fn plain(written: Predicate) -> Self {
        Self { tests: vec![written.clone()], written, is_exact: true }
    }
}

/// The tests that one index serves, and its kind if the tests do not determine it.
#[derive(Default)]
struct ServedTests<'a> {
    tests: Vec<&'a Predicate>,
    kind: Option<Arc<dyn IndexKind>>,
}

/// The keys of the equalities that the condition starts with, each bound to its own input.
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
    Ok(PerRole { build: of(Role::Build), probe: of(Role::Probe) })
}

/// Every way to index the condition, the most promising first.
pub(crate) fn access_paths(
    condition: &Condition,
    scope: &Scope,
    goal: &IndexGoal,
) -> Result<Vec<AccessPath>> {
    let supports = &Consultation::new(&condition.supports, scope, !matches!(goal, IndexGoal::Axes));
    let mut planner = PathFinder {
        scope,
        supports,
        keys: Slots::default(),
        found: HashMap::new(),
        are_arithmetic: HashMap::new(),
    };
    let (mut rewriter, mut count) = (Rewriter::new(scope), 0);
    let rewritten = |written: &Predicate| {
        let (tests, is_exact) =
            if count < MAX_TESTS { rewriter.implied(written) } else { (vec![], false) };
        let tests = tests.into_iter().map(|test| planner.with_implied(test, &mut rewriter));
        let tests = Vec::from_iter(tests.flat_map(Predicate::into_conjuncts));
        count += tests.len();
        Conjunct { written: written.clone(), tests, is_exact }
    };
    let conjuncts: Vec<Conjunct> = condition.conjuncts.iter().map(rewritten).collect();
    let mut ways = vec![];
    for (rank, choice) in planner.choices(&conjuncts) {
        ways.push((rank, vec![planner.index_scan(&conjuncts, choice)]));
    }
    ways.extend(planner.unions(&conjuncts));
    let in_order = match goal {
        IndexGoal::TopK(top_k) => planner.in_order(&conjuncts, top_k),
        _ => None,
    };
    let merging = match &in_order {
        Some((SelectivityRank::Reducing, _)) => vec![],
        _ => planner.merging(&conjuncts, &ways, goal),
    };
    if let Some((rank, index_scan)) = in_order.filter(|_| merging.is_empty()) {
        ways.retain(|(other, _)| {
            *other < SelectivityRank::InOrder
                && (rank > SelectivityRank::Reducing || *other == SelectivityRank::Text)
        });
        ways.push((rank, vec![index_scan]));
    }
    ways.extend(merging.into_iter().map(|index_scans| (SelectivityRank::Reducing, index_scans)));
    ways.sort_by_key(|(rank, _)| *rank);
    debug_assert!(
        ways.iter().all(|(_, scans)| !scans.is_empty()),
        "no scans means the nested loop"
    );
    supports.finish()?;
    let keys = Arc::new(planner.keys.bind(scope)?);
    let with_keys = |index_scans: Vec<IndexScan>| {
        index_scans
            .into_iter()
            .map(|index_scan| IndexScan { keys: Arc::clone(&keys), ..index_scan })
            .collect()
    };
    Ok(ways
        .into_iter()
        .map(|(_, index_scans)| AccessPath { index_scans: with_keys(index_scans) })
        .collect())
}

/// Builds index scans over one set of keys. It caches what it learns about each test.
struct PathFinder<'a> {
    scope: &'a Scope,
    supports: &'a Consultation<'a>,
    keys: Slots,
    found: HashMap<Predicate, Option<Rc<Recognised>>>,
    are_arithmetic: HashMap<Predicate, bool>,
}

impl PathFinder<'_> {
    fn found(&mut self, test: &Predicate) -> Option<Rc<Recognised>> {
        let found = self.found.entry(test.clone());
        let recognised = || recognise(test, self.scope, self.supports, &mut self.keys).map(Rc::new);
        found.or_insert_with(recognised).clone()
    }

    /// An equivalent test, in which each leaf that no index serves is followed by the tests that
    /// the supports say it implies.
    fn with_implied(&mut self, test: Predicate, rewriter: &mut Rewriter) -> Predicate {
        let mut each = |parts: Vec<Predicate>| -> Vec<Predicate> {
            parts.into_iter().map(|part| self.with_implied(part, rewriter)).collect()
        };
        match test {
            Predicate::All(parts) => Predicate::All(
                each(parts).into_iter().flat_map(Predicate::into_conjuncts).collect(),
            ),
            Predicate::Any(parts) => Predicate::Any(each(parts)),
            Predicate::Leaf(ref term) if self.scope.reads(term) == Reads::Both => {
                let is_served = self.found(&test).is_some();
                let implied = if is_served { vec![] } else { self.supports.implied(term) };
                if implied.is_empty() {
                    return test;
                }
                let tests =
                    implied.iter().flat_map(|one| rewriter.implied(&Predicate::parse(one)).0);
                Predicate::All([test].into_iter().chain(tests).collect())
            }
            other => other,
        }
    }

    /// Whether the test compares both sides in a way that interval arithmetic can rule out.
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

    /// An access path for each of the first few `OR`s that can be indexed.
    fn unions(&mut self, conjuncts: &[Conjunct]) -> Vec<(SelectivityRank, Vec<IndexScan>)> {
        let tests = conjuncts
            .iter()
            .enumerate()
            .flat_map(|(at, conjunct)| conjunct.tests.iter().map(move |test| (at, test)));
        let disjunctions = tests.filter_map(|(at, test)| Some((at, self.branches(test)?)));
        let disjunctions: Vec<(usize, Branches)> = disjunctions.take(MAX_OF_A_KIND).collect();
        let mut unions = vec![];
        for (at, branches) in &disjunctions {
            // A conjunct that is equivalent to its `OR` need not be checked beside the branches.
            let is_replaced = conjuncts[*at].is_exact && conjuncts[*at].tests.len() == 1;
            unions.push(self.union(
                &conjuncts[..at + usize::from(!is_replaced)],
                branches,
                &conjuncts[at + 1..],
            ));
        }
        // Two `OR`s that each leave half of the pairs may leave few together.
        if let [(_, first), (_, second), ..] = &disjunctions[..]
            && first.len() * second.len() <= MAX_BRANCHES
            && unions.iter().all(|(rank, _)| *rank == SelectivityRank::WideUnion)
        {
            unions.push(self.union(conjuncts, &product(first, second), &[]));
        }
        unions
    }

    /// One index scan for each branch, which stands between the conjuncts `before` and `after`.
    fn union(
        &mut self,
        before: &[Conjunct],
        branches: &Branches,
        after: &[Conjunct],
    ) -> (SelectivityRank, Vec<IndexScan>) {
        let (mut rank, mut index_scans) = (SelectivityRank::Union, vec![]);
        for (nth, branch) in branches.iter().enumerate() {
            // A pair that an earlier branch accepts has been found already.
            let earlier = branches[..nth]
                .iter()
                .map(|tests| Predicate::NotTrue(Box::new(Predicate::All(tests.clone()))));
            let own = earlier.chain(branch.iter().cloned()).map(Conjunct::plain);
            let all: Vec<Conjunct> =
                before.iter().cloned().chain(own).chain(after.iter().cloned()).collect();
            let best = self.choices(&all).into_iter().min_by_key(|(rank, _)| *rank);
            if matches!(best, Some((SelectivityRank::HalfRange | SelectivityRank::NotEqual, _))) {
                rank = SelectivityRank::WideUnion;
            }
            index_scans
                .push(self.index_scan(&all, best.map(|(_, choice)| choice).unwrap_or_default()));
        }
        (rank, index_scans)
    }

    /// The sets of tests that a single index could serve.
    fn choices<'a>(
        &mut self,
        conjuncts: &'a [Conjunct],
    ) -> Vec<(SelectivityRank, ServedTests<'a>)> {
        let (mut always, mut masked_keys, mut ordered, mut alone, mut weak) =
            (vec![], vec![], vec![], vec![], vec![]);
        let mut bounds = 0;
        for test in conjuncts.iter().flat_map(|conjunct| &conjunct.tests) {
            let found = self.found(test);
            if found.as_ref().is_none_or(|found| found.exactness == Exactness::Weak)
                && weak.len() < MAX_BOUNDS
                && !matches!(test, Predicate::NotTrue(_))
                && self.is_arithmetic(test)
                && self.branches(test).is_none()
            {
                weak.push(test);
            }
            let terms = found.as_ref().map_or(&[][..], |found| &found.terms);
            let Some(main) =
                terms.iter().find(|term| !matches!(term, Term::Filter(..))).or(terms.first())
            else {
                continue;
            };
            match main {
                Term::Filter(..) | Term::Equal(_) => always.push(test),
                Term::MaskedKey(_) => masked_keys.push(test),
                Term::Search(_) if main.search_as::<NotEqual>().is_some() => {
                    alone.push((SelectivityRank::NotEqual, test, true))
                }
                Term::Search(_) => {
                    let text = main.search_as::<PatternMatch>();
                    alone.push((
                        SelectivityRank::Text,
                        test,
                        text.is_none_or(|text| text.patterns == Role::Build),
                    ))
                }
                Term::Bound(_) | Term::Band(_) if bounds >= MAX_BOUNDS => {}
                Term::Bound(_) | Term::Band(_) => {
                    bounds += terms.iter().map(Term::bound_count).sum::<usize>();
                    ordered.push(test);
                }
            }
        }
        masked_keys.truncate(MAX_MASKED_KEYS);
        alone.sort_by_key(|(rank, ..)| *rank);
        alone.truncate(MAX_OF_A_KIND);
        // `<>` rules out too little to compete with an inequality.
        alone.retain(|(rank, ..)| {
            *rank != SelectivityRank::NotEqual || bounds == 0 && masked_keys.is_empty()
        });
        let choice = |own: &[&'a Predicate], takes_masked_keys: bool| ServedTests {
            tests: [own, &always, if takes_masked_keys { &masked_keys } else { &[] }].concat(),
            kind: None,
        };
        let mut choices: Vec<_> = alone
            .into_iter()
            .map(|(rank, test, takes_masked_keys)| (rank, choice(&[test], takes_masked_keys)))
            .collect();
        if bounds > 0 {
            choices.push((
                if bounds > 1 { SelectivityRank::Range } else { SelectivityRank::HalfRange },
                choice(&ordered, true),
            ));
        }
        if choices.is_empty() && !(always.is_empty() && masked_keys.is_empty()) {
            choices.push((SelectivityRank::KeysOnly, choice(&[], true)));
        }
        if !weak.is_empty() {
            let others: Vec<_> = ordered
                .into_iter()
                .filter(|test| !weak.contains(test) && self.is_arithmetic(test))
                .collect();
            let program = test_of(&[weak, others].concat(), self.scope, &mut self.keys);
            let kind = program.map(|program| Arc::new(ArithmeticTest(Arc::new(program))) as _);
            choices.push((SelectivityRank::Arithmetic, ServedTests { kind, ..choice(&[], true) }));
        }
        choices
    }

    /// The access paths that merge each probe row's matches. They need a condition that an index
    /// settles, as a whole or in disjoint branches. `ways` are the paths that list the matches.
    fn merging(
        &mut self,
        conjuncts: &[Conjunct],
        ways: &[(SelectivityRank, Vec<IndexScan>)],
        goal: &IndexGoal,
    ) -> Vec<Vec<IndexScan>> {
        if matches!(goal, IndexGoal::Pairs | IndexGoal::Axes) {
            return vec![];
        }
        let whole = ways.iter().find_map(|(_, index_scans)| match &index_scans[..] {
            [only] => self.merging_scans(only, goal),
            _ => None,
        });
        match whole {
            Some(alternatives) => alternatives.into_iter().map(|one| vec![one]).collect(),
            None => Vec::from_iter(self.merging_branches(conjuncts, goal)),
        }
    }

    /// The alternatives to an index scan that merge its matches, as [`merging`] lists them.
    fn merging_scans(&mut self, listing: &IndexScan, goal: &IndexGoal) -> Option<Vec<IndexScan>> {
        let Inequalities { bounds, bands } = listing.spec.kind_as()?;
        (bands.is_empty() && listing.is_exact()).then_some(())?;
        let kinds = merging(goal, bounds, self.scope, &mut self.keys)?;
        Some(kinds.into_iter().map(|kind| listing.with_kind(kind)).collect())
    }

    /// One index scan for each disjoint branch of the terms other than filters and equalities.
    fn merging_branches(
        &mut self,
        conjuncts: &[Conjunct],
        goal: &IndexGoal,
    ) -> Option<Vec<IndexScan>> {
        let (keys, others): (Vec<Conjunct>, Vec<Conjunct>) =
            conjuncts.iter().cloned().partition(|conjunct| {
                self.found(&conjunct.written).is_some_and(|found| {
                    matches!(found.terms[..], [Term::Filter(..) | Term::Equal(_)])
                })
            });
        let written = |all: &[Conjunct]| Vec::from_iter(all.iter().map(|one| one.written.clone()));
        let mut index_scans = vec![];
        for branch in disjoint_branches(&written(&others), self.scope)? {
            let own = branch.iter().cloned().map(Conjunct::plain);
            let all = Vec::from_iter(keys.iter().cloned().chain(own));
            let (_, tests) = self.choices(&all).into_iter().min_by_key(|(rank, _)| *rank)?;
            let listing = self.index_scan(&all, tests);
            let merging = match listing.spec.kind {
                None if listing.is_exact() => listing,
                _ => self.merging_scans(&listing, goal)?.pop()?,
            };
            // The condition as written comes first, since it may guard the branch's keys.
            let checked = Predicate::All([written(conjuncts), branch].concat());
            index_scans.push(IndexScan { in_group: checked.clone(), whole: checked, ..merging });
        }
        Branch::DisjointBranches.count();
        index_scans.iter().any(|one| one.spec.has_search()).then_some(index_scans)
    }

    /// An index scan that finds the first matches in an order without visiting the others.
    fn in_order(
        &mut self,
        conjuncts: &[Conjunct],
        top_k: &TopKGoal,
    ) -> Option<(SelectivityRank, IndexScan)> {
        let (mut keyed, mut bounded, mut arithmetic, mut narrows_otherwise) =
            (vec![], vec![], vec![], false);
        for test in conjuncts.iter().flat_map(|conjunct| &conjunct.tests) {
            let found = self.found(test);
            let terms = found.as_ref().map_or(&[][..], |found| &found.terms);
            if let [Term::Filter(..) | Term::Equal(_) | Term::MaskedKey(_)] = terms {
                keyed.push(test);
                continue;
            }
            let is_arithmetic = arithmetic.len() < MAX_BOUNDS && self.is_arithmetic(test);
            arithmetic.extend(is_arithmetic.then_some(test));
            match terms {
                [Term::Bound(_)] => bounded.push(test),
                [only] if only.search_as::<NotEqual>().is_some() => {}
                _ => narrows_otherwise |= is_arithmetic,
            }
        }
        let sorted = self.index_scan(
            conjuncts,
            ServedTests { tests: [bounded, keyed.clone()].concat(), kind: None },
        );
        if let Some(kind) = at_one_end(top_k, sorted.spec.bounds(), self.scope, &mut self.keys)
            .filter(|_| !narrows_otherwise && ShortCut::OrderedEnds.is_taken())
        {
            return Some((SelectivityRank::Reducing, sorted.with_kind(kind)));
        }
        let keyed = self.index_scan(conjuncts, ServedTests { tests: keyed, kind: None });
        let kind =
            nearest(top_k, &arithmetic, &keyed.residual, self.scope, self.supports, &mut self.keys);
        let kind = kind.filter(|_| ShortCut::NearestOrder.is_taken())?;
        Some((SelectivityRank::InOrder, keyed.with_kind(kind)))
    }

    /// Assembles the scan that serves these tests. Its `keys` stay empty until all scans are
    /// planned.
    fn index_scan(
        &mut self,
        conjuncts: &[Conjunct],
        ServedTests { tests, mut kind }: ServedTests,
    ) -> IndexScan {
        let (mut filters, mut equalities) = (PerRole::<Vec<usize>>::default(), vec![]);
        let (mut masked_keys, mut bounds, mut bands) = (vec![], vec![], vec![]);
        let (mut residual, mut in_group) = (vec![], vec![]);
        for conjunct in conjuncts {
            let (mut is_settled, mut is_key) = (conjunct.is_exact, conjunct.is_exact);
            for test in &conjunct.tests {
                let found = tests
                    .iter()
                    .any(|chosen| std::ptr::eq(*chosen, test))
                    .then(|| self.found(test))
                    .flatten();
                let terms = found.as_ref().map_or(&[][..], |found| &found.terms);
                is_settled &=
                    found.as_ref().is_some_and(|found| found.exactness == Exactness::Exact);
                is_key &= matches!(terms, [Term::Equal(_)]);
                for term in terms.iter().cloned() {
                    match term {
                        Term::Filter(role, key) => filters[role].push(key),
                        Term::Equal(equality) => equalities.push(equality),
                        Term::MaskedKey(key) => masked_keys.push(key),
                        Term::Bound(bound) => bounds.push(bound),
                        Term::Band(band) => bands.push(band),
                        Term::Search(whole) => kind = Some(whole),
                    }
                }
            }
            residual.extend((!is_settled).then(|| conjunct.written.clone()));
            in_group.extend((!is_key).then(|| conjunct.written.clone()));
        }
        if kind.is_none() && !(bounds.is_empty() && bands.is_empty()) {
            kind = Some(Arc::new(Inequalities { bounds, bands }));
        }
        IndexScan {
            spec: IndexSpec { filters, equalities, masked_keys, kind },
            keys: Arc::default(),
            residual: Predicate::All(residual),
            in_group: Predicate::All(in_group),
            whole: Predicate::All(
                conjuncts.iter().map(|conjunct| conjunct.written.clone()).collect(),
            ),
        }
    }
}
