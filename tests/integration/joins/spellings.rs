//! Which index each way of writing a condition gets, with either side broadcast.

use rand::prelude::*;

use crate::data::random_table;
use crate::support::{plan, register, session, shown};

/// A condition on the tables of [`random_table`], and the index that `EXPLAIN` must show.
pub const SPELLINGS: &[(&str, &str)] = &[
    // One inequality, on every kind of key.
    ("a.x < b.y", "sorted"),
    ("b.x <= a.y", "sorted"),
    ("a.x + 1 > b.y * 2", "sorted"),
    ("NOT (a.x < b.y)", "sorted"),
    ("a.i32 >= b.x", "sorted"),
    ("a.i8 < b.i8", "sorted"),
    ("a.u64 <= b.u64", "sorted"),
    ("a.f < b.g", "sorted"),
    ("a.f >= b.f", "sorted"),
    ("a.f32 <= b.f32", "sorted"),
    ("a.cents < b.mills", "sorted"),
    ("a.wide <= b.wide", "sorted"),
    ("a.huge > b.huge", "sorted"),
    ("a.day < b.day", "sorted"),
    ("a.clock >= b.clock", "sorted"),
    ("a.ts <= b.zoned", "sorted"),
    ("a.ts > b.ts - INTERVAL '3 seconds'", "sorted"),
    ("a.span < b.span", "sorted"),
    ("a.flag < b.flag", "sorted"),
    ("a.s < b.s", "sorted"),
    ("lower(a.s) >= b.t", "sorted"),
    ("a.large <= b.large", "sorted"),
    ("a.bytes > b.bytes", "sorted"),
    ("a.coded <= b.s", "sorted"),
    ("a.coded_number < b.coded_number", "sorted"),
    ("(a.x < b.y) IS TRUE", "sorted"),
    ("(a.f < b.g) IS FALSE", "sorted"),
    ("a.x <> b.x", "sorted"),
    ("a.f <> b.f", "sorted"),
    // Ranges: an interval index on the side with two keys, a sorted one on the side with the point.
    ("a.x BETWEEN b.lo AND b.hi", "sorted/interval"),
    ("b.x >= a.lo AND a.hi > b.x", "interval/sorted"),
    ("a.f > b.f AND a.f <= b.g", "sorted/interval"),
    ("a.s BETWEEN b.s AND b.large", "sorted/interval"),
    ("a.lo < b.hi AND b.lo < a.hi", "interval"),
    ("b.hi >= a.lo AND a.hi >= b.lo AND (a.id + b.id) % 3 <> 0", "interval"),
    ("a.x < b.x AND a.y > b.y", "interval"),
    // Under equality keys.
    ("a.k = b.k AND a.x < b.y", "sorted"),
    ("a.k = b.k AND a.lo < b.hi AND b.lo < a.hi", "interval"),
    ("a.t = b.t AND a.k = b.k AND a.x BETWEEN b.lo AND b.hi", "sorted/interval"),
    ("(a.k IS NOT DISTINCT FROM b.k) AND a.f <= b.f", "sorted"),
    ("a.coded = b.coded AND a.x <> b.x", "sorted"),
    ("a.k = b.k AND abs(a.f - b.f) < 0.5", "band"),
    ("a.k = b.k AND a.x < b.x AND a.y < b.y AND a.f > b.f", "box"),
    ("a.k = b.k AND contains(a.s, b.t)", "text"),
    ("a.k = b.k AND levenshtein(a.s, b.s) <= 2", "edit_distance"),
    ("a.k = b.k AND (a.x = b.x OR a.y = b.y)", "union(hash|hash)"),
    // Open ends.
    ("a.x <= b.hi OR b.hi IS NULL", "sorted"),
    ("a.x IS NULL OR a.x < b.hi OR b.hi IS NULL", "sorted"),
    ("a.x >= b.lo AND (a.x <= b.hi OR b.hi IS NULL)", "interval"),
    ("a.x <= coalesce(b.hi, 20)", "sorted"),
    ("a.x <= coalesce(b.hi, a.x)", "sorted"),
    ("coalesce(a.x <= b.hi, true)", "sorted"),
    // Bands.
    ("abs(a.x - b.x) <= 3", "band"),
    ("3 > abs(b.x - a.y)", "band"),
    ("abs(a.i32 - b.i32) < 4", "band"),
    ("abs(a.x - b.x) <= b.w", "band"),
    ("a.x - b.x BETWEEN -2 AND 5", "band"),
    ("a.u64 - b.u64 < 5", "band"),
    ("a.i8 + b.i8 > 10", "band"),
    ("a.x + b.x < a.w", "band"),
    ("a.x <= b.x + a.w", "band"),
    ("a.x - b.x + 2 >= b.w", "band"),
    ("abs(a.f - b.g) <= 0.3", "band"),
    ("a.f - b.f < a.g", "band"),
    ("abs(a.f32 - b.f32) <= 0.2", "band"),
    ("abs(a.x - b.f) < 1.5", "band"),
    ("abs(a.cents - b.mills) <= 0.2", "band"),
    ("abs(a.day - b.day) <= 2", "band"),
    ("a.ts - b.ts BETWEEN INTERVAL '-2 seconds' AND INTERVAL '3 seconds'", "band"),
    ("a.ts - b.ts < b.span", "band"),
    ("abs(extract(epoch FROM a.ts - b.ts)) <= 2", "band"),
    // Boxes and distances.
    ("a.x < b.x AND a.y < b.y", "box"),
    ("a.x BETWEEN b.lo AND b.hi AND a.f BETWEEN b.f AND b.g", "box"),
    ("a.lo <= b.hi AND b.lo <= a.hi AND a.f <= b.g AND b.f <= a.g", "box"),
    ("(a.f - b.f) * (a.f - b.f) + (a.g - b.g) * (a.g - b.g) < 0.5", "box"),
    ("(a.x - b.x) * (a.x - b.x) + (a.y - b.y) * (a.y - b.y) <= 25", "box"),
    ("(a.i32 - b.i32) * (a.i32 - b.i32) + (a.x - b.x) * (a.x - b.x) <= 25", "box"),
    ("power(a.f - b.f, 2) + power(a.g - b.g, 2) <= b.w", "box"),
    ("sqrt(power(a.x - b.x, 2) + power(a.y - b.y, 2)) < 5", "box"),
    ("abs(a.f - b.f) + abs(a.g - b.g) <= 1", "box"),
    // Alternatives.
    ("a.x = b.x OR a.s = b.s", "union(hash|hash)"),
    ("a.f = b.f OR a.wide = b.wide OR a.list = b.list", "union(hash|hash|hash)"),
    ("a.x IN (b.lo, b.hi)", "union(hash|hash)"),
    ("a.f IN (b.f, b.g, b.f + 1, -b.g)", "union(hash|hash|hash|hash)"),
    ("a.x NOT BETWEEN b.lo AND b.hi", "union(sorted|sorted)"),
    ("a.x IS DISTINCT FROM b.x", "union(sorted|filter|filter)"),
    ("(a.x < b.x) IS NULL", "union(filter|filter)"),
    ("a.w = 3 OR a.x = b.x", "rules/union(filter|hash)"),
    ("(a.k = b.k AND a.x < b.x) OR starts_with(a.s, b.t)", "union(sorted|text)"),
    // Text.
    ("a.s LIKE '%' || b.t || '%'", "text"),
    ("a.s LIKE concat(b.t, '%')", "text"),
    ("a.s ILIKE '%' || b.t", "text"),
    ("a.s LIKE b.pattern", "text"),
    ("b.s ILIKE a.pattern", "text"),
    ("a.coded LIKE b.pattern", "text"),
    ("contains(a.s, b.t)", "text"),
    ("contains(a.s || 'ab' || a.large, 'ab' || b.t || 'a')", "text"),
    ("starts_with(a.s, b.t)", "text"),
    ("ends_with(b.large, a.t)", "text"),
    ("strpos(a.s, b.t) > 0", "text"),
    ("position(b.t IN a.s) <> 0", "text"),
    ("strpos(a.s, b.t) = 1", "text"),
    ("left(a.s, length(b.t)) = b.t", "text"),
    ("right(a.s, length(b.t)) = b.t", "text"),
    ("substr(a.s, 1, length(b.t)) = b.t", "text"),
    ("a.s ~ b.regex", "text"),
    ("a.s ~* b.regex", "text"),
    ("regexp_like(a.s, b.regex)", "text"),
    // Edit distance.
    ("levenshtein(a.s, b.s) <= 1", "edit_distance"),
    ("3 > levenshtein(b.large, a.s)", "edit_distance"),
    ("levenshtein(a.s, b.t) = 2", "edit_distance"),
    ("levenshtein(a.s, b.s) <= 0.34 * greatest(length(a.s), length(b.s))", "edit_distance"),
    (
        "1 - levenshtein(a.s, b.s) / greatest(length(a.s), length(b.s))::DOUBLE >= 0.6",
        "edit_distance",
    ),
    // Rewritten or solved.
    ("greatest(a.lo, b.lo) < least(a.hi, b.hi)", "interval"),
    ("(a.k, a.x) <= (b.k, b.y)", "sorted"),
    ("a.x - b.x = 1", "band"),
    ("abs(a.f - b.f) * 10 < 3", "band"),
    ("regexp_count(a.s, b.regex) > 0", "text"),
    ("levenshtein(a.s, b.s) + levenshtein(a.t, b.t) < 2", "edit_distance"),
    // Other arithmetic.
    ("abs(a.f - b.f) / b.g < 0.1", "bounds"),
    ("a.k = b.k AND abs(a.f - b.f) < a.w + b.w", "bounds"),
    ("acos(sin(a.f) * sin(b.f) + cos(a.f) * cos(b.f) * cos(a.g - b.g)) < 0.2", "bounds"),
    ("a.x % (b.w + 2) = a.y / (b.w + 2)", "bounds"),
    ("a.i32 / (b.w + 5)::INT > a.i32 % (2 * b.w + 1)::INT", "bounds"),
    ("a.f * b.f >= a.g / b.g", "bounds"),
    ("a.x * b.f = b.g", "bounds"),
    ("CASE WHEN b.w > 0 THEN a.w / b.w > 2 ELSE a.flag END", "union(bounds|filter)"),
    ("CASE WHEN b.w > 0 THEN a.w / b.w ELSE a.x END > b.y", "union(bounds|sorted)"),
    ("a.x < b.x OR a.x * b.y = 6", "union(sorted|bounds)"),
    // Wildcards, masks and lists.
    ("coalesce(b.k, a.k) = a.k AND a.x BETWEEN b.lo AND b.hi", "rules"),
    ("a.x & b.k = b.w", "none/rules"),
    ("array_has(b.list, a.x)", "list"),
    ("a.k = b.k AND array_has_all([a.x, a.y], b.list)", "list"),
    ("a.s || b.t = b.s", "none/rules"),
    // Nothing to index.
    ("(a.x * b.y + b.x) % 7 = 3", "none"),
    ("(a.i32 * b.i32 - a.i32) % 5 < -1", "none"),
    ("a.s NOT LIKE b.pattern", "none"),
];

#[tokio::test]
async fn every_spelling_gets_its_index() {
    let ctx = session();
    for name in ["a", "b"] {
        register(&ctx, name, &random_table(&mut StdRng::seed_from_u64(1), 20, 20), 20, 1);
    }
    let mut wrong = vec![];
    for (condition, indexes) in SPELLINGS {
        let (of_left, of_right) = indexes.split_once('/').unwrap_or((indexes, indexes));
        for (side, expected) in [("a", of_left), ("b", of_right)] {
            let sql =
                format!("SELECT /*+ BROADCAST({side}) */ a.id, b.id FROM a JOIN b ON {condition}");
            let plan = plan(&ctx, &sql).await;
            if shown(&plan, "index").as_deref() != Some(expected) {
                wrong.push(format!(
                    "{sql}: {:?}, {:?}",
                    shown(&plan, "index"),
                    shown(&plan, "filter")
                ));
            }
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}
