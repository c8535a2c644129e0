//! Conditions and orders on the functions of supports, which the brute force only evaluates.

use std::sync::Arc;

use datafusion::prelude::SessionContext;

use super::gaps::Gaps;
use crate::JoinSupport;

pub fn all() -> impl Iterator<Item = Arc<dyn JoinSupport>> {
    crate::functions::supports().chain([Arc::new(Gaps) as _])
}

/// Adds their functions alone.
pub fn with_functions(context: SessionContext) -> SessionContext {
    let functions = all().flat_map(|support| support.functions());
    functions.for_each(|function| context.register_udf(Arc::unwrap_or_clone(function)));
    context
}

pub const CONDITIONS: &[&str] = &[
    "is_close(a.x, b.y)",
    "is_close(a.id, b.id * 2)",
    "gap(a.x, b.x) <= 2",
    "10 - 2 * gap(a.id, b.x) > 3",
    "gap(a.x, b.y) < a.w",
    "gap(a.x, b.y) / 4 + a.g <= a.f",
    "gap(a.id, b.id) <= a.cents",
    "gap(a.x, b.y) < a.w + b.w",
    "coalesce(gap(a.x, b.y), 0) < 2",
    "gap(100 / a.w, b.id) = 1 OR a.w = 0",
    "ip_in_network('10.0.' || a.k || '.' || a.x, '10.0.' || b.k || '.' || b.y || '/' || (24 + b.w))",
    "ip_in_network('a::' || a.k || ':' || a.id, 'A::' || b.k || ':' || b.x || '/' || (128 - b.w * 3))",
    "isIPAddressInRange(CASE a.k WHEN 0 THEN '::' ELSE '0.0.0.' END || a.w, \
     CASE b.k WHEN 0 THEN '::' ELSE '0.0.0.' END || b.w || '/' || (b.id % 4 * 15))",
];

pub const ORDERS: &[&str] = &["gap(a.x, b.x)", "gap(b.id, a.w)"];
