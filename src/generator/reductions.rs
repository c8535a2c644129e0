//! Random queries that reduce each row's matches: aggregates, top k, as-of joins and subqueries.
//!
//! Where SQL lets any of several rows be chosen, the query gives only what those rows have in common.

use std::sync::LazyLock;

use datafusion::logical_expr::type_coercion::binary::comparison_coercion;

use super::expressions::Expression;
use super::queries::SIZES;
use super::supports;
use super::writer::{DATAFUSION, Writer, either};

/// Orders that have an index of their own.
const ORDERS: [&str; 15] = [
    "b.x",
    "abs(a.i32::BIGINT - b.i32)",
    "abs(a.id * 3 - b.id * 7)",
    "abs(a.f - b.f)",
    "abs(a.cents - b.cents)",
    "(a.x - b.x) * (a.x - b.x) + (a.y - b.y) * (a.y - b.y)",
    "sqrt(power(a.f - b.f, 2) + power(a.g - b.g, 2))",
    "round(power(a.id - b.id, 2) + power(a.w - b.w, 2))",
    "acos(sin(a.f) * sin(b.f) + cos(a.f) * cos(b.f) * cos(a.g - b.g))",
    "greatest(b.lo - a.hi, a.lo - b.hi, 0)",
    "greatest(b.id * 5 - (a.id + a.id % 4), a.id - (b.id * 5 + b.id % 9), 0)",
    "greatest(a.id * 3 - (b.id + b.id % 7), b.id - a.id * 4)",
    "levenshtein(a.s, b.s)",
    "(a.k = b.k)",
    "(a.id % 50 = b.id)",
];

/// The registered aggregates of numbers whose result does not depend on the order of their input.
static STATISTICS: LazyLock<Vec<String>> = LazyLock::new(|| {
    let depends_on_order = |name: &&str| {
        ["approx", "_agg", "_value", "grouping"].iter().any(|part| name.contains(part))
    };
    let names = DATAFUSION.aggregate_functions().values().map(|function| function.name());
    let mut names: Vec<String> =
        names.filter(|name| !depends_on_order(name)).map(String::from).collect();
    names.sort();
    names.dedup();
    names
});

impl Writer {
    /// Reductions have indexes for plain conditions, and must work under all others.
    fn reduced_condition(&mut self) -> String {
        let condition = match self.below(8) {
            0..2 => self.inequality(),
            2..4 => self.range(),
            4 => "a.id <> b.id".into(),
            _ => return self.condition(),
        };
        self.perhaps_keyed(&condition)
    }

    fn drawn(&mut self, tables: &[&str]) -> Expression {
        let (family, depth) = (self.family(), self.pick(&[0, 0, 1, 2]));
        let drawn = self.expression(tables, family, depth);
        if drawn.data_type().is_nested() { self.column(tables[0], &["x"]) } else { drawn }
    }

    /// `partner` is a test that each aggregate must add to its `FILTER`.
    fn aggregate(&mut self, partner: &str) -> String {
        let tables = self.pick(&[&["a"][..], &["b"], &["b"], &["a", "b"]]);
        let (family, depth) = (self.numeric_family(), self.pick(&[0, 0, 1]));
        let (number, any) = (self.expression(tables, family, depth), self.drawn(tables));
        let mut filter =
            self.pick(&["", "", "", "", "b.flag", "a.w > 2", "b.w < 5 AND a.flag", "a.w < b.w"]);
        // Floats add up alike in any order while they are small and whole.
        let tame = format!("least(greatest(TRY_CAST({} AS BIGINT), -999), 999)", number.sql);
        let extreme = self.pick(&["min", "max"]);
        let call = match self.below(12) {
            0..2 => "count(*)".into(),
            2 => format!("count({})", any.sql),
            3..5 if !number.data_type().is_floating() => format!("sum({})", number.sql),
            3..6 => format!("{}({tame})", self.pick(&["sum", "avg"])),
            6 => {
                let table = self.pick(&["a", "b"]);
                filter = if table == "a" { "a.w <> 0" } else { "b.w <> 0" };
                format!(
                    "sum(100 / {})",
                    either(&format!("{table}.w"), &format!("nullif({table}.w, 0)"))
                )
            }
            7 => {
                let name = &STATISTICS[self.below(STATISTICS.len())];
                let call = match name.as_str() {
                    _ if name.starts_with("bool") => format!("{name}({tame} > 0)::INT"),
                    _ if ["corr", "covar", "regr"].iter().any(|pair| name.starts_with(pair)) => {
                        format!("{name}({tame}, b.id)")
                    }
                    _ => format!("{name}({tame})"),
                };
                // The factor keeps results away from the ties of rounding.
                let rounded = format!("round({call} * 0.7390851332::DOUBLE, 4) + 0");
                return if partner.is_empty() { rounded } else { self.aggregate(partner) };
            }
            // DataFusion's extremes depend on where in their input a NaN or a zero comes.
            8 if partner.is_empty() => {
                let float = format!("{}.{}", tables[0], self.pick(&["f", "g"]));
                format!("{extreme}(nanvl({float}, 1) {} + 0)", self.pick(&["", "- 1e308 - 1e308"]))
            }
            9 => format!("first_value({0} ORDER BY {0})", any.without_negative_zero()),
            _ if any.data_type().is_floating() => format!("{extreme}({tame})"),
            _ => format!("{extreme}({})", any.sql),
        };
        match (filter, partner) {
            ("", "") => call,
            (_, "") => format!("{call} FILTER (WHERE {filter})"),
            ("", _) => format!("{call} {}", either("", &format!("FILTER (WHERE {partner})"))),
            _ => {
                format!("{call} FILTER (WHERE {} {filter})", either("", &format!("{partner} AND")))
            }
        }
    }

    pub fn grouped(&mut self) -> String {
        let (sizes, condition) = (self.pick(&SIZES), self.reduced_condition());
        let (hint, from) = self.join(sizes, &condition);
        let table = self.pick(&["a", "a", "b"]);
        let groups = match self.below(12) {
            0..4 => vec![],
            4..6 => vec![format!("{table}.id")],
            6 => vec![format!("{table}.id"), format!("{table}.f")],
            7 => vec![format!("{table}.id"), self.drawn(&[table]).sql],
            8 => vec![self.deep(&format!("{table}.w"))],
            9 => vec!["a.k".into(), "b.w".into()],
            _ => vec![self.drawn(&[table]).sql],
        };
        let aggregates: Vec<String> = (0..=self.below(3)).map(|_| self.aggregate("")).collect();
        let outputs = groups.iter().chain(&aggregates).enumerate();
        let outputs: Vec<String> =
            outputs.map(|(at, output)| format!("{output} AS c{at}")).collect();
        let grouping = ["", "GROUP BY 1", "GROUP BY 1, 2"][groups.len()];
        format!("SELECT {hint} {} FROM {from} {grouping}", outputs.join(", "))
    }

    /// Conditions under which an index can merge each row's matches.
    fn merged_condition(&mut self) -> String {
        let mut comparisons = [(); 3].map(|()| self.inequality());
        comparisons[0] = self.pick(&["a.w < b.w", "a.k > b.k", &comparisons[0]]).into();
        let [first, second, third] = &comparisons;
        let tie = |test: &str| {
            format!("{0} = {1}", test.split(' ').next().unwrap(), test.rsplit(' ').next().unwrap())
        };
        let ties = tie(first);
        let condition = match self.below(12) {
            0..2 => second.clone(),
            2..5 => self.range(),
            5..8 => format!("{second} AND {third}"),
            8 => format!("({first} OR {ties} AND {second})"),
            9 => format!("CASE WHEN {ties} THEN {second} ELSE {first} END"),
            10 => format!("({first} OR {ties} AND ({second} OR {} AND {third}))", tie(second)),
            _ => format!(
                "{first} AND NOT ({} AND {third})",
                self.pick(&[&ties, "a.id = b.id", "true"])
            ),
        };
        self.perhaps_keyed(&condition)
    }

    /// Aggregates that an index can all merge, which one of another kind would rule out.
    pub fn merged(&mut self) -> String {
        let (condition, kind) = (self.merged_condition(), self.pick(&["", "LEFT"]));
        let sizes = self.pick(&[[30, 30], [120, 60], [60, 120], [20, 300], [300, 20], [400, 120]]);
        let [a, b] = sizes.map(|rows| self.relation(rows));
        let aggregates = [(); 2].map(|()| {
            let (table, extreme) = (self.pick(&["a", "b"]), self.pick(&["min", "max"]));
            let filter =
                self.pick(&["", "", "FILTER (WHERE b.flag)", "FILTER (WHERE a.flag AND b.w < 5)"]);
            match self.below(12) {
                0 => format!("count({}) {filter}", self.drawn(&[table]).sql),
                1 => format!("avg({table}.{}) {filter}", self.pick(&["w", "id", "mills", "d32"])),
                2 => {
                    let divisor = either(&format!("{table}.w"), &format!("nullif({table}.w, 0)"));
                    format!("sum(100 / {divisor}) FILTER (WHERE {table}.w <> 0)")
                }
                3 => format!(
                    "{extreme}({table}.id {}) {filter}",
                    self.pick(&["", "* 0.5::DOUBLE", "- 1e308 - 1e308", "+ 1e308 + 1e308"])
                ),
                4..6 => {
                    let column = self.pick(&["x", "s", "cents", "flag", "day64", "gap", "blob"]);
                    format!("{extreme}({table}.{column}) {filter}")
                }
                // Quarters add up alike in any order.
                6 => format!("{}({table}.w * 0.25::DOUBLE) {filter}", self.pick(&["sum", "avg"])),
                7 => format!("{}({table}.flag) {filter}", self.pick(&["bool_and", "bool_or"])),
                8 => format!(
                    "round({}({table}.w) {filter} * 0.7390851332::DOUBLE, 4) + 0",
                    self.pick(&["var_samp", "var_pop", "stddev", "stddev_pop"])
                ),
                _ => {
                    let column =
                        self.pick(&["x", "u64", "cents", "i8", "d32", "span", "gap", "months"]);
                    format!("sum({table}.{column}) {filter}")
                }
            }
        });
        let groups =
            ["", "a.id", "a.id", "a.k", "a.id, a.f", "a.id, b.k", "a.k, b.f, b.flag", "b.t"];
        let ([first, second], group) = (aggregates, self.pick(&groups));
        let from =
            format!("{first} AS p, {second} AS q FROM {a} a {kind} JOIN {b} b ON {condition}");
        match group {
            "" => format!("SELECT {from}"),
            _ => format!("SELECT {group}, {from} GROUP BY {group}"),
        }
    }

    /// Reductions whose paths need a condition, an order and sizes that seldom come together.
    pub fn seldom_reduced(&mut self) -> String {
        self.is_plain = true;
        if self.chance(0.25) {
            // The first probe rows have no matches, which misleads a choice by sampling.
            let [a, b] = [400, 120].map(|rows| self.table(rows).0);
            return format!(
                "SELECT a.id, count(*), max(b.s) FROM (SELECT * FROM {a} ORDER BY id LIMIT 400) a \
                 JOIN {b} b ON a.id > b.id + 60 GROUP BY a.id"
            );
        }
        let (condition, key) = self.pick(&[
            ("b.id < a.id * 3 AND b.w <= a.w + 5", "b.k"),
            ("b.id < a.id * 5 AND b.w >= a.w - 3", "b.t DESC"),
            ("true", "abs(a.w - b.w)"),
            ("b.w <= a.w", "b.w DESC"),
            ("true", "(a.id * b.id) % 7"),
            ("a.w <> b.w", "(a.id + b.id) % 5"),
            ("(b.x IS NULL OR b.x <= a.x)", "b.x"),
            ("(b.x > a.x) IS NOT TRUE", "b.x DESC NULLS LAST"),
        ]);
        let [a, b] = [60, 200].map(|rows| self.table(rows).0);
        format!(
            "SELECT a.id, b.id FROM {a} a JOIN {b} b ON {condition} \
             QUALIFY {}() OVER (PARTITION BY a.id ORDER BY {key}, b.id) <= {}",
            self.pick(&["row_number", "row_number", "rank"]),
            self.pick(&[1, 2, 9])
        )
    }

    /// `a` with the number of each row, and `b` with a mark that NULL padding lacks.
    fn sides_of_a_subquery(&mut self) -> [String; 2] {
        let [a, b] = self.pick(&SIZES).map(|rows| self.relation(rows));
        [
            either(&a, &format!("(SELECT *, row_number() OVER () AS nth FROM {a})")),
            either(&b, &format!("(SELECT *, true AS is_partner FROM {b})")),
        ]
    }

    pub fn top_k(&mut self) -> String {
        let mut condition = if self.chance(if self.is_plain { 0.8 } else { 0.2 }) {
            self.perhaps_keyed("true")
        } else {
            self.reduced_condition()
        };
        // The closest value and the closest interval have tables of their own.
        let is_closest = self.is_plain && self.chance(0.3);
        let key = match self.below(if self.is_plain { 4 } else { 8 }) {
            _ if is_closest => {
                condition = "true".into();
                self.pick(&[ORDERS[2], ORDERS[10], ORDERS[11]]).into()
            }
            0..3 if self.chance(0.2) => self.pick(supports::ORDERS).into(),
            0..3 => self.pick(&ORDERS).into(),
            3 => {
                condition = self.inequality();
                let key = condition.rsplit(' ').next().unwrap().to_string();
                let further = self.pick(&["", "", " AND (a.id + b.id) % 7 = 0", " AND a.t <> b.t"]);
                condition = self.perhaps_keyed(&format!("{condition}{further}"));
                key
            }
            4 => {
                condition = if self.chance(0.6) { self.merged_condition() } else { condition };
                if self.chance(0.5) { "b.k".into() } else { self.drawn(&["b"]).sql }
            }
            6 => "b.k".into(),
            5 if self.chance(0.3) => self.deep("a.w - b.w"),
            _ => self.drawn(&["a", "b"]).sql,
        };
        let key = self.tried(format!("({key})")).unwrap_or_else(|| self.column("b", &["id"]));
        let is_nearest = is_closest || self.is_plain && self.chance(0.5);
        let direction = self.pick(&["", "", "", "", "DESC", "DESC NULLS LAST", "NULLS FIRST"]);
        let direction = if is_nearest { "" } else { direction };
        let (tie_break, value) = match self.chance(if is_nearest { 0.1 } else { 0.35 }) {
            true => {
                let further = self.pick(&["b.id", "b.id DESC", "b.k DESC, b.id", "b.t, b.f, b.id"]);
                (format!(", {further}"), "b.id".to_string())
            }
            false => (String::new(), key.without_negative_zero()),
        };
        let order = format!("{} {direction}{tie_break}", key.sql);
        let (count, kind) = (self.pick(&[1, 1, 1, 1, 2, 3, 20, 500]), self.pick(&["", "LEFT"]));
        let count = if is_nearest { 1 } else { count };
        let [a, b] = self.sides_of_a_subquery();
        let ranked = |kind: &str, count: usize| {
            format!(
                "SELECT a.id, CASE WHEN b.is_partner THEN {value} END FROM {a} a {kind} JOIN {b} b ON {condition} \
                 QUALIFY row_number() OVER (PARTITION BY a.nth ORDER BY {order}) <= {count}"
            )
        };
        let first = |count: usize| {
            format!(
                "(SELECT {value} AS v FROM {b} b WHERE {condition} ORDER BY {order} LIMIT {count})"
            )
        };
        let (hint, from) =
            (self.hint(&["a", "b"]), format!("{a} a {kind} JOIN {b} b ON {condition}"));
        let partition = self.pick(&["a.id", "a.id", "a.id / 2", "a.t"]);
        match self.below(8) {
            0..2 => either(
                &format!(
                    "SELECT a.id, c.v FROM {a} a {kind} JOIN LATERAL {} c ON true",
                    first(count)
                ),
                &ranked(kind, count),
            ),
            2 => either(&format!("SELECT a.id, {} FROM {a} a", first(1)), &ranked("LEFT", 1)),
            3 => format!(
                "SELECT {hint} DISTINCT ON ({partition}) {partition} AS p, {value} AS v FROM {from} ORDER BY {partition}, {order}"
            ),
            4 => format!(
                "SELECT {hint} a.id, b.id FROM {from} QUALIFY {}() OVER (PARTITION BY a.id ORDER BY {order}) <= {count}",
                self.pick(&["rank", "dense_rank"])
            ),
            _ => format!(
                "SELECT {hint} {partition} AS p, {value} AS v, {}() OVER (PARTITION BY {partition} ORDER BY {order}) AS r \
                 FROM {from} QUALIFY r <= {count}",
                self.pick(&["row_number", "row_number", "rank", "dense_rank"])
            ),
        }
    }

    pub fn as_of(&mut self) -> String {
        let family = self.family();
        let families = if self.chance(0.15) { [&["i8"][..], &["digits"]] } else { [family; 2] };
        let (own, mut other) = (self.column("a", families[0]), self.column("b", families[1]));
        // Arrow's cast of a dictionary to a view makes a NULL value empty, and either may win that tie.
        if other.sql == "b.coded" {
            other.sql = "arrow_cast(b.coded, 'Utf8')".into();
        }
        let common = comparison_coercion(own.data_type(), other.data_type());
        let key =
            common.and_then(|common| self.tried(format!("arrow_cast({}, '{common}')", other.sql)));
        let Some(key) = key.filter(|key| !key.data_type().is_nested()) else { return self.as_of() };
        let (operator, direction) =
            self.pick(&[(">=", "DESC"), (">", "DESC"), ("<=", ""), ("<", "")]);
        let comparison = format!("{} {operator} {}", own.sql, other.sql);
        let on = self.pick(&["true", "true", "true", "a.k = b.k", "a.id - b.id < 9"]);
        let ([a, b], value) = (self.sides_of_a_subquery(), key.without_negative_zero());
        either(
            &format!(
                "SELECT a.id, {value} FROM {a} a ASOF JOIN {b} b MATCH_CONDITION ({comparison}) ON {on}"
            ),
            &format!(
                "SELECT a.id, {value} FROM {a} a LEFT JOIN {b} b ON {on} AND {comparison} \
                 QUALIFY row_number() OVER (PARTITION BY a.nth ORDER BY {} {direction}) = 1",
                key.sql
            ),
        )
    }

    pub fn subquery(&mut self) -> String {
        let ([a, mut b], mut condition) = (self.sides_of_a_subquery(), self.reduced_condition());
        let mut value = self.aggregate("b.is_partner");
        if self.chance(0.1) {
            // Each row has so many partners that one of them is sure to give 1.
            (b, condition) = (self.table(120).0, "b.id > coalesce(a.k, 0)".into());
            value = "max(round(random())::INT)".into();
        } else if self.chance(0.3) {
            let not = self.pick(&["", "NOT"]);
            return either(
                &format!(
                    "SELECT a.id FROM {a} a WHERE a.k = 1 OR {not} EXISTS (SELECT 1 FROM {b} b WHERE {condition})"
                ),
                &format!(
                    "SELECT a.id FROM {a} a LEFT JOIN {b} b ON {condition} GROUP BY a.nth, a.id, a.k \
                     HAVING a.k = 1 OR {not} count(b.is_partner) > 0"
                ),
            );
        }
        either(
            &format!("SELECT a.id, (SELECT {value} FROM {b} b WHERE {condition}) FROM {a} a"),
            &format!(
                "SELECT a.id, {value} FROM {a} a LEFT JOIN {b} b ON {condition} GROUP BY a.nth, a.id"
            ),
        )
    }
}
