//! Which values the checks and the output read from each side.

use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExprRef;

use crate::condition::{Check, Hoisting, Pass, Predicate, Slots};
use crate::exec::join::Join;
use crate::index::{PerRole, Role};

pub(crate) struct Checks {
    /// One for each pass.
    pub remainders: Vec<Check>,
    pub whole: Check,
}

/// The checks, and the slots that they and the output read.
pub(crate) struct Layout {
    pub hoisted: Checks,
    pub unhoisted: Checks,
    pub output_slots: Vec<usize>,
    pub slots: PerRole<Vec<PhysicalExprRef>>,
    /// The later slots are read only when something fails.
    pub busy_slots: usize,
}

impl Layout {
    pub fn new(join: &Join, passes: &[Pass], hoisting: Hoisting) -> Result<Self> {
        let scope = &join.scope;
        let mut slots = Slots::default();
        let outputs = join.output_columns(Role::Broadcast);
        let output_slots = outputs
            .map(|column| slots.add(Role::Broadcast, &scope.column(Role::Broadcast, column)));
        let output_slots = output_slots.collect();
        // An exact index never gives way to the loop for speed, so the loop need not be fast.
        let is_exact =
            |pass: &Pass| matches!(&pass.remainder, Predicate::All(rest) if rest.is_empty());
        let may_loop = passes.is_empty() || !passes.iter().all(is_exact);
        let mut busy_slots = None;
        let mut compile = |hoisting| -> Result<Checks> {
            let remainders = passes
                .iter()
                .map(|pass| Check::compile(&pass.remainder, scope, hoisting, &mut slots));
            let remainders = remainders.collect::<Result<_>>()?;
            if !may_loop {
                busy_slots.get_or_insert(slots.len(Role::Broadcast));
            }
            let in_loop = if may_loop { hoisting } else { Hoisting::Off };
            let whole = Check::compile(&join.condition.predicate(), scope, in_loop, &mut slots)?;
            busy_slots.get_or_insert(slots.len(Role::Broadcast));
            Ok(Checks { remainders, whole })
        };
        let (hoisted, unhoisted) = (compile(hoisting)?, compile(Hoisting::Off)?);
        Ok(Self {
            hoisted,
            unhoisted,
            output_slots,
            slots: slots.bind(scope)?,
            busy_slots: busy_slots.unwrap_or(0),
        })
    }
}
