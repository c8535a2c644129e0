//! Random spatial joins on a small grid, where edges and corners often coincide, each compared with
//! the functions on every pair. Some of the polygons cross themselves.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch, StringArray};
use datafusion::prelude::*;
use rand::prelude::*;

use crate::prelude::*;
use crate::tuning::Tuning;
use crate::{Shapes, check_join_support};

const ROWS: usize = 45;
const PREDICATES: [&str; 9] = [
    "Intersects",
    "Contains",
    "Within",
    "Covers",
    "CoveredBy",
    "Touches",
    "Crosses",
    "Overlaps",
    "Equals",
];

struct Grid {
    random: StdRng,
    size: i32,
    /// Maps the grid to coordinates, which need not be exact in binary.
    step: f64,
    origin: f64,
}

impl Grid {
    fn path(&self, points: &[[i32; 2]]) -> String {
        let at = |own: i32| self.origin + self.step * f64::from(own);
        let points = points.iter().map(|&[x, y]| format!("{} {}", at(x), at(y)));
        format!("({})", Vec::from_iter(points).join(","))
    }

    fn walk(&mut self, count: usize) -> Vec<[i32; 2]> {
        let mut at = [(); 2].map(|()| self.random.random_range(0..=self.size));
        let mut next = || {
            at = at.map(|own| own + self.random.random_range(-2..=2));
            at
        };
        (0..count).map(|_| next()).collect()
    }

    fn body(&mut self, kind: &str) -> String {
        let count = *[2, 3, 4, 20].choose(&mut self.random).unwrap();
        let mut points = self.walk(count);
        let ([x, y], side) = (points[0], self.random.random_range(1..=self.size));
        let square = |from: i32, to: i32| {
            [[from, from], [to, from], [to, to], [from, to], [from, from]]
                .map(|[i, j]| [x + i, y + j])
        };
        match kind {
            "POINT" => self.path(&points[..1]),
            "LINESTRING" => self.path(&points),
            _ if count > 2 => {
                points.push(points[0]);
                format!("({})", self.path(&points))
            }
            _ if side < 3 => format!("({})", self.path(&square(0, side))),
            _ => format!("({},{})", self.path(&square(0, side)), self.path(&square(1, side - 1))),
        }
    }

    fn geometry(&mut self) -> String {
        let kind = *["POINT", "LINESTRING", "POLYGON"].choose(&mut self.random).unwrap();
        match self.random.random_range(0..12) {
            0 => format!("{kind} EMPTY"),
            1 => format!("GEOMETRYCOLLECTION({},{})", self.geometry(), self.geometry()),
            2..4 => format!("MULTI{kind}({},{})", self.body(kind), self.body(kind)),
            _ => format!("{kind}{}", self.body(kind)),
        }
    }

    fn table(&mut self) -> RecordBatch {
        let mut texts = |kind: Option<&str>| -> ArrayRef {
            let mut one = || {
                kind.map(|kind| kind.to_owned() + &self.body(kind))
                    .unwrap_or_else(|| self.geometry())
            };
            Arc::new(StringArray::from_iter((0..ROWS).map(|row| (row != 7).then(&mut one))))
        };
        let (shapes, points) = (texts(None), texts(Some("POINT")));
        let radii =
            [Some(0.0), Some(1.0), Some(2.0), Some(2_f64.sqrt()), Some(-1.0), Some(f64::NAN), None];
        let radii = (0..ROWS).map(|_| Some((*radii.choose(&mut self.random)?)? * self.step));
        let columns: [(&str, ArrayRef); 4] = [
            ("id", Arc::new(Int64Array::from_iter_values(0..ROWS as i64))),
            ("r", Arc::new(Float64Array::from_iter(radii))),
            ("g", shapes),
            ("p", points),
        ];
        RecordBatch::try_from_iter(columns).unwrap()
    }
}

fn query(seed: usize, step: f64, random: &mut StdRng) -> String {
    let [a, b] =
        [["a.g", "b.g"], ["b.g", "a.g"], ["a.g", "b.p"], ["a.p", "b.g"]].choose(random).unwrap();
    let radius = [step.to_string(), "a.r".into(), "b.r".into()].choose(random).unwrap().clone();
    let keys = ["", "", "a.id % 2 = b.id % 2 AND "].choose(random).unwrap();
    let distance = [format!("ST_Distance({a}, {b})"), "ST_DistanceSphere(a.p, b.p)".into()];
    let term = match seed % 16 {
        nth @ 0..9 => format!("ST_{}({a}, {b})", PREDICATES[nth]),
        9 | 10 => format!("ST_DWithin({a}, {b}, {radius})"),
        11 => format!("{} * 2 <= {radius}", distance[0]),
        12 => format!("{} / 1e5 < {radius}", distance[1]),
        nth => {
            let order = ["d", "d NULLS FIRST", "d, b.id"].choose(random).unwrap();
            let (distance, k) = (&distance[nth / 15], [1, 1, 4].choose(random).unwrap());
            return format!(
                "SELECT a.id, d FROM a, LATERAL (SELECT {distance} AS d FROM b WHERE {keys} true ORDER BY {order} LIMIT {k})"
            );
        }
    };
    let join = ["", "FULL", "LEFT SEMI"].choose(random).unwrap();
    let columns = if join.ends_with("SEMI") { "a.id" } else { "a.id, b.id" };
    format!("SELECT {columns} FROM a {join} JOIN b ON {keys}{term}")
}

#[tokio::test]
async fn spatial_joins_give_the_rows_of_the_functions_on_every_pair() {
    let rounds = std::env::var("BJOIN_TEST_ROUNDS").map_or(1, |own| own.parse().unwrap());
    let mut unanswered = 0;
    for seed in 0..48 * rounds {
        let mut random = StdRng::seed_from_u64(seed as u64);
        Tuning::new(seed as u64, *[0.0, 1.0, 1.0].choose(&mut random).unwrap(), vec![]).install();
        let (step, origin) =
            *[(1.0, 0.0), (1.0, 0.0), (0.1, -0.3), (30.0, 90.0)].choose(&mut random).unwrap();
        let sql = query(seed, step, &mut random);
        let mut grid = Grid { size: *[4, 12].choose(&mut random).unwrap(), random, step, origin };
        let context = SessionContext::new();
        context.register_join_support(Arc::new(Shapes));
        for name in ["a", "b"] {
            context.register_batch(format!("{name}_text"), grid.table()).unwrap();
            let columns = "id, r, ST_GeomFromText(g) AS g, ST_GeomFromText(p) AS p";
            context
                .sql(&format!("CREATE TABLE {name} AS SELECT {columns} FROM {name}_text"))
                .await
                .unwrap();
        }
        match check_join_support(&context, Arc::new(Shapes), &sql).await {
            Err(error) if error.to_string().contains("no index came") => unanswered += 1,
            checked => checked.unwrap_or_else(|error| panic!("seed {seed}: {sql}\n{error}")),
        }
    }
    assert!(unanswered <= 8 * rounds, "{unanswered} queries built no index");
}
