//! Solves a test for one of its parts: finds the values of that part for which the test may be
//! true. Those values are its *preimage*.
//!
//! Interval arithmetic does this for scales, roots, rounding, casts and every other function that a
//! program knows, with no rule for each. For example, `round(abs(d) / 60) < 2` can be true only for
//! `d` in `[-90, 90]`. A preimage may be too wide, but never too narrow.
//!
//! This file also compiles the programs with which indexes prune by a test or by an order.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};

use super::compile::{Compiler, is_number};
use super::functions::domain;
use crate::condition::predicate::Predicate;
use crate::condition::scope::{Reads, Scope, Slots};
use crate::index::{Distance, DistanceOrder};
use crate::intervals::{Intervals, Operand, Preimage, PreimageSolver, Program, Step};
use crate::kernels::value_type;

/// A term as a function of some of its parts.
pub(crate) struct Solver {
    pub program: Program,
    pub has_unknown: bool,
    pub domain: (f64, f64),
}

impl Solver {
    /// Compiles `term` with these parts as inputs. The other methods vary only the first of them.
    pub fn new(
        term: &PhysicalExprRef,
        variables: &[&PhysicalExprRef],
        scope: &Scope,
    ) -> Option<Self> {
        let data_type = scope.data_type(variables.first()?).filter(is_number)?;
        let mut compiler = Compiler::over_variables(scope, variables);
        let result = compiler.value(term);
        let (has_unknown, domain) =
            (compiler.has_unknown, domain(variables[0], value_type(&data_type)));
        Some(Self { program: compiler.finish(result), has_unknown, domain })
    }

    pub fn preimage(&self) -> Preimage {
        PreimageSolver::new(&self.program).preimage(self.domain)
    }

    fn result(&self, value: Intervals) -> Intervals {
        *PreimageSolver::new(&self.program).result(&[value])
    }

    pub fn may_pass(&self, least: f64, greatest: f64) -> bool {
        self.result(Intervals::numbers(least, greatest.min(self.domain.1))).may_be_true() != 0
    }

    pub fn surely_passes(&self, least: f64, greatest: f64) -> bool {
        let result = self.result(Intervals::numbers(least, greatest.min(self.domain.1)));
        !self.has_unknown && result.may_be_false() | result.classes.null == 0
    }

    pub fn null_may_pass(&self) -> bool {
        self.result(Intervals::null()).may_be_true() != 0
    }
}

/// A solver for `count`, if the term cannot be true where `count` is zero or NULL.
pub(crate) fn needs_some(
    term: &PhysicalExprRef,
    count: &PhysicalExprRef,
    scope: &Scope,
) -> Option<Solver> {
    Solver::new(term, &[count], scope)
        .filter(|solver| !solver.may_pass(0.0, 0.0) && !solver.null_may_pass())
}

/// The innermost two-sided number that alone decides a term, and its preimage. For
/// `sqrt(abs(a.x - b.x)) < 3`, the number is `a.x - b.x`.
pub(crate) fn core(term: &PhysicalExprRef, scope: &Scope) -> Option<(PhysicalExprRef, Preimage)> {
    let mut path = vec![term];
    while let Some(next) = path.last().and_then(|last| {
        last.children().into_iter().find(|child| scope.reads(child) == Reads::Both)
    }) {
        path.push(next);
    }
    let mut numbers =
        path.into_iter().rev().filter(|part| scope.data_type(part) != Some(DataType::Boolean));
    numbers.find_map(|part| {
        let solver = Solver::new(term, &[part], scope).filter(|solver| !solver.has_unknown)?;
        Some((Arc::clone(part), solver.preimage()))
    })
}

/// A term, and its [`core`].
type Solved = (PhysicalExprRef, Option<(PhysicalExprRef, Preimage)>);

fn solved(terms: &[&Predicate], scope: &Scope) -> Vec<Solved> {
    let exprs = terms.iter().map(|term| term.to_expr());
    exprs.map(|term| (Arc::clone(&term), core(&term, scope))).collect()
}

/// Compiles the conjunction of the terms. A solved term only tests its core against the preimage.
fn all_pass(terms: &[Solved], compiler: &mut Compiler) -> Option<Operand> {
    let mut all = None;
    for (term, core) in terms {
        let passes = match core {
            Some((part, preimage)) => {
                let value = compiler.value(part);
                compiler.push(Step::Within(value, preimage.clone()))
            }
            None => compiler.value(term),
        };
        all = Some(all.map_or(passes, |earlier| compiler.push(Step::And(earlier, passes))));
    }
    all
}

/// A program that tells where all `terms` may be true. `None` unless it reads both sides.
pub(crate) fn test_of(terms: &[&Predicate], scope: &Scope, keys: &mut Slots) -> Option<Program> {
    test_of_solved(&solved(terms, scope), scope, keys)
}

fn test_of_solved(terms: &[Solved], scope: &Scope, keys: &mut Slots) -> Option<Program> {
    let mut compiler = Compiler::over_keys(scope, keys);
    let all = all_pass(terms, &mut compiler)?;
    Some(compiler.finish(all)).filter(Program::compares_inputs)
}

/// A program that bounds the sort key and tells where all `terms` may be true. `None` if the key is
/// not wholly understood, or does not read the build side.
pub(crate) fn distance_order(
    key: &PhysicalSortExpr,
    terms: &[&Predicate],
    scope: &Scope,
    keys: &mut Slots,
) -> Option<DistanceOrder> {
    let mut compiler = Compiler::over_keys(scope, keys);
    let value = compiler.value(&key.expr);
    if compiler.has_unknown || compiler.program.inputs.build.is_empty() {
        return None;
    }
    let (mut distance, mut terms) = (compiler.distance_in(&key.expr), solved(terms, scope));
    let filter = all_pass(&terms, &mut compiler).and_then(|all| match all {
        Operand::Result(step) => Some(step),
        _ => None,
    });
    // A term that only limits the distance becomes its radius. The others form the prefilter.
    let mut is_radius = |(_, core): &Solved, distance: &mut Distance| {
        core.as_ref().is_some_and(|(part, preimage)| {
            let place = compiler.value(part);
            distance.limit(&compiler.program, place, preimage)
        })
    };
    terms.retain(|term| distance.as_mut().is_some_and(|own| !is_radius(term, own)));
    let program = compiler.finish(value);
    let prefilter = test_of_solved(&terms, scope, keys);
    // A prefilter on the sphere takes one probe row at a time, so it rules out this short cut.
    let distance = distance.filter(|_| !prefilter.as_ref().is_some_and(Program::is_costly));
    let distance = distance.map(|distance| distance.with_prefilter(prefilter));
    Some(DistanceOrder { program, filter, options: key.options, distance })
}
