//! What interval arithmetic knows about DataFusion's functions.
//!
//! A monotone function needs only a line here with its domain, since the ends of a range then map
//! to the ends of its result. The test in `soundness` covers each new entry by itself.

use datafusion::arrow::datatypes::DataType;
use datafusion::physical_expr::PhysicalExprRef;

use crate::condition::spelling::{built_in_call, call};
use crate::intervals::Function;
use crate::kernels::{integer_range, unit};

const ALL: (f64, f64) = (f64::NEG_INFINITY, f64::INFINITY);
const NOT_NEGATIVE: (f64, f64) = (0.0, f64::INFINITY);

pub(crate) fn of_one_argument(name: &str) -> Option<Function> {
    let monotone = |of, domain| Function::Monotone { of, domain };
    Some(match name {
        "sqrt" => Function::SquareRoot,
        "sin" => Function::Sine,
        "cos" => Function::Cosine,
        "tan" => Function::Tangent,
        "cbrt" => monotone(f64::cbrt, ALL),
        "exp" => monotone(f64::exp, ALL),
        "ln" => monotone(f64::ln, NOT_NEGATIVE),
        "log2" => monotone(f64::log2, NOT_NEGATIVE),
        "log10" | "log" => monotone(f64::log10, NOT_NEGATIVE),
        "asin" => monotone(f64::asin, (-1.0, 1.0)),
        "acos" => monotone(f64::acos, (-1.0, 1.0)),
        "atan" => monotone(f64::atan, ALL),
        "sinh" => monotone(f64::sinh, ALL),
        "tanh" => monotone(f64::tanh, ALL),
        "asinh" => monotone(f64::asinh, ALL),
        "atanh" => monotone(f64::atanh, (-1.0, 1.0)),
        "radians" => monotone(f64::to_radians, ALL),
        "degrees" => monotone(f64::to_degrees, ALL),
        "floor" => monotone(f64::floor, ALL),
        "ceil" => monotone(f64::ceil, ALL),
        "trunc" => monotone(f64::trunc, ALL),
        "round" => monotone(f64::round, ALL),
        "signum" => monotone(|value| if value == 0.0 { 0.0 } else { value.signum() }, ALL),
        _ => return None,
    })
}

/// The least and the greatest number that an expression can give, whatever its inputs.
pub(crate) fn domain(expr: &PhysicalExprRef, data_type: &DataType) -> (f64, f64) {
    const COUNTING: [&str; 7] = [
        "character_length",
        "strpos",
        "regexp_count",
        "regexp_instr",
        "find_in_set",
        "cardinality",
        "array_length",
    ];
    match (integer_range(data_type), unit(data_type)) {
        // This assumes texts below 256 MiB, so that a sum of a few distances cannot wrap.
        _ if call(expr, "levenshtein").is_some() => (0.0, f64::from(1 << 28)),
        _ if built_in_call(expr).is_some_and(|(name, _)| COUNTING.contains(&name)) => {
            (0.0, i32::MAX.into())
        }
        _ if *data_type == DataType::Boolean => (0.0, 1.0),
        ((least, greatest), Some(unit)) if !matches!(data_type, DataType::Interval(_)) => {
            (least * unit, greatest * unit)
        }
        _ => ALL,
    }
}
