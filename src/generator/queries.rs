//! Random whole queries: joins under and over other operators, with every hint.
//!
//! Every relation has the same columns, so names clash wherever they can. `{columns}` stands for
//! those that the query reads, and `{columns of a b}` takes each from one of two tables.

use super::conditions::{INVALID_PATTERN, SELDOM, guarded};
use super::tables::Table;
use super::writer::{Writer, renamed};

const HINTS: [&str; 8] = [
    "BROADCAST",
    "BROADCAST",
    "BROADCAST",
    "RANGE_JOIN",
    "MERGE",
    "SHUFFLE_HASH",
    "SHUFFLE_REPLICATE_NL",
    "NO_BROADCAST",
];
const JOINS: [&str; 7] = ["", "", "", "LEFT", "LEFT", "RIGHT", "FULL"];
pub const SIZES: [[usize; 2]; 12] = [
    [0, 9],
    [9, 0],
    [1, 60],
    [3, 300],
    [300, 3],
    [30, 30],
    [30, 300],
    [30, 300],
    [300, 30],
    [120, 120],
    [60, 120],
    [12, 600],
];
impl Writer {
    pub fn query(&mut self) -> String {
        match self.below(30) {
            0..5 => self.pairs(),
            5..8 => self.three_tables(),
            8..10 => self.through_a_hash_join(),
            10..13 => self.grouped(),
            13..15 | 24..26 => self.merged(),
            15..20 => self.top_k(),
            20..22 => self.as_of(),
            26..29 => self.seldom_reduced(),
            29 => self.seldom_built(),
            _ => self.subquery(),
        }
    }

    pub fn table(&mut self, rows: usize) -> (String, &'static str) {
        let (name, sorted_by) =
            (format!("t{}", self.tables.len()), self.pick(&["id", "x", "x", "k"]));
        self.tables.push(Table { name: name.clone(), rows, sorted_by });
        (name, sorted_by)
    }

    /// A table or a subquery of up to about so many rows.
    pub fn relation(&mut self, rows: usize) -> String {
        match self.below(if rows < 9 || self.is_plain { 14 } else { 24 }) {
            0..13 => self.table(rows).0,
            13..16 => {
                let (table, sorted_by) = self.table(2 * rows);
                format!("(SELECT * FROM {table} ORDER BY {sorted_by}, id LIMIT {rows})")
            }
            16 => format!("(SELECT * FROM {} WHERE id % 4 <> 1)", self.relation(rows)),
            17 => format!("(SELECT DISTINCT * FROM {})", self.relation(rows)),
            18 => {
                let [one, other] = [(); 2].map(|()| self.relation(rows / 2));
                format!("(SELECT * FROM {one} UNION ALL SELECT * FROM {other})")
            }
            19 => format!(
                "(SELECT {{columns}} FROM {} QUALIFY rank() OVER (PARTITION BY k ORDER BY id) < 40)",
                self.relation(rows)
            ),
            20 => format!("(SELECT * FROM {} ORDER BY {{columns}} LIMIT 25)", self.relation(rows)),
            _ => {
                let condition = if self.chance(0.3) { self.equality() } else { self.condition() };
                let (hint, from) = self.join([rows / 4, 6], &condition);
                format!("(SELECT {hint} {{columns of a b}} FROM {from})")
            }
        }
    }

    pub fn hint(&mut self, tables: &[&str]) -> String {
        match self.pick(&HINTS) {
            _ if self.is_plain || self.chance(0.2) => String::new(),
            "RANGE_JOIN" => format!("/*+ RANGE_JOIN({}, 10) */", self.pick(tables)),
            hint => format!("/*+ {hint}({}) */", self.pick(tables)),
        }
    }

    /// A hint, and the `FROM` clause.
    pub fn join(&mut self, sizes: [usize; 2], condition: &str) -> (String, String) {
        let ([a, b], kind) = (sizes.map(|rows| self.relation(rows)), self.pick(&JOINS));
        (self.hint(&["a", "b"]), format!("{a} a {kind} JOIN {b} b ON {condition}"))
    }

    fn filter(&mut self, tables: &[&str]) -> String {
        let [one, other] = [(); 2].map(|()| self.pick(tables));
        match self.below(10) {
            0 | 3 => format!("WHERE {one}.x IS NULL AND {other}.id >= 0"),
            1 => format!("WHERE ({one}.x > 3 OR {one}.x IS NULL) AND {other}.k < 2"),
            2 => format!("WHERE coalesce({one}.id, 1) <> {other}.w"),
            _ => String::new(),
        }
    }

    /// Gives the joined rows, some of them, or their ranks.
    fn selected(&mut self, hint: &str, from: &str, tables: &[&str]) -> String {
        let column = self.pick(&["x", "x", "id", "k", "f", "coded", "s", "list"]);
        let outputs = tables.iter().flat_map(|table| {
            [format!("{table}.id AS {table}_id"), format!("{table}.{column} AS {table}_value")]
        });
        let (outputs, filter) = (outputs.collect::<Vec<_>>().join(", "), self.filter(tables));
        let [one, other] = [(); 2].map(|()| self.pick(tables));
        match self.below(12) {
            0 | 10 | 11 => format!("SELECT {hint} count({one}.x) FROM {from} {filter}"),
            1 => format!(
                "SELECT count(*) FROM (SELECT {hint} {outputs} FROM {from} {filter} LIMIT 11)"
            ),
            2..4 => format!(
                "SELECT {hint} {one}.x AS p, {other}.x AS q FROM {from} {filter} ORDER BY p {}, q LIMIT 5",
                self.pick(&["", "DESC", "DESC NULLS LAST"])
            ),
            4 => {
                // The two keys are known to be equal if the join is on them.
                let keys = match self.chance(0.5) {
                    true => format!("PARTITION BY {one}.k, {other}.k ORDER BY"),
                    false => format!("ORDER BY {one}.k,"),
                };
                format!(
                    "SELECT {hint} {outputs}, rank() OVER ({keys} {other}.x) FROM {from} {filter}"
                )
            }
            _ => format!("SELECT {hint} {outputs} FROM {from} {filter}"),
        }
    }

    fn pairs(&mut self) -> String {
        let (sizes, kind) = (self.pick(&SIZES), self.below(12));
        let condition = if kind % 4 == 0 { self.range() } else { self.condition() };
        let (mut hint, mut from) = self.join(sizes, &condition);
        match kind {
            0..2 => {
                let [a, b] = sizes.map(|rows| self.relation(rows));
                let (side, kept) = self.pick(&[("LEFT", "a"), ("RIGHT", "b")]);
                let kind = self.pick(&["SEMI", "ANTI"]);
                return self.selected(
                    &hint,
                    &format!("{a} a {side} {kind} JOIN {b} b ON {condition}"),
                    &[kept],
                );
            }
            2 => {
                // These hints apply only to a join with equality keys.
                hint = format!("/*+ {}(b) */", self.pick(&["MERGE", "MERGE", "SHUFFLE_HASH"]));
                let condition = if self.chance(0.5) { self.inequality() } else { condition };
                from = self.join(sizes, &format!("a.k = b.k AND {condition}")).1;
                if self.chance(0.6) {
                    return format!(
                        "SELECT {hint} a.id, b.id, rank() OVER (ORDER BY a.k NULLS FIRST, b.x) FROM {from}"
                    );
                }
            }
            3 => {
                let [a, b] = sizes.map(|rows| self.relation(rows));
                let limit = format!("(SELECT count(*) FROM {})", self.table(3).0);
                return format!(
                    "SELECT {hint} a.id, b.id FROM {a} a, {b} b WHERE a.id < b.id - {limit}"
                );
            }
            _ => {}
        }
        self.selected(&hint, &from, &["a", "b"])
    }

    fn three_tables(&mut self) -> String {
        let mut conditions = [(); 2].map(|()| match self.below(5) {
            0..2 => self.range(),
            2 => self.condition(),
            _ => self.pick(&["a.id = b.id", "a.x = b.x", "a.x = b.id", "a.k = b.k"]).into(),
        });
        let sizes = self.pick(&[[60, 40, 3], [40, 40, 6], [6, 30, 30], [30, 6, 60]]);
        let ([a, b, c], hint) =
            (sizes.map(|rows| self.relation(rows)), self.hint(&["a", "b", "c"]));
        let from = match self.below(8) {
            0 => {
                conditions = [0, 1].map(|at| renamed(&conditions[at], ["c", ["a", "b"][at]]));
                format!("{a} a CROSS JOIN {b} b JOIN {c} c ON {}", conditions.join(" AND "))
            }
            1 => {
                let [guard, term] = self.pick(&[
                    ["c.id = a.id + b.id + 1", "100 / (c.id - a.id) > 9"],
                    ["c.id + b.k > a.id + 3", "100 / (c.id - a.id) > 9 AND c.k < b.k"],
                    ["c.k = a.k + b.k", "c.x >= a.x"],
                    ["c.id > b.id + 60", "a.id / (c.id - 3) < c.k"],
                ]);
                format!("{a} a CROSS JOIN {b} b JOIN {c} c ON {}", guarded(guard, term))
            }
            _ => format!(
                "{a} a {} JOIN {b} b ON {} {} JOIN {c} c ON {}",
                self.pick(&JOINS),
                conditions[0],
                self.pick(&["", "", "", "", "LEFT", "RIGHT", "FULL"]),
                renamed(&conditions[1], self.pick(&[["a", "c"], ["b", "c"], ["b", "c"]]))
            ),
        };
        self.selected(&hint, &from, &["a", "b", "c"])
    }

    /// Each of the two joins sends a filter to a scan, past the other.
    fn through_a_hash_join(&mut self) -> String {
        let ([a, b], c) = ([60, 60].map(|rows| self.relation(rows)), self.table(3).0);
        let (own, key) = (self.pick(&["a", "b"]), self.pick(&["x", "id", "y"]));
        let (first, second) = match self.below(2) {
            0 => ("a.id = b.id".into(), format!("{own}.{key} BETWEEN c.lo AND c.hi")),
            _ => (self.range(), format!("{own}.{key} = c.{key}")),
        };
        let hint = self.hint(&["a", "b", "c"]);
        format!(
            "SELECT {hint} a.{key} AS p, b.{key} AS q FROM {a} a JOIN {b} b ON {first} JOIN {c} c ON {second}"
        )
    }

    /// Indexes that are built on several threads, or refuse their rows, only if those are many.
    fn seldom_built(&mut self) -> String {
        self.is_plain = true;
        let ([a, b], [guard, invalid]) =
            ([200, 120].map(|rows| self.table(rows).0), INVALID_PATTERN);
        let condition = match self.below(5) {
            0..2 => guarded(guard, invalid),
            2 => SELDOM[3].into(),
            _ => self.pick(&SELDOM[3..]).into(),
        };
        // A few distinct texts are numbered from a sample, which may miss the two rare ones.
        let few = "'k' || least(abs(a.id % 40), 2) = 'k' || least(abs(b.id % 40), 2) AND";
        let keys = if self.chance(0.4) { few } else { "" };
        format!("SELECT /*+ BROADCAST(b) */ a.id, b.id FROM {a} a JOIN {b} b ON {keys} {condition}")
    }
}
