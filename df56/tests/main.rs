//! The first package's tests of the library, and those of what only DataFusion 56 has.

#[path = "../../tests/common/gaps.rs"]
mod gaps;
#[path = "../../tests/integration/join_support.rs"]
mod join_support;
#[path = "../../tests/integration/sql_files.rs"]
mod sql_files;
#[expect(dead_code)]
#[path = "../../tests/integration/support.rs"]
mod support;

use datafusion::physical_plan::collect;
use datafusion::prelude::SessionContext;
use support::{operator, session, sorted_rows};

/// Runs plain `ctx.sql` with and without the extension, and tells whether our operator ran.
async fn as_without_the_extension(tables: &[&str], sql: &str) -> bool {
    let mut outcomes = vec![];
    for ctx in [session(), SessionContext::new()] {
        for table in tables {
            ctx.sql(&format!("CREATE TABLE {table}")).await.unwrap();
        }
        let plan = ctx.sql(sql).await.unwrap().create_physical_plan().await.unwrap();
        let rows = sorted_rows(&collect(plan.clone(), ctx.task_ctx()).await.unwrap());
        assert!(!rows.is_empty(), "{sql}");
        outcomes.push((rows, plan.schema(), operator(&plan).is_some()));
    }
    assert_eq!((&outcomes[0].0, &outcomes[0].1), (&outcomes[1].0, &outcomes[1].1), "{sql}");
    outcomes[0].2
}

#[tokio::test]
async fn the_native_as_of_join_runs_on_our_operator() {
    let tables = [
        "a AS SELECT nullif(value % 4, 3) AS k, nullif(value * 3, 9) AS t FROM range(50)",
        "b AS SELECT nullif(value % 5, 4)::INT AS k, nullif(value * 2, 8)::DOUBLE AS t FROM range(60)",
    ];
    for comparison in [">=", ">", "<=", "<"] {
        for on in ["", "ON a.k = b.k", "USING (k)", "ON b.k + 1 = a.k"] {
            let sql =
                format!("SELECT * FROM a ASOF JOIN b MATCH_CONDITION (a.t {comparison} b.t) {on}");
            assert!(as_without_the_extension(&tables, &sql).await, "{sql}");
        }
    }
}

#[tokio::test]
async fn the_two_zeros_are_equal_in_dictionaries_and_nested_values() {
    let columns = "SELECT id, arrow_cast(f, 'Dictionary(Int32, Float64)') AS coded, [f] AS list, \
                   struct(f) AS record FROM (SELECT value AS id, (value % 3 - 1) * 0.0 AS f FROM range(40))";
    let tables = ["a", "b"].map(|name| format!("{name} AS {columns}"));
    for term in
        ["a.coded <= b.coded", "a.coded = b.coded", "a.list = b.list", "a.record = b.record"]
    {
        let sql = format!("SELECT a.id, b.id FROM a JOIN b ON {term} AND a.id < b.id");
        assert!(as_without_the_extension(&[&tables[0], &tables[1]], &sql).await, "{sql}");
    }
}

#[tokio::test]
async fn null_aware_mark_joins_and_joins_with_one_constant_row_stay_as_they_are() {
    let tables = [
        "a AS SELECT nullif(value, 3) AS x FROM range(9)",
        "b AS SELECT nullif(value * 2, 4) AS y FROM range(4)",
    ];
    for sql in [
        "SELECT x FROM a WHERE x = 1 OR x NOT IN (SELECT y FROM b)",
        "SELECT x FROM a WHERE x = 1 OR (x, x) NOT IN (SELECT y, y + 0 FROM b WHERE y IS NOT NULL)",
        "SELECT x FROM a JOIN (SELECT max(y) AS most FROM b) ON x < most",
    ] {
        as_without_the_extension(&tables, sql).await;
    }
}
