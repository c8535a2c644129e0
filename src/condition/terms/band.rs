//! Recognises band joins: limits on a sum, a difference or a distance between the two sides.
//!
//! ```text
//! a.t - b.t <= 10                        a.t - b.t is at most 10
//! abs(a.x - b.x) + abs(a.y - b.y) < r    both differences are within r
//! sqrt(dx * dx + dy * dy) < r            dx and dy are within r: the box around the circle
//! ```
//!
//! A test that is spelled otherwise is solved for its innermost two-sided number, whose least and
//! greatest passing values give the band. A band records how the written arithmetic may round,
//! truncate or wrap, so that the index can allow for it. It is never exact, so the test is always
//! checked too.

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::{NegativeExpr, lit};

use super::term::{Exactness, Recognised, Term};
use crate::condition::arithmetic::solve::core;
use crate::condition::scope::{Scope, Slots};
use crate::condition::spelling::{call, either_way, inequality, number, operands, uncast};
use crate::index::{Band, Relation, Sum, Summand};
use crate::kernels::{integer_range, unit, value_type};

const MAX_SUMS: usize = 4;

pub(crate) fn recognise(
    expr: &PhysicalExprRef,
    scope: &Scope,
    keys: &mut Slots,
) -> Option<Recognised> {
    let mut bands = |sides: Vec<[&PhysicalExprRef; 2]>| -> Vec<Term> {
        sides
            .into_iter()
            .filter_map(|[lesser, greater]| band(lesser, greater, scope, keys))
            .map(Term::Band)
            .collect()
    };
    let written = match inequality(expr) {
        Some(written) => vec![[written.lesser, written.greater]],
        None => either_way(expr, Operator::Eq).collect(),
    };
    // With fewer than `wanted` bands, the index misses a part of the test and is weak.
    let (mut wanted, mut terms) = (written.len(), bands(written));
    if terms.is_empty() {
        let (part, preimage) = core(expr, scope).filter(|(_, preimage)| !preimage.null)?;
        let (least, greatest) = (preimage.ranges.first()?.0, preimage.ranges.last()?.1);
        let data_type = scope.data_type(&part)?;
        let (floor, ceiling) = integer_range(&data_type);
        let unit = unit(&data_type)?;
        let ends = [lit(least), lit(greatest)];
        let sides = [
            (least > floor * unit).then_some([&ends[0], &part]),
            (greatest < ceiling * unit).then_some([&part, &ends[1]]),
        ];
        terms = bands(sides.into_iter().flatten().collect());
        wanted = if preimage.ranges.len() == 1 { 1 } else { usize::MAX };
    }
    let exactness = if terms.len() >= wanted { Exactness::Lossy } else { Exactness::Weak };
    (!terms.is_empty()).then_some(Recognised { terms, exactness })
}

fn band(
    lesser: &PhysicalExprRef,
    greater: &PhysicalExprRef,
    scope: &Scope,
    keys: &mut Slots,
) -> Option<Band> {
    let mut reader = BandReader { scope, keys, single_precision: false, truncation: 0.0 };
    let (width, (relation, sums)) = if scope.reads(greater).role().is_some() {
        (greater, reader.limited_from_above(lesser)?)
    } else {
        (lesser, (Relation::AtLeast, vec![reader.sum(greater, f64::INFINITY)?]))
    };
    let width = reader.operand(width, 1.0)?;
    let BandReader { single_precision, truncation, .. } = reader;
    Some(Band { sums, relation, width, single_precision, truncation })
}

/// Collects the keys of a band, and what its arithmetic may lose.
struct BandReader<'a> {
    scope: &'a Scope,
    keys: &'a mut Slots,
    single_precision: bool,
    truncation: f64,
}

impl BandReader<'_> {
    fn type_of(&mut self, expr: &PhysicalExprRef) -> Option<DataType> {
        let data_type = value_type(&self.scope.data_type(expr)?).clone();
        self.single_precision |= data_type == DataType::Float32;
        unit(&data_type).map(|_| data_type)
    }

    fn limited_from_above(&mut self, expr: &PhysicalExprRef) -> Option<(Relation, Vec<Sum>)> {
        let plain = uncast(expr, self.scope);
        let (total, is_root) = match call(plain, "sqrt") {
            Some([total]) => (uncast(total, self.scope), true),
            _ => (plain, false),
        };
        self.type_of(plain)?;
        let mut parts = vec![];
        self.split_total(total, &mut parts);
        let room = integer_range(&self.type_of(total)?).1 / parts.len() as f64;
        let magnitudes: Option<Vec<_>> = parts.iter().map(|part| magnitude(part)).collect();
        let squares: Option<Vec<_>> = parts.iter().map(|part| squared(part, self.scope)).collect();
        let (relation, inner) = match (magnitudes, squares) {
            (Some(inner), _) if !is_root => (Relation::Within, inner),
            (_, Some(inner)) if is_root => (Relation::Within, inner),
            (_, Some(inner)) => (Relation::SquareWithin, inner),
            _ => return Some((Relation::AtMost, vec![self.sum(expr, f64::INFINITY)?])),
        };
        let is_squared = is_root || relation == Relation::SquareWithin;
        let mut sums = vec![];
        for (part, inner) in parts.iter().zip(inner) {
            let room = room.min(integer_range(&self.type_of(part)?).1);
            sums.push(self.sum(inner, if is_squared { room.sqrt() } else { room })?);
        }
        (sums.len() <= MAX_SUMS).then_some((relation, sums))
    }

    /// Collects the addends of a total. If none is negative, a limit on the total limits each.
    fn split_total<'a>(&self, total: &'a PhysicalExprRef, parts: &mut Vec<&'a PhysicalExprRef>) {
        match operands(total, Operator::Plus) {
            Some(both) => both.into_iter().for_each(|part| self.split_total(part, parts)),
            None => parts.push(uncast(total, self.scope)),
        }
    }

    /// Reads `expr` as a sum of keys. The written arithmetic cannot wrap while the magnitude of the
    /// sum is within `room` and the range of its type.
    fn sum(&mut self, expr: &PhysicalExprRef, room: f64) -> Option<Sum> {
        let expr = uncast(expr, self.scope);
        let data_type = self.type_of(expr)?;
        let (least, greatest) = integer_range(&data_type);
        let unit = unit(&data_type)?;
        let mut operands = vec![];
        self.add_operands(expr, 1.0, &mut operands)?;
        Some(Sum { operands, exact_in: (least * unit).max(-room)..=(greatest * unit).min(room) })
    }

    fn add_operands(
        &mut self,
        expr: &PhysicalExprRef,
        factor: f64,
        out: &mut Vec<Summand>,
    ) -> Option<()> {
        if self.scope.reads(expr).role().is_some() {
            out.push(self.operand(expr, factor)?);
            return Some(());
        }
        let data_type = self.type_of(expr)?;
        if let Some(negative) = expr.downcast_ref::<NegativeExpr>() {
            return self.add_operands(negative.arg(), -factor, out);
        }
        let ([left, right], sign) = match operands(expr, Operator::Plus) {
            Some(both) => (both, 1.0),
            None => (operands(expr, Operator::Minus)?, -1.0),
        };
        let types = [self.type_of(left)?, self.type_of(right)?];
        let is_date =
            |data_type: &DataType| matches!(data_type, DataType::Date32 | DataType::Date64);
        if types.iter().all(is_date) {
            self.truncation += factor.abs();
        } else if types.iter().all(|part| part.is_temporal() && !is_date(part)) {
            self.truncation += factor.abs() * unit(&data_type)?;
        } else if !types.iter().all(DataType::is_numeric) {
            return None;
        }
        self.add_operands(left, factor, out)?;
        self.add_operands(right, sign * factor, out)
    }

    fn operand(&mut self, expr: &PhysicalExprRef, factor: f64) -> Option<Summand> {
        let role = self.scope.reads(expr).role()?;
        let factor = factor * unit(&self.type_of(expr)?)?;
        Some(Summand { role, key: self.keys.add(role, expr), factor })
    }
}

fn magnitude(expr: &PhysicalExprRef) -> Option<&PhysicalExprRef> {
    call(expr, "abs")?.first()
}

fn squared<'a>(expr: &'a PhysicalExprRef, scope: &Scope) -> Option<&'a PhysicalExprRef> {
    // The power of a decimal is cut to the scale of its base.
    let keeps_digits = !scope.data_type(expr)?.is_decimal();
    match (operands(expr, Operator::Multiply), call(expr, "power")) {
        (Some([left, right]), _) if left == right => Some(left),
        (_, Some([base, exponent])) if keeps_digits && number(exponent) == Some(2.0) => Some(base),
        _ => None,
    }
}
