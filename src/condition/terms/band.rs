//! Limits on a difference or a distance between the two sides.

use datafusion::arrow::datatypes::{DataType, IntervalUnit, TimeUnit};
use datafusion::functions::{datetime, math};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::{CastExpr, Literal, NegativeExpr};

use super::spelling::{call, inequality, number, operands, uncast};
use super::term::{Found, Term};
use crate::condition::scope::{Scope, Slots};
use crate::index::{Band, Operand, Relation, Sum, band_unit, value_type};

const MAX_SUMS: usize = 4;
const NANOSECONDS_PER_SECOND: f64 = 1e9;
/// DataFusion drops the fraction from the epoch of a duration whose nanoseconds overflow 32 bits.
/// So an epoch of fewer seconds than this is exact, and any other may have lost one.
const EXACT_EPOCHS: f64 = 2.0;

pub(super) fn recognise(expr: &PhysicalExprRef, scope: &Scope, keys: &mut Slots) -> Option<Found> {
    let written = inequality(expr)?;
    let is_narrow = [written.lesser, written.greater]
        .into_iter()
        .filter_map(number)
        .any(|width| width.abs() < EXACT_EPOCHS);
    let mut reader =
        Reader { scope, keys: keys.clone(), is_narrow, single_precision: false, truncation: 0.0 };
    let (width, (relation, sums)) = if scope.reads(written.greater).role().is_some() {
        (written.greater, reader.limited_from_above(written.lesser)?)
    } else {
        (written.lesser, (Relation::AtLeast, vec![reader.sum(written.greater, f64::INFINITY)?]))
    };
    let width = reader.operand(width, 1.0)?;
    let Reader { single_precision, truncation, .. } = reader;
    *keys = reader.keys;
    Some(Term::Band(Band { sums, relation, width, single_precision, truncation }).superset())
}

/// Collects the keys of a band, and what its arithmetic may lose.
struct Reader<'a> {
    scope: &'a Scope,
    keys: Slots,
    /// Whether the width is a constant below [`EXACT_EPOCHS`].
    is_narrow: bool,
    single_precision: bool,
    truncation: f64,
}

impl Reader<'_> {
    fn type_of(&mut self, expr: &PhysicalExprRef) -> Option<DataType> {
        let data_type = value_type(&self.scope.data_type(expr)?).clone();
        self.single_precision |= data_type == DataType::Float32;
        band_unit(&data_type).map(|_| data_type)
    }

    fn limited_from_above(&mut self, expr: &PhysicalExprRef) -> Option<(Relation, Vec<Sum>)> {
        let plain = uncast(expr, self.scope);
        let (total, is_root) = match call(plain, math::sqrt()) {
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

    /// The parts of a total. If none is negative, none exceeds it.
    fn split_total<'a>(&self, total: &'a PhysicalExprRef, parts: &mut Vec<&'a PhysicalExprRef>) {
        match operands(total, Operator::Plus) {
            Some(both) => both.into_iter().for_each(|part| self.split_total(part, parts)),
            None => parts.push(uncast(total, self.scope)),
        }
    }

    /// A sum of keys, which is exact as long as its magnitude is within `room`.
    fn sum(&mut self, mut expr: &PhysicalExprRef, room: f64) -> Option<Sum> {
        let mut scale = 1.0;
        while self.scope.reads(expr).role().is_none()
            && let Some((inner, factor, lost)) = self.conversion(expr)
        {
            self.truncation += lost * scale;
            (expr, scale) = (inner, scale * factor);
        }
        let data_type = self.type_of(expr)?;
        let (least, greatest) = integer_range(&data_type);
        let unit = band_unit(&data_type)? * scale;
        let mut operands = vec![];
        self.add_operands(expr, scale, &mut operands)?;
        Some(Sum { operands, exact_in: (least * unit).max(-room)..=(greatest * unit).min(room) })
    }

    /// For a conversion: its input, the factor between them, and what it may cut off.
    fn conversion<'a>(
        &mut self,
        expr: &'a PhysicalExprRef,
    ) -> Option<(&'a PhysicalExprRef, f64, f64)> {
        let to = self.type_of(expr)?;
        if let Some([part, duration]) = call(expr, datetime::date_part()) {
            let part = part.downcast_ref::<Literal>()?.value().try_as_str()??;
            let is_duration = matches!(self.type_of(duration)?, DataType::Duration(_));
            let is_seconds = is_duration && part.eq_ignore_ascii_case("epoch");
            let is_whole = matches!(self.type_of(duration)?, DataType::Duration(TimeUnit::Second));
            let lost = if is_whole || self.is_narrow && self.truncation == 0.0 { 0.0 } else { 1.0 };
            return is_seconds.then_some((duration, 1.0 / NANOSECONDS_PER_SECOND, lost));
        }
        let inner = expr.downcast_ref::<CastExpr>()?.expr();
        let from = self.type_of(inner)?;
        let (factor, lost) = match (&from, &to) {
            (DataType::Duration(_), DataType::Duration(_)) => (1.0, band_unit(&to)?),
            (DataType::Duration(_), DataType::Interval(IntervalUnit::MonthDayNano)) => (1.0, 0.0),
            (DataType::Duration(_), DataType::Int64) => (1.0 / band_unit(&from)?, 0.0),
            _ if !from.is_numeric() => return None,
            _ if to.is_floating() || !std::ptr::eq(uncast(expr, self.scope), expr) => (1.0, 0.0),
            _ if to.is_integer() => (1.0, 1.0),
            _ => return None,
        };
        Some((inner, factor, lost))
    }

    fn add_operands(
        &mut self,
        expr: &PhysicalExprRef,
        factor: f64,
        out: &mut Vec<Operand>,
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
            self.truncation += factor.abs() * band_unit(&data_type)?;
        } else if !types.iter().all(DataType::is_numeric) {
            return None;
        }
        self.add_operands(left, factor, out)?;
        self.add_operands(right, sign * factor, out)
    }

    fn operand(&mut self, expr: &PhysicalExprRef, factor: f64) -> Option<Operand> {
        let role = self.scope.reads(expr).role()?;
        let factor = factor * band_unit(&self.type_of(expr)?)?;
        Some(Operand { role, key: self.keys.add(role, expr), factor })
    }
}

fn magnitude(expr: &PhysicalExprRef) -> Option<&PhysicalExprRef> {
    call(expr, math::abs())?.first()
}

fn squared<'a>(expr: &'a PhysicalExprRef, scope: &Scope) -> Option<&'a PhysicalExprRef> {
    // The power of a decimal is cut to the scale of its base.
    let keeps_digits = !scope.data_type(expr)?.is_decimal();
    match (operands(expr, Operator::Multiply), call(expr, math::power())) {
        (Some([left, right]), _) if left == right => Some(left),
        (_, Some([base, exponent])) if keeps_digits && number(exponent) == Some(2.0) => Some(base),
        _ => None,
    }
}

/// The stored values that arithmetic in this type reaches before it wraps.
fn integer_range(data_type: &DataType) -> (f64, f64) {
    let bits = 8 * data_type.primitive_width().unwrap_or(8).min(8) as i32;
    if data_type.is_unsigned_integer() {
        (0.0, 2f64.powi(bits) - 1.0)
    } else if data_type.is_integer() || data_type.is_temporal() {
        (-(2f64.powi(bits - 1)), 2f64.powi(bits - 1) - 1.0)
    } else {
        (f64::NEG_INFINITY, f64::INFINITY)
    }
}
