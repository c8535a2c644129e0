//! Random join conditions between `a` and `b`.

use super::listed::{REWRITTEN, SPELLINGS};
use super::supports;
use super::writer::{Writer, either, renamed};

const COMPARISONS: [&str; 4] = ["<", "<=", ">", ">="];
/// A test, and a term that fails on some of the pairs that do not pass it.
const GUARDED: [[&str; 2]; 6] = [
    ["a.w <> b.w", "100 / (a.w - b.w) > 20"],
    ["a.k = b.k", "10 / (a.k - b.k + 1) > a.w"],
    ["a.w * b.w > 0", "a.id / a.w < b.id / b.w"],
    ["a.k + b.w = 3", "a.id / (b.w + 1) = b.id"],
    ["a.w * b.w > 0", "(100 / a.w = 100 / b.w OR a.id = b.id)"],
    INVALID_PATTERN,
];
/// Conditions whose index has paths that the listed ones seldom reach.
pub const SELDOM: [&str; 6] = [
    "contains(a.s || 'ab' || a.large, 'ab' || b.t || 'a')",
    "contains(a.s || repeat('ab', 40), repeat('ab', b.k + 1))",
    "a.s LIKE '%' || b.s || '%'",
    "array_has_any([a.x, a.y], [b.x, b.id])",
    "coalesce(b.k, a.k) = a.k AND (b.w = 3 OR b.w = a.w)",
    "a.id & b.k = b.w",
];
/// A guard, and a test whose index refuses the patterns that the guard keeps from it.
pub const INVALID_PATTERN: [&str; 2] =
    ["a.k + b.w > 4", "a.s ~ CASE WHEN b.w > 1 THEN b.regex ELSE '(' END"];
const VOLATILE: [&str; 3] = [
    "a.w + floor(random())::BIGINT < b.w",
    "(a.k = b.k OR random() > 1)",
    "CASE WHEN random() < 2 THEN a.x END <= b.x",
];
const ONE_SIDED: [&str; 6] =
    ["a.flag", "b.w > 2", "a.x IS NULL", "b.s LIKE 'a%'", "b.x >= 0", "a.id % 3 = 1"];

/// The brute force's `AND` may evaluate both terms, so it gets a `CASE`. One that gives a
/// boolean would be simplified to an `AND` again.
pub fn guarded(guard: &str, term: &str) -> String {
    either(
        &format!("{guard} AND {term}"),
        &format!("CASE WHEN ({guard}) IS NOT FALSE THEN ({guard} AND {term})::INT ELSE 0 END > 0"),
    )
}

impl Writer {
    pub fn condition(&mut self) -> String {
        let condition = match self.below(10) {
            0..6 => self.term(),
            6..8 => format!("{} AND {}", self.term(), self.term()),
            _ => self.logic(2),
        };
        self.perhaps_keyed(&condition)
    }

    pub fn perhaps_keyed(&mut self, condition: &str) -> String {
        match self.chance(0.3) {
            true => format!("{} AND {condition}", self.equality()),
            false => condition.into(),
        }
    }

    pub fn equality(&mut self) -> String {
        let family = self.family();
        let other = self.pick(family);
        let column = self.pick(&["k", "k", "k", "t", "w", "id", "sparse", other, other]);
        let operator = self.pick(&["=", "=", "=", "=", "IS NOT DISTINCT FROM"]);
        format!("(a.{column} {operator} b.{column})")
    }

    pub fn inequality(&mut self) -> String {
        let family = self.family();
        let column = self.pick(family);
        format!("a.{column} {} b.{column}", self.pick(&COMPARISONS))
    }

    /// A condition on keys as they are stored, from which a scan can be told what to skip.
    pub fn range(&mut self) -> String {
        let family = self.family();
        let other = self.pick(family);
        let column = self.pick(&["x", "x", "id", "f", "f", other]);
        let range = match self.below(7) {
            0 => format!("a.{column} BETWEEN b.{column} AND b.{column}"),
            1 => format!("a.{column} = b.{column} AND a.y < b.y"),
            // Zero is where the order of floats and their equality differ.
            6 => "a.f BETWEEN b.w * 0.5 AND b.w * 0.5 + b.id / 8".into(),
            2 => "a.id >= b.id * 3 AND a.id < b.id * 3 + b.k".into(),
            3 => "a.lo <= b.hi AND b.lo <= a.hi".into(),
            _ => format!("a.{} BETWEEN b.lo AND b.hi", self.pick(&["x", "id"])),
        };
        renamed(&range, self.pick(&[["a", "b"], ["a", "b"], ["b", "a"]]))
    }

    fn logic(&mut self, depth: usize) -> String {
        match self.below(if depth == 0 { 3 } else { 8 }) {
            0..2 => self.term(),
            2 => self.pick(&ONE_SIDED).into(),
            3 => format!("(NOT {})", self.logic(depth - 1)),
            4..6 => format!("({} AND {})", self.logic(depth - 1), self.logic(depth - 1)),
            _ => format!("({} OR {})", self.logic(depth - 1), self.logic(depth - 1)),
        }
    }

    fn term(&mut self) -> String {
        let term = match self.below(31) {
            0..7 => self.pick(SPELLINGS).0.into(),
            7..10 => self.pick(REWRITTEN).into(),
            10..12 => self.range(),
            12 => self.inequality(),
            13 => self.equality(),
            24..26 => self.pick(&SELDOM).into(),
            27.. => self.pick(supports::CONDITIONS).into(),
            14 | 26 => {
                let [guard, term] = self.pick(&GUARDED);
                guarded(guard, term)
            }
            15 if self.chance(0.4) => self.pick(&VOLATILE).into(),
            15 => self.beyond_a_limit(),
            _ => self.drawn_comparison(),
        };
        format!("({})", renamed(&term, self.pick(&[["a", "b"], ["b", "a"]])))
    }

    fn drawn_comparison(&mut self) -> String {
        let (family, depth) = (self.family(), self.below(4));
        let operator = self.pick(&["<", "<=", ">", ">=", "="]);
        let comparison = match self.below(4) {
            0 => {
                let [a, b] = ["a", "b"].map(|table| self.expression(&[table], family, depth / 2));
                format!("{} {operator} {}", a.sql, b.sql)
            }
            kind => {
                let both = self.expression(&["a", "b"], family, depth);
                let (one, other) = (self.literal(&both), self.literal(&both));
                match kind {
                    1 => format!(
                        "{0} BETWEEN least({one}, {other}) AND greatest({one}, {other})",
                        both.sql
                    ),
                    2 => format!("{} {operator} {}", both.sql, self.column("b", family).sql),
                    _ => format!("{} {operator} {one}", both.sql),
                }
            }
        };
        self.tried(comparison).map_or_else(|| self.inequality(), |comparison| comparison.sql)
    }

    /// Each form passes one of the limits of planning, or stays just within it.
    fn beyond_a_limit(&mut self) -> String {
        let repeated = |count: usize, separator: &str, term: &dyn Fn(usize) -> String| {
            (0..count).map(term).collect::<Vec<_>>().join(separator)
        };
        let count = self.pick(&[9, 16, 17, 30]);
        match self.below(9) {
            0 => format!("{} < b.w", self.deep("a.w")),
            1 => format!("{} = 2", self.deep("a.w - b.w")),
            2 => repeated(count, " OR ", &|n| format!("a.id = b.id + {}", 2 * n)),
            3 => repeated(self.pick(&[9, 260]), " AND ", &|n| format!("a.id < b.id + {n}")),
            4 => {
                format!("a.id - b.id IN ({})", repeated(4 * count, ", ", &|n| (3 * n).to_string()))
            }
            5 => format!("a.id IN ({})", repeated(count, ", ", &|n| format!("b.id + {n}"))),
            6 => repeated(count, " AND ", &|n| format!("(a.k = b.k OR b.id % 20 = {n})")),
            7 => {
                let branches =
                    repeated(4 * count, " ", &|n| format!("WHEN a.id - b.id = {n} THEN a.w"));
                format!("CASE {branches} END < b.w")
            }
            _ => (0..17).fold("a.w < b.w".into(), |inner, n| {
                format!("(({inner} OR a.id = b.id + {n}) AND a.id <> b.id - {n})")
            }),
        }
    }
}
