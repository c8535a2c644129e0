//! The two inputs of a `join`, an `exists` or a `lookup`.

use std::collections::HashSet;

use datafusion::common::JoinType;
use datafusion::logical_expr::Expr;

use crate::dataflow::fault::{Checked, fail};
use crate::dataflow::steps::step::Step;
use crate::dataflow::stream::Stream;
use crate::hint::{Mark, Strategy};

const BROADCASTS: [(&str, [Option<Strategy>; 2]); 6] = [
    ("auto", [None, None]),
    ("left", [Some(Strategy::Broadcast), None]),
    ("right", [None, Some(Strategy::Broadcast)]),
    ("both", [Some(Strategy::Broadcast); 2]),
    ("off", [Some(Strategy::NoBroadcast); 2]),
    ("none", [None, None]),
];

/// Marked as the step's `broadcast` option asks, with no id in common.
pub(crate) struct Sides {
    left: Stream,
    right: Stream,
    /// The columns of both, for the condition to be lowered on.
    pub both: Stream,
}

impl Sides {
    pub fn new(step: &mut Step, mut inputs: Vec<Stream>) -> Checked<Self> {
        let strategies = step.arguments.choice("broadcast", &BROADCASTS)?;
        let left_ids: HashSet<String> =
            inputs[0].plan.schema().fields().iter().map(|field| field.name().clone()).collect();
        let right = &mut inputs[1];
        let mut renamed = vec![];
        for column in right.columns.iter_mut().chain(&mut right.hidden) {
            let old = column.expr();
            if left_ids.contains(&column.id) {
                column.id = step.ids.column("", &column.name).id;
            }
            renamed.push(if old == column.expr() { old } else { old.alias(&column.id) });
        }
        right.plan = right.builder().project(renamed)?.build()?;
        for ((input, strategy), name) in
            inputs.iter_mut().zip(strategies).zip(&step.statement.inputs)
        {
            input.columns.iter_mut().for_each(|column| column.passed.push(name.to_string()));
            if let Some(strategy) = strategy {
                input.plan = Mark::of_input(strategy).put_on(input.plan.clone())?;
            }
        }
        let (right, left) = (inputs.remove(1), inputs.remove(0));
        let both = Stream {
            columns: [&left.columns[..], &right.columns].concat(),
            hidden: [&left.hidden[..], &right.hidden].concat(),
            ..Stream::new(left.builder().cross_join(right.plan.clone())?.build()?)
        };
        Ok(Self { left, right, both })
    }

    pub fn join(self, join_type: JoinType, condition: Expr) -> Checked<Stream> {
        if self.both.widened.0.borrow().is_some() {
            return fail(
                "a join's condition cannot read a cached sink; derive a column from it first",
            );
        }
        let plan = self.left.builder().join_on(self.right.plan, join_type, [condition])?.build()?;
        let columns = if matches!(join_type, JoinType::LeftSemi | JoinType::LeftAnti) {
            self.left
        } else {
            self.both
        };
        Ok(Stream { plan, order: vec![], ..columns })
    }

    pub fn are_both_read_by(&self, condition: &Expr) -> bool {
        let is_read = |side: &Stream| {
            condition.column_refs().iter().any(|column| side.plan.schema().has_column(column))
        };
        is_read(&self.left) && is_read(&self.right)
    }
}
