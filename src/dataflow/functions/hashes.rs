//! Hashes of values.

use datafusion::arrow::datatypes::DataType;
use datafusion::functions::expr_fn::{concat, encode, md5, sha224, sha256, sha384, sha512};
use datafusion::functions_nested::expr_fn::array_to_string;
use datafusion::logical_expr::{Expr, lit};

use super::{Call, Function, MANY, convert, function};
use crate::dataflow::fault::{Checked, fail};

pub(super) const FUNCTIONS: &[Function] = &[
    function("md5", 1..=MANY, |call| Ok(md5(serialised(call, 0)?))),
    function("sha2", 2..=MANY, sha2),
];

/// The values as text, one after another, without the nulls.
fn serialised(call: &Call, from: usize) -> Checked<Expr> {
    let texts = call.values[from..].iter().map(|value| match value.data_type {
        DataType::List(_) => Ok(array_to_string(value.expr.clone(), lit(""))),
        _ => convert(value, &DataType::Utf8, None),
    });
    Ok(concat(texts.collect::<Checked<_>>()?))
}

fn sha2(call: &Call) -> Checked<Expr> {
    let hash = match call.constant_long(0)? {
        Some(224) => sha224,
        Some(0 | 256) => sha256,
        Some(384) => sha384,
        Some(512) => sha512,
        _ => return fail("sha2() takes 224, 256, 384 or 512 bits"),
    };
    Ok(encode(hash(serialised(call, 1)?), lit("hex")))
}
