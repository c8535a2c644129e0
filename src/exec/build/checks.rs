//! A table's exact checks, and the values that they and the output read from each side.

use std::collections::HashSet;
use std::sync::OnceLock;

use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::utils::collect_columns;

use super::finder::{Finder, Test};
use crate::condition::{Check, Hoisting, Pass, Predicate, Scope, Slots};
use crate::exec::join::Join;
use crate::index::{PerRole, Role};

const TESTS: [Test; 3] = [Test::Remainder, Test::InGroup, Test::Whole];

struct Forms {
    predicate: Predicate,
    /// Only the checks that are usually needed have this form.
    usual: Option<Check>,
    plain: OnceLock<Check>,
}

pub(crate) struct Checks {
    /// The tests of each pass, then the loop's.
    forms: Vec<Forms>,
    scope: Scope,
    numbers: Slots,
    pub slots: PerRole<Vec<PhysicalExprRef>>,
    /// The slot of each broadcast column of the output, in order.
    pub output_slots: Vec<usize>,
    /// The broadcast side's later slots are read only when something fails.
    pub busy_slots: usize,
    /// The broadcast side's slots that only the output reads.
    pub passed_slots: Vec<usize>,
    /// For each slot, whether the condition may read it.
    pub are_checked: PerRole<Vec<bool>>,
    /// Whether the loop may be faster than checking the indexes' candidates.
    pub may_loop: bool,
}

impl Checks {
    pub fn new(
        join: &Join,
        passes: &[Pass],
        finders: &[Finder],
        hoisting: Hoisting,
        has_few_rows: bool,
    ) -> Result<Self> {
        let (scope, mut numbers) = (
            &join.scope,
            join.reducer.as_ref().map(|reducer| reducer.slots.clone()).unwrap_or_default(),
        );
        let outputs = join.output_columns(Role::Broadcast);
        let reduced_slots = numbers.len(Role::Broadcast);
        let output_slots: Vec<usize> = outputs
            .map(|column| numbers.add(Role::Broadcast, &scope.column(Role::Broadcast, column)))
            .collect();
        let mut compile = |predicate: &Predicate, is_usual: bool| -> Result<Forms> {
            let usual = is_usual.then(|| Check::compile(predicate, scope, hoisting, &mut numbers));
            Ok(Forms {
                predicate: predicate.clone(),
                usual: usual.transpose()?,
                plain: OnceLock::new(),
            })
        };
        let mut forms = vec![];
        for (pass, finder) in passes.iter().zip(finders) {
            for (test, predicate) in
                TESTS.into_iter().zip([&pass.remainder, &pass.in_group, &pass.whole])
            {
                forms.push(compile(predicate, finder.usual_tests().any(|usual| usual == test))?);
            }
        }
        let is_exact = forms.iter().flat_map(|form| &form.usual).all(Check::accepts_all);
        let may_loop = finders.is_empty()
            || (!is_exact || has_few_rows)
                && !join.is_keyed()
                && !passes.iter().any(|pass| pass.spec.shape.knows_order());
        let whole = join.condition.predicate();
        forms.push(compile(&whole, may_loop)?);
        let busy_slots = numbers.len(Role::Broadcast);
        let checked = numbers.add_columns(&whole.to_expr(), scope);
        let is_passed = |slot: &usize| *slot >= reduced_slots && !checked.broadcast.contains(slot);
        let passed_slots = output_slots.iter().copied().filter(is_passed).collect();
        let slots = numbers.bind(scope)?;
        let are_checked = |role: Role| {
            let own = &slots[role];
            let read: HashSet<_> =
                checked[role].iter().flat_map(|&at| collect_columns(&own[at])).collect();
            own.iter()
                .map(|slot| collect_columns(slot).iter().all(|column| read.contains(column)))
                .collect()
        };
        let are_checked =
            PerRole { probe: are_checked(Role::Probe), broadcast: are_checked(Role::Broadcast) };
        Ok(Self {
            forms,
            scope: scope.clone(),
            numbers,
            slots,
            output_slots,
            busy_slots,
            passed_slots,
            are_checked,
            may_loop,
        })
    }

    pub fn of_pass(&self, pass: usize, test: Test, hoisting: Hoisting) -> Result<&Check> {
        self.compiled(&self.forms[TESTS.len() * pass + test as usize], hoisting)
    }

    pub fn of_loop(&self, hoisting: Hoisting) -> Result<&Check> {
        self.compiled(&self.forms[self.forms.len() - 1], hoisting)
    }

    fn compiled<'a>(&self, forms: &'a Forms, hoisting: Hoisting) -> Result<&'a Check> {
        let usual = forms.usual.as_ref().filter(|_| hoisting == Hoisting::On);
        if let Some(check) = usual.or(forms.plain.get()) {
            return Ok(check);
        }
        // It reads plain columns only, and those have their slots.
        let plain = Check::compile(
            &forms.predicate,
            &self.scope,
            Hoisting::Off,
            &mut self.numbers.clone(),
        )?;
        Ok(forms.plain.get_or_init(|| plain))
    }
}
