//! Compiles a physical expression into a program of interval arithmetic.
//!
//! The program's result must contain whatever DataFusion would compute, NULL and NaN included. So
//! steps are added for what each type does to an exact result: integers wrap, and decimals and
//! 32-bit floats round. A part that is not understood may take any value of its type, which is
//! always sound.
//!
//! ```text
//! abs(a.x - b.x) < 5, on integers  ──►  Subtract, Wrap, Magnitude, Below
//! ```

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, IntervalUnit};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::{
    BinaryExpr, CaseExpr, CastExpr, InListExpr, IsNotNullExpr, IsNullExpr, NegativeExpr, NotExpr,
};

use super::functions::{domain, of_one_argument};
use super::sphere::OnSphere;
use crate::condition::scope::{Reads, Scope, Slots};
use crate::condition::spelling::{binary, built_in_call, call, constant, number, scale};
use crate::index::Distance;
use crate::intervals::{
    Function, InputColumn, Intervals, Mask, Operand, Program, ProgramInput, ROUNDING, Step,
    ValueClasses,
};
use crate::kernels::{PerRole, Role, integer_range, unit, value_type};
use crate::tuning::ShortCut;

/// After this many steps, the rest of an expression is taken to have any value.
const MAX_STEPS: usize = 96;
/// The most digits of `round` and `trunc`. It keeps their power of ten within a 32-bit float.
const MAX_DIGITS: f64 = 30.0;
/// The seconds from which DataFusion may drop the fraction of a duration's epoch, because the
/// nanoseconds overflow 32 bits.
const EXACT_EPOCHS: f64 = 2.0;
/// The seconds (68 years) from which DataFusion gives NULL for a duration's epoch.
const NULL_EPOCHS: f64 = i32::MAX as f64;

pub(crate) struct Compiler<'a> {
    scope: &'a Scope,
    /// If set, every one-sided part becomes a key and an input. If not, only the variables are
    /// inputs.
    keys: Option<&'a mut Slots>,
    /// The operand that holds each part compiled so far.
    places: HashMap<PhysicalExprRef, Operand>,
    pub program: Program,
    /// Whether anything was taken to have any value.
    pub has_unknown: bool,
}

/// Whether a program can hold values of this type. Floats in a dictionary are left out, because
/// DataFusion may tell -0.0 from 0.0 there.
pub(crate) fn is_number(data_type: &DataType) -> bool {
    let is_coded_float = value_type(data_type).is_floating() && !data_type.is_floating();
    *data_type == DataType::Boolean || unit(data_type).is_some() && !is_coded_float
}

impl<'a> Compiler<'a> {
    pub fn over_keys(scope: &'a Scope, keys: &'a mut Slots) -> Self {
        Self { keys: Some(keys), ..Self::over_variables(scope, &[]) }
    }

    pub fn over_variables(scope: &'a Scope, variables: &[&PhysicalExprRef]) -> Self {
        let places = variables
            .iter()
            .enumerate()
            .map(|(nth, &one)| (Arc::clone(one), Operand::Input(Role::Build, nth)));
        Self {
            scope,
            keys: None,
            places: places.collect(),
            program: Program::default(),
            has_unknown: false,
        }
    }

    /// Ends the program. Its result is its last step, so `result` is copied there if need be.
    pub fn finish(mut self, result: Operand) -> Program {
        if self.program.steps.len().checked_sub(1).map(Operand::Result) != Some(result) {
            self.push(Step::Widen(result, 0.0, 0.0));
        }
        self.program
    }

    /// The outermost distance between the sides of which `expr` is a function, with no other input.
    /// `expr` must have been compiled already.
    pub fn distance_in(&self, expr: &PhysicalExprRef) -> Option<Distance> {
        let mut parts =
            Vec::from_iter(self.places.iter().filter_map(|(part, place)| match *place {
                Operand::Result(step) => Some((step, part)),
                _ => None,
            }));
        parts.sort_by_key(|&(step, _)| Reverse(step));
        parts.into_iter().find_map(|(step, part)| {
            Distance::at(&self.program, step, || {
                let mut outer = Self::over_variables(self.scope, &[part]);
                let result = outer.value(expr);
                (!outer.has_unknown).then(|| outer.finish(result))
            })
        })
    }

    pub fn push(&mut self, step: Step) -> Operand {
        self.program.steps.push(step);
        Operand::Result(self.program.steps.len() - 1)
    }

    fn intervals(&mut self, intervals: Intervals) -> Operand {
        self.program.constants.push(intervals);
        Operand::Constant(self.program.constants.len() - 1)
    }

    fn number(&mut self, number: f64) -> Operand {
        self.intervals(Intervals::numbers(number, number))
    }

    fn input(&mut self, role: Role, input: ProgramInput) -> usize {
        self.program.inputs[role].push(input);
        self.program.inputs[role].len() - 1
    }

    fn type_of(&self, expr: &PhysicalExprRef) -> Option<DataType> {
        self.scope.data_type(expr).filter(is_number).map(|data_type| value_type(&data_type).clone())
    }

    pub fn value(&mut self, expr: &PhysicalExprRef) -> Operand {
        if let Some(&known) = self.places.get(expr) {
            return known;
        }
        let understood = self.type_of(expr).and_then(|data_type| self.understood(expr, &data_type));
        let place = understood.unwrap_or_else(|| {
            let data_type = self.scope.data_type(expr).unwrap_or(DataType::Float64);
            let (least, greatest) = domain(expr, value_type(&data_type));
            let nan = if value_type(&data_type).is_floating() { Mask::MAX } else { 0 };
            let classes = ValueClasses {
                number: Mask::MAX,
                least_nan: nan,
                greatest_nan: nan,
                null: Mask::MAX,
            };
            self.has_unknown = true;
            self.intervals(Intervals { classes, ..Intervals::numbers(least, greatest) })
        });
        *self.places.entry(Arc::clone(expr)).or_insert(place)
    }

    fn understood(&mut self, expr: &PhysicalExprRef, data_type: &DataType) -> Option<Operand> {
        match (self.scope.reads(expr), &mut self.keys) {
            (Reads::Opaque, _) => return None,
            (Reads::Nothing, _) if constant(expr).is_some() => {
                let mut intervals = Intervals::default();
                InputColumn::of(&constant(expr)?.to_array().ok()?).ok()?.repeat(0, &mut intervals);
                return Some(self.intervals(intervals));
            }
            (reads @ (Reads::Nothing | Reads::Only(_)), Some(keys)) => {
                let role = reads.role()?;
                let key = ProgramInput::Key(keys.add(role, expr));
                return Some(Operand::Input(role, self.input(role, key)));
            }
            _ if self.program.steps.len() >= MAX_STEPS => return None,
            _ => {}
        }
        if self.keys.is_some()
            && let Some(formula) = OnSphere::of(expr, self.scope)
            && ShortCut::Sphere.is_taken()
        {
            return self.on_sphere(&formula);
        }
        if *data_type == DataType::Boolean && !expr.is::<CaseExpr>() {
            return self.test(expr);
        }
        if let Some(cast) = expr.downcast_ref::<CastExpr>().filter(|cast| !cast.cast_options().safe)
        {
            return self.cast(cast.expr(), data_type);
        }
        if let Some(case) = expr.downcast_ref::<CaseExpr>() {
            return self.case(case);
        }
        let result = if let Some(negative) = expr.downcast_ref::<NegativeExpr>() {
            Step::Negate(self.value(negative.arg()))
        } else if let Some(binary) = expr.downcast_ref::<BinaryExpr>() {
            self.arithmetic(binary, data_type)?
        } else {
            let (name, arguments) = built_in_call(expr)?;
            let result = self.function(name, arguments)?;
            let is_exact = ["abs", "greatest", "least"].contains(&name);
            return Some(if is_exact { result } else { self.fitted(result, data_type) });
        };
        let result = self.push(result);
        Some(self.fitted(result, data_type))
    }

    /// Adds the rounding or wrapping that this type applies to an exact result.
    fn fitted(&mut self, value: Operand, data_type: &DataType) -> Operand {
        let ((least, greatest), unit) = (integer_range(data_type), unit(data_type).unwrap_or(1.0));
        match data_type {
            DataType::Float64 => value,
            DataType::Float32 => self.push(Step::Narrow(value)),
            _ if data_type.is_decimal() => self.push(Step::Widen(value, ROUNDING, 0.0)),
            _ => self.push(Step::Wrap(value, least * unit, greatest * unit)),
        }
    }

    fn arithmetic(&mut self, binary: &BinaryExpr, data_type: &DataType) -> Option<Step> {
        let types = [self.type_of(binary.left())?, self.type_of(binary.right())?];
        let are = |kind: fn(&DataType) -> bool| types.iter().all(kind);
        let is_sum = matches!(binary.op(), Operator::Plus | Operator::Minus);
        let are_times = are(|one| matches!(one, DataType::Timestamp(..) | DataType::Duration(_)))
            && unit(&types[0]) == unit(&types[1]);
        let are_days = are(|one| *one == DataType::Date32) && data_type.is_integer();
        if !(are(DataType::is_numeric) || is_sum && (are_times || are_days)) {
            return None;
        }
        if !matches!(binary.op(), Operator::Multiply | Operator::Divide) && !is_sum {
            return None;
        }
        let (left, right) = (self.value(binary.left()), self.value(binary.right()));
        Some(match binary.op() {
            Operator::Plus => Step::Add(left, right),
            Operator::Minus => Step::Subtract(left, right),
            Operator::Multiply if binary.left() == binary.right() => Step::Square(left),
            Operator::Multiply => Step::Multiply(left, right),
            _ => {
                let mut divisor = binary.right();
                while let Some(cast) = divisor
                    .downcast_ref::<CastExpr>()
                    .filter(|_| self.type_of(divisor).is_some_and(|own| !own.is_integer()))
                {
                    divisor = cast.expr();
                }
                let is_whole = self.type_of(divisor).is_some_and(|own| own.is_integer());
                let quotient = Step::Divide(left, right, is_whole);
                match scale(data_type) {
                    None => quotient,
                    Some(_) if data_type.is_integer() => Step::Coarsen(self.push(quotient), 0.0),
                    Some(scale) => {
                        Step::Widen(self.push(quotient), 0.0, 10f64.powi(-i32::from(scale)))
                    }
                }
            }
        })
    }

    fn cast(&mut self, inner: &PhysicalExprRef, to: &DataType) -> Option<Operand> {
        use DataType::*;
        let from = self.type_of(inner)?;
        let is_plain = (from.is_numeric() || from == Boolean) && to.is_numeric();
        let step: &dyn Fn(&mut Self, Operand) -> Option<Step> = match (&from, to) {
            (Duration(_), Interval(IntervalUnit::MonthDayNano))
            | (Date32, Int32 | Int64)
            | (Int32, Date32) => &|_, _| None,
            (Duration(_), Duration(_)) => &|_, value| Some(Step::Widen(value, ROUNDING, unit(to)?)),
            (Duration(_) | Timestamp(..), Int64) => &|own, value| {
                let unit = own.number(unit(&from)?);
                Some(Step::Widen(own.push(Step::Divide(value, unit, false)), ROUNDING, 0.0))
            },
            (Int64, Duration(_)) => &|own, value| {
                let unit = own.number(unit(to)?);
                Some(Step::Widen(own.push(Step::Multiply(value, unit)), ROUNDING, 0.0))
            },
            _ if !is_plain => return None,
            (_, Float32) => &|_, value| Some(Step::Narrow(value)),
            (_, Float64) => {
                &|_, value| from.is_decimal().then_some(Step::Widen(value, ROUNDING, 0.0))
            }
            _ if scale(&from).is_some() && scale(&from) <= scale(to) => &|_, _| None,
            _ => &|_, value| Some(Step::Widen(value, ROUNDING, 10f64.powi(-i32::from(scale(to)?)))),
        };
        let value = self.value(inner);
        Some(step(self, value).map_or(value, |step| self.push(step)))
    }

    fn case(&mut self, case: &CaseExpr) -> Option<Operand> {
        if case.expr().is_some_and(|base| self.type_of(base).is_none_or(|base| base.is_floating()))
        {
            return None;
        }
        let mut result = match case.else_expr() {
            Some(otherwise) => self.value(otherwise),
            None => self.intervals(Intervals::null()),
        };
        for (when, then) in case.when_then_expr().iter().take(MAX_STEPS + 1).rev() {
            let when =
                case.expr().map_or(Arc::clone(when), |base| binary(base, Operator::Eq, when));
            let step = Step::Choose(self.value(&when), self.value(then), result);
            result = self.push(step);
        }
        (case.when_then_expr().len() <= MAX_STEPS).then_some(result)
    }

    fn test(&mut self, expr: &PhysicalExprRef) -> Option<Operand> {
        let (step, is_negated) = if let Some(not) = expr.downcast_ref::<NotExpr>() {
            (Step::Not(self.value(not.arg())), false)
        } else if let Some(test) = expr.downcast_ref::<IsNullExpr>() {
            (Step::IsNull(self.value(test.arg())), false)
        } else if let Some(test) = expr.downcast_ref::<IsNotNullExpr>() {
            (Step::IsNull(self.value(test.arg())), true)
        } else if let Some(list) = expr.downcast_ref::<InListExpr>() {
            self.type_of(list.expr())
                .filter(|own| !own.is_floating() && list.len() <= MAX_STEPS / 4)?;
            let equal = list.list().iter().map(|item| binary(list.expr(), Operator::Eq, item));
            let found = self.value(&equal.reduce(|one, other| binary(&one, Operator::Or, &other))?);
            (Step::Not(found), !list.negated())
        } else {
            let binary = expr.downcast_ref::<BinaryExpr>()?;
            self.type_of(binary.left()).and(self.type_of(binary.right()))?;
            let (left, right) = (self.value(binary.left()), self.value(binary.right()));
            match binary.op() {
                Operator::And => (Step::And(left, right), false),
                Operator::Or => (Step::Or(left, right), false),
                Operator::Lt => (Step::Below(left, right, false), false),
                Operator::LtEq => (Step::Below(left, right, true), false),
                Operator::Gt => (Step::Below(right, left, false), false),
                Operator::GtEq => (Step::Below(right, left, true), false),
                Operator::Eq => (Step::Equal(left, right), false),
                Operator::NotEq => (Step::Equal(left, right), true),
                Operator::IsDistinctFrom
                    if constant(binary.right()) == Some(ScalarValue::from(true)) =>
                {
                    (Step::Choose(left, self.number(0.0), self.number(1.0)), false)
                }
                _ => return None,
            }
        };
        let result = self.push(step);
        Some(if is_negated { self.push(Step::Not(result)) } else { result })
    }

    fn function(&mut self, name: &str, arguments: &[PhysicalExprRef]) -> Option<Operand> {
        let are_numbers =
            arguments.iter().all(|one| self.type_of(one).is_some_and(|own| own.is_numeric()));
        let are_floats =
            arguments.iter().all(|one| self.type_of(one).is_some_and(|own| own.is_floating()));
        let is_narrow = arguments.iter().any(|one| self.type_of(one) == Some(DataType::Float32));
        let step = match (name, arguments) {
            ("greatest" | "least", [first, others @ ..]) if others.len() < MAX_STEPS => {
                let step = if name == "least" { Step::Least } else { Step::Greatest };
                return Some(others.iter().fold(self.value(first), |result, other| {
                    let other = self.value(other);
                    self.push(step(result, other))
                }));
            }
            ("date_part", [part, duration]) => {
                let is_epoch = constant(part)?.try_as_str()??.eq_ignore_ascii_case("epoch");
                self.type_of(duration)
                    .filter(|own| is_epoch && matches!(own, DataType::Duration(_)))?;
                let seconds = Step::Divide(self.value(duration), self.number(1e9), false);
                let seconds = Step::Widen(self.push(seconds), ROUNDING, 0.0);
                let seconds = Step::Coarsen(self.push(seconds), EXACT_EPOCHS);
                Step::NullFrom(self.push(seconds), NULL_EPOCHS)
            }
            ("array_distance", [one, other]) => self.distance(one, other)?,
            _ if !are_numbers => return None,
            ("abs", [value]) => Step::Magnitude(self.value(value)),
            ("round" | "trunc", [value, digits]) => {
                // A float is first multiplied by a power of ten, which may overflow.
                let factor =
                    10f64.powf(number(digits).filter(|digits| digits.abs() <= MAX_DIGITS)?);
                let largest = if is_narrow { f32::MAX.into() } else { f64::MAX };
                let rounded = Step::Widen(self.value(value), 1e-6, 1.0 / factor);
                Step::Overflow(self.push(rounded), largest / 2.0 / factor.max(1.0))
            }
            ("floor" | "ceil" | "round" | "trunc", [value]) => {
                Step::Call(of_one_argument(name)?, self.value(value))
            }
            _ if !are_floats => return None,
            // In 32 bits, the formulas of these two overflow or lose most of their digits.
            ("asinh" | "atanh", _) if is_narrow => return None,
            (_, [value]) => Step::Call(of_one_argument(name)?, self.value(value)),
            ("atan2", [y, x]) => Step::Angle(self.value(y), self.value(x)),
            ("log", [base, value]) => {
                let logarithm = of_one_argument("ln")?;
                // For a 32-bit value, DataFusion rounds the base and both logarithms to 32 bits.
                let [base, value] = [base, value].map(|operand| {
                    let rounded = |own: &mut Self, at| {
                        if is_narrow { own.push(Step::Narrow(at)) } else { at }
                    };
                    let operand = self.value(operand);
                    let operand = rounded(self, operand);
                    let result = self.push(Step::Call(logarithm, operand));
                    rounded(self, result)
                });
                Step::Divide(value, base, false)
            }
            ("power", [base, exponent]) => {
                let value = self.value(base);
                match number(exponent).filter(|exponent| exponent.is_finite() && *exponent != 0.0) {
                    Some(2.0) => Step::Call(Function::Rounded, self.push(Step::Square(value))),
                    Some(even) if even % 2.0 == 0.0 => {
                        Step::Call(Function::Power(even), self.push(Step::Magnitude(value)))
                    }
                    Some(odd) if odd % 2.0 == 1.0 => Step::Call(Function::OddPower(odd), value),
                    Some(broken) if broken.fract() != 0.0 => {
                        Step::Call(Function::Power(broken), value)
                    }
                    _ => Step::Power(value, self.value(exponent)),
                }
            }
            _ => return None,
        };
        Some(self.push(step))
    }

    /// The Euclidean distance between two lists that are written out, as in `[a.x, a.y]`.
    fn distance(&mut self, one: &PhysicalExprRef, other: &PhysicalExprRef) -> Option<Step> {
        let items = |list| {
            let is_float = |item: &DataType| *item == DataType::Float64;
            let widens = |cast: &&CastExpr| matches!(cast.cast_type(), DataType::List(item) if is_float(item.data_type()));
            let list: &PhysicalExprRef = list;
            let items = call(
                list.downcast_ref::<CastExpr>().filter(widens).map_or(list, CastExpr::expr),
                "make_array",
            )?;
            let as_float = |item: &PhysicalExprRef| {
                self.type_of(item).filter(DataType::is_numeric)?;
                Some(Arc::new(CastExpr::new(Arc::clone(item), DataType::Float64, None))
                    as PhysicalExprRef)
            };
            items.iter().map(as_float).collect::<Option<Vec<_>>>()
        };
        let (one, other) = items(one)
            .zip(items(other))
            .filter(|(one, other)| one.len() == other.len() && one.len() <= MAX_STEPS / 4)?;
        let gaps = one.iter().zip(&other).map(|(one, other)| binary(one, Operator::Minus, other));
        let squares = gaps.map(|gap| binary(&gap, Operator::Multiply, &gap));
        let total = squares.reduce(|total, square| binary(&total, Operator::Plus, &square))?;
        Some(Step::Call(Function::SquareRoot, self.value(&total)))
    }

    fn on_sphere(&mut self, formula: &OnSphere) -> Option<Operand> {
        let mut first = PerRole::default();
        for role in [Role::Build, Role::Probe] {
            let keys = self.keys.as_mut()?;
            let [latitude, longitude] =
                formula.points[role].each_ref().map(|expr| keys.add(role, expr));
            first[role] = self.input(
                role,
                ProgramInput::Point { latitude, longitude, to_radians: formula.to_radians },
            );
            self.program.inputs[role]
                .extend([ProgramInput::SameAsBefore, ProgramInput::SameAsBefore]);
        }
        Some(self.push(Step::Chord { first, line: formula.line }))
    }
}
