//! The rewrite rules. They push negations down to the leaves (negation normal form), and expand
//! tests that mix the two sides into comparisons of one side with the other.
//!
//! ```text
//! NOT (x < y OR p)                    ──►  x >= y AND NOT p
//! CASE WHEN p THEN x ELSE y END = z   ──►  p AND x = z  OR  p IS NOT TRUE AND y = z
//! greatest(x, y) < z                  ──►  (x < z OR x IS NULL) AND (y < z OR y IS NULL)
//! least(x, y) < z                     ──►  x < z OR y < z
//! x IN (y, z)                         ──►  x = y OR x = z
//! ```
//!
//! Each result is implied by its term, and most are equivalent to it. The rule for `greatest` above
//! is not, since its result also holds where `x` and `y` are both NULL. A test that guarded another
//! still comes before it.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::{
    BinaryExpr, InListExpr, IsNotNullExpr, IsNullExpr, NotExpr,
};

use super::choices::{cases, extremes};
use super::logic::{Wanted, all, any, constant};
use crate::condition::predicate::Predicate;
use crate::condition::scope::{Reads, Scope};
use crate::condition::spelling;
use crate::condition::spelling::{binary, inequality};
use crate::kernels::value_type;

/// How many tests are rewritten for one term, and for all terms. Later ones stay as they are.
const MAX_STEPS_PER_TERM: usize = 128;
const MAX_STEPS: usize = 2048;
/// The most items of an `IN`, or branches of a `CASE`, that are expanded.
const MAX_LISTED: usize = 16;

const NULL: Wanted = Wanted { yes: false, no: false, null: true };
const NOT_NULL: Wanted = Wanted { yes: true, no: true, null: false };

pub(crate) struct Rewriter<'a> {
    scope: &'a Scope,
    steps: usize,
    last_step: usize,
    is_exact: bool,
}

impl<'a> Rewriter<'a> {
    pub fn new(scope: &'a Scope) -> Self {
        Self { scope, steps: 0, last_step: 0, is_exact: true }
    }

    /// The tests that the term implies, and whether together they imply the term too.
    pub fn implied(&mut self, term: &Predicate) -> (Vec<Predicate>, bool) {
        (self.last_step, self.is_exact) = (MAX_STEPS.min(self.steps + MAX_STEPS_PER_TERM), true);
        (self.predicate(term).into_conjuncts(), self.is_exact)
    }

    fn predicate(&mut self, predicate: &Predicate) -> Predicate {
        match predicate {
            _ if predicate.reads(self.scope) != Reads::Both => predicate.clone(),
            Predicate::Leaf(expr) => self.when(expr, Wanted::TRUE),
            Predicate::All(parts) => all(parts.iter().map(|part| self.predicate(part))),
            Predicate::Any(parts) => any(parts.iter().map(|part| self.predicate(part))),
            Predicate::NotTrue(_) => predicate.clone(),
        }
    }

    /// A predicate that holds wherever `test` has a wanted result.
    fn when(&mut self, test: &PhysicalExprRef, wanted: Wanted) -> Predicate {
        let is_settled = wanted.yes == wanted.no && wanted.no == wanted.null;
        self.steps += 1;
        let rewritten = match self.scope.reads(test) {
            _ if is_settled || self.steps > self.last_step => None,
            Reads::Nothing => truth(test).map(|result| constant(wanted.has(result))),
            Reads::Both => self
                .of_truth_test(test, wanted)
                .or_else(|| self.of_logic(test, wanted))
                .or_else(|| self.of_case(test, wanted))
                .or_else(|| self.of_comparison(test, wanted)),
            Reads::Only(_) => self.of_null_test(test, wanted),
            Reads::Opaque => None,
        };
        rewritten.unwrap_or_else(|| wanted.of(test))
    }

    fn of_null_test(&self, test: &PhysicalExprRef, wanted: Wanted) -> Option<Predicate> {
        let (operand, is_null) = null_test(test)?;
        let (if_null, otherwise) = (wanted.has(Some(is_null)), wanted.has(Some(!is_null)));
        Some(Wanted { yes: otherwise, no: otherwise, null: if_null }.of(operand))
    }

    /// Rewrites tests on a truth value, such as `NOT p`, `p IS NULL`, `p IS TRUE` and `p = false`.
    fn of_truth_test(&mut self, test: &PhysicalExprRef, wanted: Wanted) -> Option<Predicate> {
        if let Some(not) = test.downcast_ref::<NotExpr>() {
            return Some(self.when(not.arg(), wanted.through(|input| input.map(|input| !input))));
        }
        if let Some((operand, is_null)) = null_test(test) {
            let is_test = self.scope.data_type(operand)? == DataType::Boolean;
            return is_test.then(|| {
                self.when(operand, wanted.through(|input| Some(input.is_none() == is_null)))
            });
        }
        let compared = test.downcast_ref::<BinaryExpr>()?;
        let mut orders =
            [(compared.left(), compared.right()), (compared.right(), compared.left())].into_iter();
        let (operand, value) =
            orders.find_map(|(operand, other)| Some((operand, truth(other)?)))?;
        let equal = |input: Option<bool>| Some(input? == value?);
        let inner = match compared.op() {
            Operator::Eq => wanted.through(equal),
            Operator::NotEq => wanted.through(|input| equal(input).map(|equal| !equal)),
            Operator::IsNotDistinctFrom => wanted.through(|input| Some(input == value)),
            Operator::IsDistinctFrom => wanted.through(|input| Some(input != value)),
            _ => return None,
        };
        Some(self.when(operand, inner))
    }

    fn of_logic(&mut self, test: &PhysicalExprRef, wanted: Wanted) -> Option<Predicate> {
        if let Some(list) =
            test.downcast_ref::<InListExpr>().filter(|list| list.len() <= MAX_LISTED)
        {
            // `IN` may tell -0.0 from 0.0 where `=` does not. The equalities then accept more
            // pairs, which is sound only where `IN` must be true.
            let data_type = self.scope.data_type(list.expr())?;
            if value_type(&data_type).is_floating() || data_type.is_nested() {
                self.is_exact &= list.negated() || wanted != Wanted::TRUE;
                (!list.negated() && wanted == Wanted::TRUE).then_some(())?;
            }
            let equal = list.list().iter().map(|item| binary(list.expr(), Operator::Eq, item));
            let wanted = wanted.through(|input| input.map(|input| input != list.negated()));
            return Some(
                self.when(&equal.reduce(|one, other| binary(&one, Operator::Or, &other))?, wanted),
            );
        }
        let logic =
            test.downcast_ref::<BinaryExpr>().filter(|binary| binary.op().is_logic_operator())?;
        Some(match wanted {
            NULL => {
                all([Wanted::NOT_FALSE, Wanted::NOT_TRUE].map(|wanted| self.when(test, wanted)))
            }
            NOT_NULL => any([Wanted::TRUE, Wanted::FALSE].map(|wanted| self.when(test, wanted))),
            _ => {
                let parts = [logic.left(), logic.right()].map(|part| self.when(part, wanted));
                if (*logic.op() == Operator::And) == wanted.yes { all(parts) } else { any(parts) }
            }
        })
    }

    fn of_case(&mut self, test: &PhysicalExprRef, wanted: Wanted) -> Option<Predicate> {
        let (mut passed_over, mut branches) = (vec![], vec![]);
        for (condition, test) in
            cases(test, self.scope).filter(|cases| cases.len() <= MAX_LISTED)?
        {
            let own = condition.as_ref().map(|condition| self.when(condition, Wanted::TRUE));
            branches.push(all(passed_over
                .iter()
                .cloned()
                .chain(own)
                .chain([self.when(&test, wanted)])));
            passed_over.extend(condition.map(|condition| self.when(&condition, Wanted::NOT_TRUE)));
        }
        Some(any(branches))
    }

    fn of_comparison(&mut self, test: &PhysicalExprRef, wanted: Wanted) -> Option<Predicate> {
        use Operator::{Eq, Gt, GtEq, IsDistinctFrom, IsNotDistinctFrom, Lt, LtEq, NotEq};
        let compared = test.downcast_ref::<BinaryExpr>()?;
        let (left, operator, right) = (compared.left(), *compared.op(), compared.right());
        let opposite = || operator.negate().map(|opposite| binary(left, opposite, right));
        match operator {
            IsDistinctFrom | IsNotDistinctFrom if wanted.yes == wanted.no => {
                Some(constant(wanted.yes))
            }
            IsDistinctFrom | IsNotDistinctFrom if wanted.no => {
                Some(self.when(&opposite()?, Wanted::TRUE))
            }
            IsDistinctFrom => {
                let only_null = |null, other| all([NULL.of(null), NOT_NULL.of(other)]);
                let differs = Wanted::TRUE.of(&binary(left, NotEq, right));
                Some(any([differs, only_null(left, right), only_null(right, left)]))
            }
            IsNotDistinctFrom => Some(Wanted::TRUE.of(test)),
            Eq | NotEq | Lt | LtEq | Gt | GtEq => match wanted {
                Wanted::TRUE => self.of_extremes(test),
                Wanted::FALSE => Some(self.when(&opposite()?, Wanted::TRUE)),
                NOT_NULL => Some(all([NOT_NULL.of(left), NOT_NULL.of(right)])),
                _ => Some(any([
                    self.when(test, Wanted { null: false, ..wanted }),
                    NULL.of(left),
                    NULL.of(right),
                ])),
            },
            _ => None,
        }
    }

    fn of_extremes(&mut self, test: &PhysicalExprRef) -> Option<Predicate> {
        let written = inequality(test)?;
        let operator = if written.strict { Operator::Lt } else { Operator::LtEq };
        let forms = [("greatest", true), ("least", false), ("least", true), ("greatest", false)];
        let (nth, is_lesser, arguments) =
            forms.into_iter().enumerate().find_map(|(nth, (name, is_lesser))| {
                let operand = if is_lesser { written.lesser } else { written.greater };
                Some((nth, is_lesser, extremes(operand, name, self.scope)?))
            })?;
        let holds_for_all = nth < 2;
        self.is_exact &= !holds_for_all;
        let mut with = |argument| match is_lesser {
            true => self.when(&binary(argument, operator, written.greater), Wanted::TRUE),
            false => self.when(&binary(written.lesser, operator, argument), Wanted::TRUE),
        };
        if !holds_for_all {
            return Some(any(arguments.iter().map(with)));
        }
        Some(all(arguments.iter().flat_map(|argument| {
            with(argument).into_conjuncts().into_iter().map(|holds| any([holds, NULL.of(argument)]))
        })))
    }
}

/// The operand of `IS NULL` or `IS NOT NULL`, and whether it is the former.
fn null_test(test: &PhysicalExprRef) -> Option<(&PhysicalExprRef, bool)> {
    let is_null = test.downcast_ref::<IsNullExpr>().map(|test| (test.arg(), true));
    is_null.or_else(|| test.downcast_ref::<IsNotNullExpr>().map(|test| (test.arg(), false)))
}

/// The value of a boolean constant, with `Some(None)` for NULL.
fn truth(expr: &PhysicalExprRef) -> Option<Option<bool>> {
    match spelling::constant(expr)? {
        ScalarValue::Boolean(value) => Some(value),
        _ => None,
    }
}
