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
    #[cfg(feature = "shapes")]
    "ST_DWithin(ST_Point(a.x, a.w), ST_Point(b.x, b.k), 2)",
    #[cfg(feature = "shapes")]
    "ST_Covers(ST_GeomFromText('POLYGON((' || b.id || ' 0,9 9,' || b.w || ' 7,' || b.id || ' 0))'), ST_Point(a.id, a.w))",
    "isIPAddressInRange(CASE a.k WHEN 0 THEN '::' ELSE '0.0.0.' END || a.w, \
     CASE b.k WHEN 0 THEN '::' ELSE '0.0.0.' END || b.w || '/' || (b.id % 4 * 15))",
    "jaro_winkler_similarity(a.s, b.large) >= 0.8",
    "1 - jaro_similarity(a.coded, b.t) < b.f",
    "damerau_levenshtein(a.s, b.s) <= 1",
    "damerau_levenshtein(a.t, b.s) < a.w",
    "ratio(a.s, b.s) >= 50",
    "token_sort_ratio(a.t || ' ' || a.s, b.s || ' ' || b.t) > 10 * b.w",
    "similarity(a.s, b.s) >= 0.25",
    "similarity(a.s || a.k, b.t || b.k) > a.g",
    "bit_count(a.x ^ b.y) <= 1",
    "bit_count(a.i8 ^ b.i8) < b.w",
    "cardinality(array_intersect([a.k, a.w, a.x], [b.k, b.w, b.y])) * 1.0 \
     / cardinality(array_union([a.k, a.w, a.x], [b.k, b.w, b.y])) >= 0.5",
    "cardinality(array_intersect(string_to_array(a.s, 'a'), string_to_array(b.s, 'b'))) > b.f",
    "cardinality(array_intersect([a.u8, a.i8], [b.u8, b.i8])) * a.cents >= b.w",
    "cosine_distance([a.f, a.g, a.w], [b.f, b.g, b.w]) < 0.1",
    "inner_product([a.f32, a.h32], [b.h32, b.f32]) >= a.x",
    "array_distance(array_repeat(a.f32, 2), [b.f, b.k]) <= b.w",
];

pub const ORDERS: &[&str] = &[
    "gap(a.x, b.x)",
    "gap(b.id, a.w)",
    #[cfg(feature = "shapes")]
    "ST_Distance(ST_Point(a.x, a.w), ST_Point(b.x, b.k))",
    "1 - jaro_winkler_similarity(a.s, b.s)",
    "damerau_levenshtein(a.s, b.t)",
    "-ratio(a.s, b.s)",
    "1 - similarity(a.s, b.s)",
    "bit_count(a.x ^ b.x)",
    "cardinality(array_intersect([a.k, a.w, a.x], [b.k, b.w, b.y])) * -1.0",
    "cosine_distance([a.k, a.w, a.f32], [b.k, b.w, b.f32])",
    "-inner_product([a.f32, a.h32], [b.h32, b.f32])",
    "array_distance(array_repeat(a.f, 2), [b.f, b.k])",
];
