//! The compiled predicates that a table's candidates must pass, and the values that they read.
//!
//! Those values are *slots*: numbered expressions of one side, which the checks, the output and a
//! reduction all share. With *hoisting*, a part of a predicate that reads one side only, such as
//! `lower(b.name)`, becomes a slot and is computed once for each row, not once for each pair.
//!
//! A hoisted part may fail on a row on which the condition as written would not evaluate it. So
//! each predicate also has a plain form that reads only columns, which is compiled on first use.

use std::collections::HashSet;
use std::sync::OnceLock;

use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::utils::collect_columns;

use super::candidate_source::{CandidateSource, Recheck};
use crate::condition::{Check, Hoisting, IndexScan, Predicate, Scope, Slots};
use crate::exec::join::Join;
use crate::kernels::{PerRole, Role};

const RECHECKS: [Recheck; 3] = [Recheck::Residual, Recheck::InGroup, Recheck::Whole];

struct CompiledChecks {
    predicate: Predicate,
    /// The form that may read hoisted slots. Only checks that are usually needed have it.
    usual: Option<Check>,
    plain: OnceLock<Check>,
}

pub(crate) struct Checks {
    /// The three checks of each index scan, in the order of `RECHECKS`, and then the nested loop's.
    forms: Vec<CompiledChecks>,
    scope: Scope,
    numbers: Slots,
    pub slots: PerRole<Vec<PhysicalExprRef>>,
    /// The slot of each output column that comes from the build side, in the output's order.
    pub output_slots: Vec<usize>,
    /// The build side's slots from this number on are read only by the plain forms.
    pub busy_slots: usize,
    /// The build side's slots that only the output reads.
    pub passed_slots: Vec<usize>,
    /// For each slot, whether the condition may read it.
    pub are_checked: PerRole<Vec<bool>>,
    /// Whether the nested loop is needed, or may be faster than checking the indexes' candidates.
    pub may_loop: bool,
}

impl Checks {
    pub fn new(
        join: &Join,
        index_scans: &[IndexScan],
        sources: &[CandidateSource],
        hoisting: Hoisting,
        has_few_rows: bool,
    ) -> Result<Self> {
        let (scope, mut numbers) = (
            &join.scope,
            join.reducer.as_ref().map(|reducer| reducer.slots.clone()).unwrap_or_default(),
        );
        let outputs = join.output_columns(Role::Build);
        let reduced_slots = numbers.len(Role::Build);
        let output_slots: Vec<usize> = outputs
            .map(|column| numbers.add(Role::Build, &scope.column(Role::Build, column)))
            .collect();
        let mut compile = |predicate: &Predicate, is_usual: bool| -> Result<CompiledChecks> {
            let usual = is_usual.then(|| Check::compile(predicate, scope, hoisting, &mut numbers));
            Ok(CompiledChecks {
                predicate: predicate.clone(),
                usual: usual.transpose()?,
                plain: OnceLock::new(),
            })
        };
        let mut forms = vec![];
        for (index_scan, source) in index_scans.iter().zip(sources) {
            for (recheck, predicate) in RECHECKS.into_iter().zip([
                &index_scan.residual,
                &index_scan.in_group,
                &index_scan.whole,
            ]) {
                forms.push(compile(
                    predicate,
                    source.usual_rechecks().any(|usual| usual == recheck),
                )?);
            }
        }
        let is_exact = forms.iter().flat_map(|form| &form.usual).all(Check::accepts_all);
        let may_loop = sources.is_empty()
            || (!is_exact || has_few_rows)
                && !join.is_keyed()
                && !index_scans.iter().any(|index_scan| index_scan.spec.knows_order());
        let whole = join.condition.predicate();
        forms.push(compile(&whole, may_loop)?);
        let busy_slots = numbers.len(Role::Build);
        let checked = numbers.add_columns(&whole.to_expr(), scope);
        let is_passed = |slot: &usize| *slot >= reduced_slots && !checked.build.contains(slot);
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
            PerRole { probe: are_checked(Role::Probe), build: are_checked(Role::Build) };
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

    pub fn of_index_scan(
        &self,
        index_scan: usize,
        recheck: Recheck,
        hoisting: Hoisting,
    ) -> Result<&Check> {
        self.compiled(&self.forms[RECHECKS.len() * index_scan + recheck as usize], hoisting)
    }

    pub fn of_loop(&self, hoisting: Hoisting) -> Result<&Check> {
        self.compiled(&self.forms[self.forms.len() - 1], hoisting)
    }

    fn compiled<'a>(&self, forms: &'a CompiledChecks, hoisting: Hoisting) -> Result<&'a Check> {
        let usual = forms.usual.as_ref().filter(|_| hoisting == Hoisting::On);
        if let Some(check) = usual.or(forms.plain.get()) {
            return Ok(check);
        }
        // The plain form reads only columns, which all have slots already, so the copy gains none.
        let plain = Check::compile(
            &forms.predicate,
            &self.scope,
            Hoisting::Off,
            &mut self.numbers.clone(),
        )?;
        Ok(forms.plain.get_or_init(|| plain))
    }
}
