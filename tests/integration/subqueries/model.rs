//! Random nested queries, each as SQL and as a function that runs every subquery once per outer row.

use std::collections::BTreeMap;
use std::rc::Rc;

use rand::prelude::*;

pub type Value = Option<i64>;
/// Every table and every query has the columns `x` and `y`.
pub type Row = [Value; 2];

/// `run` takes the current row of each table in scope. It fails where a scalar subquery has two rows.
pub struct Piece<T> {
    pub sql: String,
    pub run: Run<T>,
}

type Run<T> = Rc<dyn Fn(&[Row]) -> Result<T, TooManyRows>>;
type Finish = Box<dyn Fn(Vec<Row>) -> Vec<Row>>;

pub struct TooManyRows;

fn piece<T>(sql: String, run: impl Fn(&[Row]) -> Result<T, TooManyRows> + 'static) -> Piece<T> {
    Piece { sql, run: Rc::new(run) }
}

type Truth = Option<bool>;
type Comparison = (&'static str, fn(&i64, &i64) -> bool);
const COMPARISONS: [Comparison; 6] = [
    ("=", i64::eq),
    ("=", i64::eq),
    ("<", i64::lt),
    (">=", i64::ge),
    ("<=", i64::le),
    ("<>", i64::ne),
];

fn any(truths: impl IntoIterator<Item = Truth>) -> Truth {
    let truths = Vec::from_iter(truths);
    [Some(true), None].into_iter().find(|one| truths.contains(one)).unwrap_or(Some(false))
}

fn not(truth: Truth) -> Truth {
    truth.map(|holds| !holds)
}

fn all(truths: impl IntoIterator<Item = Truth>) -> Truth {
    not(any(truths.into_iter().map(not)))
}

fn compare(test: fn(&i64, &i64) -> bool, one: Value, other: Value) -> Truth {
    Some(test(&one?, &other?))
}

fn sum(rows: &[Row]) -> Value {
    rows.iter().filter_map(|row| row[1]).reduce(|one, other| one + other)
}

fn distinct(mut rows: Vec<Row>) -> Vec<Row> {
    rows.sort();
    rows.dedup();
    rows
}

fn groups(rows: &[Row]) -> Vec<Row> {
    let mut groups = BTreeMap::<Value, Vec<Row>>::new();
    rows.iter().for_each(|row| groups.entry(row[0]).or_default().push(*row));
    groups.into_iter().map(|(key, own)| [key, sum(&own)]).collect()
}

pub struct Generator {
    pub random: StdRng,
    pub tables: Vec<Vec<Row>>,
    /// The aliases in scope, from the outermost.
    scope: Vec<String>,
    aliases: usize,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        let mut table = |_| {
            let rows = *[0, 1, 3, 4, 4, 5, 5, 6].choose(&mut random).unwrap();
            let mut value = || random.random_bool(0.8).then(|| random.random_range(0..4));
            (0..rows).map(|_| [value(), value()]).collect()
        };
        let tables = (0..3).map(&mut table).collect();
        Self { random, tables, scope: vec![], aliases: 0 }
    }

    fn pick(&mut self, count: usize) -> usize {
        self.random.random_range(0..count)
    }

    fn column_of(&mut self, table: usize) -> Piece<Value> {
        let at = self.pick(2);
        piece(format!("{}.{}", self.scope[table], ["x", "y"][at]), move |rows| Ok(rows[table][at]))
    }

    fn own_column(&mut self) -> Piece<Value> {
        self.column_of(self.scope.len() - 1)
    }

    fn value(&mut self, depth: usize) -> Piece<Value> {
        match self.pick(if depth > 0 { 11 } else { 7 }) {
            0..3 => self.own_column(),
            3..6 => {
                let table = self.pick(self.scope.len());
                self.column_of(table)
            }
            6 => {
                let (one, more) = (self.value(0), self.pick(3) as i64);
                piece(format!("({} + {more})", one.sql), move |rows| {
                    Ok((one.run)(rows)?.map(|own| own + more))
                })
            }
            7 => {
                let (test, then) = (self.test(depth), self.value(depth - 1));
                let sql =
                    format!("CASE WHEN {0} THEN {1} WHEN NOT {0} THEN -1 END", test.sql, then.sql);
                piece(sql, move |rows| match (test.run)(rows)? {
                    Some(true) => (then.run)(rows),
                    other => Ok(other.map(|_| -1)),
                })
            }
            _ => {
                let query = self.query(depth - 1, true);
                piece(format!("({})", query.sql), move |rows| match (query.run)(rows)?[..] {
                    [] => Ok(None),
                    [only] => Ok(only[0]),
                    _ => Err(TooManyRows),
                })
            }
        }
    }

    fn test(&mut self, depth: usize) -> Piece<Truth> {
        let (operator, holds) = COMPARISONS[self.pick(6)];
        let kind = if depth > 0 { self.pick(12) } else { [0, 0, 0, 0, 0, 2, 3][self.pick(7)] };
        match kind {
            0 | 1 => {
                let (one, other) = (self.own_column(), self.value(depth));
                piece(format!("({} {operator} {})", one.sql, other.sql), move |rows| {
                    Ok(compare(holds, (one.run)(rows)?, (other.run)(rows)?))
                })
            }
            2 | 3 => {
                let (one, other) = (self.test(depth), self.test(0));
                piece(
                    format!("({} {} {})", one.sql, ["AND", "OR"][kind - 2], other.sql),
                    move |rows| {
                        let both = [(one.run)(rows)?, (other.run)(rows)?];
                        Ok(if kind == 2 { all(both) } else { any(both) })
                    },
                )
            }
            4 | 5 => {
                let inner = self.test(depth);
                piece(format!("(NOT {})", inner.sql), move |rows| Ok(not((inner.run)(rows)?)))
            }
            6 | 7 => {
                let query = self.query(depth - 1, false);
                piece(format!("EXISTS ({})", query.sql), move |rows| {
                    Ok(Some(!(query.run)(rows)?.is_empty()))
                })
            }
            8 => {
                let (one, other, query) =
                    (self.value(0), self.value(0), self.query(depth - 1, false));
                piece(format!("(({}, {}) IN ({}))", one.sql, other.sql, query.sql), move |rows| {
                    let own = [(one.run)(rows)?, (other.run)(rows)?];
                    let equals =
                        |row: &Row| all([0, 1].map(|at| compare(i64::eq, own[at], row[at])));
                    Ok(any((query.run)(rows)?.iter().map(equals)))
                })
            }
            _ => {
                let (one, query) = (self.value(0), self.first_column(depth - 1));
                let (spelling, holds, is_all): (_, fn(&i64, &i64) -> bool, _) = match self.pick(4) {
                    0 => ("IN".into(), i64::eq, false),
                    1 => ("NOT IN".into(), i64::ne, true),
                    2 => (format!("{operator} ANY"), holds, false),
                    _ => (format!("{operator} ALL"), holds, true),
                };
                piece(format!("({} {spelling} ({}))", one.sql, query.sql), move |rows| {
                    let (own, found) = ((one.run)(rows)?, (query.run)(rows)?);
                    let truths = found.iter().map(|row| compare(holds, own, row[0]));
                    Ok(if is_all { all(truths) } else { any(truths) })
                })
            }
        }
    }

    fn first_column(&mut self, depth: usize) -> Piece<Vec<Row>> {
        if self.pick(2) == 0 {
            let (from, first, _) = self.select(depth);
            return Piece { sql: format!("SELECT {first} AS x FROM {}", from.sql), ..from };
        }
        let query = self.query(depth, false);
        Piece { sql: format!("SELECT x FROM ({}) AS d", query.sql), ..query }
    }

    /// A table or a derived one, which then is in scope. A lateral one sees the table before it.
    fn table(&mut self, depth: usize, is_lateral: bool) -> Piece<Vec<Row>> {
        let table = if is_lateral || depth > 0 && self.pick(4) == 0 {
            let query = self.query(depth.saturating_sub(1), false);
            Piece {
                sql: format!("{}({})", if is_lateral { "LATERAL " } else { "" }, query.sql),
                ..query
            }
        } else {
            let nth = self.pick(3);
            let rows = self.tables[nth].clone();
            piece(format!("t{nth}"), move |_| Ok(rows.clone()))
        };
        self.aliases += 1;
        self.scope.push(format!("a{}", self.aliases));
        Piece { sql: format!("{} AS a{}", table.sql, self.aliases), ..table }
    }

    /// Gives the rows in scope for each row of a `FROM` clause.
    fn from(&mut self, depth: usize) -> Piece<Vec<Vec<Row>>> {
        let left = self.table(depth, false);
        if self.pick(4) > 0 {
            return piece(left.sql, move |outer| {
                Ok((left.run)(outer)?.into_iter().map(|row| [outer, &[row]].concat()).collect())
            });
        }
        let kind = ["INNER", "LEFT", "RIGHT", "FULL"][self.pick(4)];
        let is_lateral = depth > 0 && ["INNER", "LEFT"].contains(&kind) && self.pick(3) > 0;
        let hidden = (!is_lateral).then(|| self.scope.pop().unwrap());
        let right = self.table(depth, is_lateral);
        if let Some(alias) = hidden {
            self.scope.insert(self.scope.len() - 1, alias);
        }
        let on_depth = if self.pick(2) == 0 { depth } else { 0 };
        let on = self.test(on_depth);
        piece(format!("{} {kind} JOIN {} ON {}", left.sql, right.sql, on.sql), move |outer| {
            let (mut pairs, mut matched) = (vec![], vec![]);
            for one in (left.run)(outer)? {
                let (with_left, before) = ([outer, &[one]].concat(), pairs.len());
                for (nth, other) in (right.run)(if is_lateral { &with_left } else { outer })?
                    .into_iter()
                    .enumerate()
                {
                    let pair = [outer, &[one, other]].concat();
                    if (on.run)(&pair)? == Some(true) {
                        pairs.push(pair);
                        matched.push(nth);
                    }
                }
                if pairs.len() == before && ["LEFT", "FULL"].contains(&kind) {
                    pairs.push([outer, &[one, [None; 2]]].concat());
                }
            }
            if ["RIGHT", "FULL"].contains(&kind) {
                let unmatched = (right.run)(outer)?
                    .into_iter()
                    .enumerate()
                    .filter(|(nth, _)| !matched.contains(nth));
                pairs.extend(unmatched.map(|(_, other)| [outer, &[[None; 2], other]].concat()));
            }
            Ok(pairs)
        })
    }

    /// `FROM` and `WHERE`, and two values of each row. The second is safe as an aggregate's argument.
    fn select(&mut self, depth: usize) -> (Piece<Vec<Row>>, String, String) {
        let outside = self.scope.len();
        let from = self.from(depth);
        let place = self.pick(4);
        let filter = self.test(if place < 2 { depth } else { 0 });
        let first = self.value(if place == 2 { depth } else { 0 });
        let (own, more) = (self.own_column(), self.value(if place == 3 { depth } else { 0 }));
        let (adds, filters) = (place == 3 && self.pick(2) == 0, outside > 0 || place < 2);
        self.scope.truncate(outside);
        let second = if adds { format!("{} + {}", own.sql, more.sql) } else { own.sql.clone() };
        let sql =
            if filters { format!("{} WHERE {}", from.sql, filter.sql) } else { from.sql.clone() };
        let first_sql = first.sql.clone();
        let rows = piece(sql, move |outer| {
            let mut found = vec![];
            for rows in (from.run)(outer)? {
                if !filters || (filter.run)(&rows)? == Some(true) {
                    let more = if adds { (more.run)(&rows)? } else { Some(0) };
                    found.push([
                        (first.run)(&rows)?,
                        (own.run)(&rows)?.zip(more).map(|(one, other)| one + other),
                    ]);
                }
            }
            Ok(found)
        });
        (rows, first_sql, second)
    }

    /// A scalar query has the column `x` alone, and mostly one row at most.
    pub fn query(&mut self, depth: usize, is_scalar: bool) -> Piece<Vec<Row>> {
        let (Piece { sql: from, run }, x, y) = self.select(depth);
        let (skip, fetch) = (self.pick(3) / 2, 1 + self.pick(2));
        let plain = format!("SELECT {x} AS x, {y} AS y FROM {from}");
        let count = |rows: &[Row]| Some(rows.len() as i64);
        let kind = if is_scalar { 20 + self.pick(8) } else { self.pick(15) };
        let (sql, finish): (String, Finish) = match kind {
            0..4 => (plain, Box::new(|rows| rows)),
            4 => (format!("SELECT DISTINCT {x} AS x, {y} AS y FROM {from}"), Box::new(distinct)),
            5 => (
                format!("SELECT count(*) AS x, sum({y}) AS y FROM {from}"),
                Box::new(move |rows| vec![[count(&rows), sum(&rows)]]),
            ),
            6 => (
                format!("SELECT count(*) AS x, sum({y}) AS y FROM {from} HAVING count(*) < 2"),
                Box::new(move |rows| {
                    Vec::from_iter((rows.len() < 2).then(|| [count(&rows), sum(&rows)]))
                }),
            ),
            7 => (
                format!("SELECT {x} AS x, sum({y}) AS y FROM {from} GROUP BY 1"),
                Box::new(|rows| groups(&rows)),
            ),
            8 => (
                format!("SELECT x, sum(y) AS y FROM ({plain}) AS d GROUP BY ROLLUP (x)"),
                Box::new(|rows| [groups(&rows), vec![[None, sum(&rows)]]].concat()),
            ),
            9 => (
                format!(
                    "SELECT {x} AS x, CAST(rank() OVER (ORDER BY {y} NULLS FIRST) AS BIGINT) AS y FROM {from}"
                ),
                Box::new(|rows| {
                    let rank = |own: &Row| {
                        1 + rows.iter().filter(|other| other[1] < own[1]).count() as i64
                    };
                    rows.iter().map(|row| [row[0], Some(rank(row))]).collect()
                }),
            ),
            10 | 11 => (
                format!(
                    "{plain} ORDER BY 1 NULLS FIRST, 2 NULLS FIRST LIMIT {fetch} OFFSET {skip}"
                ),
                Box::new(move |mut rows| {
                    rows.sort();
                    rows.into_iter().skip(skip).take(fetch).collect()
                }),
            ),
            12..15 => return self.set_operation(Piece { sql: plain, run }),
            20 | 21 => (
                format!("SELECT count(*) + 1 FROM {from}"),
                Box::new(|rows| vec![[Some(rows.len() as i64 + 1), None]]),
            ),
            22 => (
                format!("SELECT max({y}) FROM {from}"),
                Box::new(|rows| vec![[rows.iter().filter_map(|row| row[1]).max(), None]]),
            ),
            23 => (
                format!("SELECT coalesce(sum({y}), 7) FROM {from}"),
                Box::new(|rows| vec![[sum(&rows).or(Some(7)), None]]),
            ),
            24 => (
                format!("SELECT sum(y) FROM (SELECT DISTINCT {x} AS x, {y} AS y FROM {from}) AS d"),
                Box::new(|rows| vec![[sum(&distinct(rows)), None]]),
            ),
            25 | 26 => (
                format!("SELECT {x} AS x FROM {from} ORDER BY 1 NULLS FIRST LIMIT 1 OFFSET {skip}"),
                Box::new(move |mut rows| {
                    rows.sort();
                    rows.into_iter().skip(skip).take(1).collect()
                }),
            ),
            _ => (format!("SELECT {x} AS x FROM {from}"), Box::new(|rows| rows)),
        };
        piece(sql, move |outer| run(outer).map(&finish))
    }

    fn set_operation(&mut self, one: Piece<Vec<Row>>) -> Piece<Vec<Row>> {
        let (other, kind) = (self.query(0, false), self.pick(4));
        let operator = ["UNION ALL", "UNION", "INTERSECT", "EXCEPT"][kind];
        piece(
            format!("SELECT * FROM (({}) {operator} ({})) AS d", one.sql, other.sql),
            move |outer| {
                let (ones, others) = ((one.run)(outer)?, (other.run)(outer)?);
                Ok(match kind {
                    0 => [ones, others].concat(),
                    1 => distinct([ones, others].concat()),
                    _ => distinct(
                        ones.into_iter()
                            .filter(|row| others.contains(row) == (kind == 2))
                            .collect(),
                    ),
                })
            },
        )
    }
}
