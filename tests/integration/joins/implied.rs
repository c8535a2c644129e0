//! No rule, solved term or bound drops a matching pair, whatever the values.

use datafusion::common::JoinType;
use rand::prelude::*;

use super::property::{Case, built, seeds};

/// Each rule, and conditions that go through it.
const RULES: &[(&str, &[&str])] = &[
    (
        "negation",
        &[
            "NOT (a.f < b.f OR a.x > b.x)",
            "(a.x < b.x AND a.f > b.f) IS NULL",
            "(a.x < b.x OR a.flag) IS NOT TRUE",
            "(a.f <= b.g) = false",
        ],
    ),
    (
        "case",
        &[
            "CASE WHEN a.x < b.x THEN 1 WHEN a.f > b.f THEN 2 END = 2",
            "CASE b.w WHEN 1 THEN a.x WHEN 2 THEN a.y ELSE b.lo END < b.x",
            "a.f <= coalesce(b.f, b.g, a.g)",
            "CASE WHEN b.w = 0 THEN false ELSE a.w / b.w = b.k END",
        ],
    ),
    (
        "extremes",
        &[
            "greatest(a.f, b.f) <= least(a.g, b.g)",
            "greatest(a.lo, b.lo, 3) < a.hi",
            "least(a.f, b.f) > greatest(a.g, b.g, 0)",
            "least(a.x, b.x) < greatest(a.y, b.y)",
            "greatest(a.s, b.s) <= b.large",
        ],
    ),
    (
        "lists of values",
        &[
            "a.x IN (b.lo, b.hi, b.y, NULL)",
            "a.x NOT IN (b.lo, b.hi, b.y, 3)",
            "a.f IN (b.f, b.g, 0, -b.g)",
        ],
    ),
    (
        "alternatives",
        &[
            "a.x = b.x OR (a.k = b.k AND (a.f = b.f OR a.s = b.s))",
            "(a.k > b.k OR (a.k = b.k AND a.x >= b.lo)) AND (a.k < b.k OR (a.k = b.k AND a.x <= b.hi))",
            "(a.k, a.f) >= (b.k, b.f) AND (a.k, a.f) < (b.w, b.g)",
        ],
    ),
    (
        "escapes",
        &[
            "a.x < b.hi OR b.hi = 0 OR a.w > 6",
            "(a.f < b.g AND b.flag) OR (b.w = 1 AND a.flag)",
            "(a.x = b.x OR b.x IS NULL) AND b.k IN (a.k, 0) AND a.f BETWEEN b.f AND b.g",
            "coalesce(b.f, a.f) = a.f AND coalesce(nullif(b.t, ''), a.t) = a.t",
            "CASE WHEN b.w < 2 THEN true WHEN b.flag THEN a.coded = b.coded ELSE false END AND a.k = b.k",
        ],
    ),
    (
        "derived keys",
        &[
            "a.x & b.k = b.x & b.k",
            "a.x >> b.k = b.y >> b.k AND a.f < b.f",
            "a.i8 % (b.k + 2) = b.w",
            "left(a.s, b.k) = b.t",
        ],
    ),
    (
        "solving",
        &[
            "a.x - b.x = 1",
            "a.i32 + b.i32 = -2",
            "abs(a.i32::BIGINT - b.i32) * -3 > -10",
            "(a.x - b.x) * 4 BETWEEN 0 AND 8",
            "(a.x - b.x) / -3 = 1",
            "round((a.f - b.f) * 2) = 0",
            "abs(a.f - b.f) / 0 < 1",
            "5 - abs(a.f32 - b.f32) * 2 > 4",
            "exp(a.f - b.g) <= 1",
            "CAST(a.cents - b.mills AS INT) = 0",
            "abs(a.cents - b.mills) / 3 < 0.1",
            "coalesce(abs(a.f - b.f), 0) < 0.2",
            "abs(extract(epoch FROM a.zoned - b.zoned)) / 60 < 0.05",
            "a.ts - b.ts < INTERVAL '1 day'",
        ],
    ),
    (
        "spheres",
        &[
            "asin(sqrt(power(sin(radians(b.f - a.f) * 9 / 2), 2) + cos(radians(a.f) * 9) * cos(radians(b.f) * 9) * power(sin(radians(b.g - a.g) * 9 / 2), 2))) < 0.2",
            "acos(least(1, sin(a.f) * sin(b.f) + cos(a.f) * cos(b.f) * cos(a.g - b.g))) < 0.3",
            "acos(sin(a.f) * sin(b.f) + cos(a.f) * cos(b.f) * cos(a.g - b.g)) < b.w / 10.0",
            "0.5 - cos(b.f32 - a.f32) / 2 + cos(a.f32) * cos(b.f32) * (1 - cos(b.g - a.g)) / 2 > 0.97",
        ],
    ),
    (
        "lists",
        &[
            "array_has([b.x, b.y, b.x], a.x) OR array_has(b.list, a.x)",
            "array_has_any(string_to_array(a.s, 'b'), string_to_array(b.s, 'b'))",
            "array_has_any([a.f, a.g], [b.f, b.g]) AND a.k = b.k",
            "array_has_all([a.k, a.w, a.i8], array_remove([b.k, b.w], 0))",
            "array_position(string_to_array(a.s, 'a'), b.large) IS NOT NULL",
            "find_in_set(b.t, replace(a.s, 'b', ',')) > 0",
            "cardinality(array_intersect([a.x, a.y], [b.x, b.y])) >= 2",
        ],
    ),
    (
        "text",
        &[
            "regexp_count(a.s, b.regex) > 1",
            "regexp_match(a.s, b.regex, 'i') IS NOT NULL",
            "a.s ~ ('(?i).+' || b.t || '(b|k)*')",
            "strpos(a.s, b.t) BETWEEN 2 AND 3",
            "levenshtein(a.s, b.s) + levenshtein(a.t, b.t) <= 2",
            "100 * levenshtein(a.s, b.s) / greatest(length(a.s), length(b.s), 1) < 35",
            "levenshtein(a.s, b.s) <= 1 + 0.2 * length(a.s)",
            "levenshtein(a.s, b.s) <= CASE WHEN length(a.s) < 3 THEN 0 ELSE 2 END",
        ],
    ),
];

/// Whether an index was built, if the condition has an answer.
async fn check(seed: u64, condition: &str) -> Option<bool> {
    let mut case = Case::random(seed, condition);
    (case.join_type, case.indexed, case.batch_size) = (JoinType::Inner, true, 8192);
    case.rows = if case.broadcast_left { [280, 20] } else { [20, 280] };
    case.check().await.map(|plan| built(&plan) > 0)
}

#[tokio::test]
async fn no_rule_drops_a_pair() {
    let mut unindexed = vec![];
    for (nth, (rule, condition)) in
        RULES.iter().flat_map(|(rule, all)| all.iter().map(move |one| (rule, one))).enumerate()
    {
        let mut is_indexed = false;
        for seed in seeds(5) {
            is_indexed |=
                check((5 << 32) + 1000 * seed + nth as u64, condition).await == Some(true);
        }
        unindexed.extend((!is_indexed).then_some((rule, condition)));
    }
    assert!(unindexed.is_empty(), "{unindexed:#?}");
}

fn arithmetic(random: &mut StdRng, depth: usize, columns: &[&str]) -> String {
    const FORMS: [&str; 16] = [
        "(# + #)",
        "(# - #)",
        "(# - #)",
        "(# * #)",
        "(# / #)",
        "(- #)",
        "abs(#)",
        "greatest(#, #)",
        "least(#, #)",
        "coalesce(#, #)",
        "CASE WHEN # < # THEN # END",
        "power(#, 2)",
        "power(#, 3)",
        "round(#, 1)",
        "atan2(#, #)",
        "CAST(# AS REAL)",
    ];
    const FUNCTIONS: [&str; 13] = [
        "sin", "cos", "tan", "exp", "ln", "log10", "asin", "acos", "atan", "floor", "ceil",
        "round", "cbrt",
    ];
    let form = match random.random_range(0..5) {
        0 if depth == 0 => return ["0", "2", "-3", "0.5"].choose(random).unwrap().to_string(),
        side if depth == 0 => {
            return format!("{}.{}", ["a", "b"][side % 2], columns.choose(random).unwrap());
        }
        0 => format!("{}(#)", FUNCTIONS.choose(random).unwrap()),
        _ => FORMS.choose(random).unwrap().to_string(),
    };
    let mut pieces = form.split('#');
    let start = pieces.next().unwrap().to_string();
    pieces.fold(start, |text, piece| {
        let depth = random.random_range(0..depth);
        text + &arithmetic(random, depth, columns) + piece
    })
}

#[tokio::test]
async fn bounds_on_random_arithmetic_drop_no_pair() {
    let mut indexed = 0;
    for seed in seeds(300) {
        let random = &mut StdRng::seed_from_u64(seed);
        let columns = [
            &["f", "g"][..],
            &["f", "x"],
            &["x", "y"],
            &["i32", "i8"],
            &["f32"],
            &["cents", "mills", "w"],
        ];
        let columns = columns.choose(random).unwrap();
        let (left, right) =
            (arithmetic(random, 3, columns), arithmetic(random, (seed % 3) as usize, columns));
        let condition =
            format!("{left} {} {right}", ["<", "<=", ">", ">=", "="].choose(random).unwrap());
        if condition.contains("a.") && condition.contains("b.") {
            indexed += usize::from(check((6 << 32) + seed, &condition).await == Some(true));
        }
    }
    assert!(indexed > 80, "only {indexed} cases used an index");
}
