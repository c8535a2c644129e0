//! Finds the values of one part of a term for which the whole can be true.
//!
//! This peels off scales, roots, rounding, casts and every other function that a program knows,
//! with no rule for each: `round(abs(d) / 60) < 2` can be true only for `d` in `[-90, 90]`.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};

use super::compile::{Compiler, is_number};
use super::functions::domain;
use crate::condition::predicate::Predicate;
use crate::condition::scope::{Reads, Scope, Slots};
use crate::index::{Distance, DistanceOrder};
use crate::intervals::{
    Intervals, Mask, Operand, Preimage, PreimageSolver, Program, Step, ValueClasses,
};
use crate::kernels::value_type;

/// A term as a function of some of its parts.
pub(crate) struct Solver {
    pub program: Program,
    has_unknown: bool,
    domain: (f64, f64),
}

impl Solver {
    /// The methods speak of the first variable.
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
        let classes = ValueClasses { null: Mask::MAX, ..ValueClasses::default() };
        self.result(Intervals { classes, ..Intervals::default() }).may_be_true() != 0
    }
}

/// Solves a term that cannot be true where a count in it is zero or NULL.
pub(crate) fn needs_some(
    term: &PhysicalExprRef,
    count: &PhysicalExprRef,
    scope: &Scope,
) -> Option<Solver> {
    Solver::new(term, &[count], scope)
        .filter(|solver| !solver.may_pass(0.0, 0.0) && !solver.null_may_pass())
}

/// The innermost number that alone decides a term, and its values that may pass.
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

/// A program that says where all of these may be true. `None` if it does not read both sides.
pub(crate) fn test_of(terms: &[&Predicate], scope: &Scope, keys: &mut Slots) -> Option<Program> {
    test_of_solved(&solved(terms, scope), scope, keys)
}

fn test_of_solved(terms: &[Solved], scope: &Scope, keys: &mut Slots) -> Option<Program> {
    let mut compiler = Compiler::over_keys(scope, keys);
    let all = all_pass(terms, &mut compiler)?;
    Some(compiler.finish(all)).filter(Program::compares_inputs)
}

/// The same, together with the key of an order. `None` if that is not understood.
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
    let mut is_radius = |(_, core): &Solved, distance: &mut Distance| {
        core.as_ref().is_some_and(|(part, preimage)| {
            let place = compiler.value(part);
            distance.limit(&compiler.program, place, preimage)
        })
    };
    terms.retain(|term| distance.as_mut().is_some_and(|own| !is_radius(term, own)));
    let program = compiler.finish(value);
    let prefilter = test_of_solved(&terms, scope, keys);
    // On the globe, a program takes one probe row at a time.
    let distance = distance.filter(|_| !prefilter.as_ref().is_some_and(Program::is_costly));
    let distance = distance.map(|distance| distance.with_prefilter(prefilter));
    Some(DistanceOrder { program, filter, options: key.options, distance })
}
