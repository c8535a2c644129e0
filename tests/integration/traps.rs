//! SQL that DataFusion itself gets wrong: the shell corrects it, and the library warns.

use std::sync::Mutex;

use datafusion::prelude::SessionContext;
use datafusion_broadcast_join::prelude::*;

use crate::shell::{Outcome, bjoin_in};

const TABLES: &str = "
    CREATE TABLE a AS SELECT TIMESTAMP '2024-01-31' AS t, TIMESTAMP '2024-01-01' AS early,
        arrow_cast('2024-01-31T12:00:00', 'Timestamp(µs)') AS wide, arrow_cast('9999-12-31T00:00:00', 'Timestamp(µs)') AS far,
        arrow_cast('2024-01-31T12:00:00', 'Timestamp(ns, \"Europe/Berlin\")') AS berlin,
        arrow_cast('2024-01-31T12:00:00', 'Timestamp(ms, \"UTC\")') AS utc,
        DATE '9999-12-31' AS valid_to, INTERVAL '31 days' AS span, 'a.b' AS s, 'b' AS k;
    CREATE TABLE n (i INT, z INT) AS VALUES (1, 1), (2, 2), (3, 3);
    CREATE TABLE m (i INT, z INT) AS VALUES (1, 0), (NULL, 2);";

fn shell(sql: &str) -> Outcome {
    bjoin_in(".".as_ref(), &["-q", "--format", "csv"], &format!("{TABLES} {sql}"))
}

#[test]
fn the_shell_gives_the_right_answer() {
    let truths = [
        "NOT t - early < INTERVAL '1 day'",
        "t - early = INTERVAL '30 days'",
        "early - t BETWEEN INTERVAL '-31 days' AND INTERVAL '-29 days'",
        "t - early < span AND t - early > span - INTERVAL '2 days'",
        "INTERVAL '25 hours' > INTERVAL '1 day'",
        "greatest(t - early, INTERVAL '1 day') > INTERVAL '29 days'",
        "far - wide > INTERVAL '1000 years'",
        "t < valid_to AND wide < valid_to AND t < far AND far = valid_to AND now() < valid_to",
        "t BETWEEN early AND valid_to AND t < DATE '9999-12-31' AND t < TIMESTAMP '9999-12-31'",
        "coalesce(nullif(t, t), DATE '9999-12-31') = far",
        "berlin < valid_to AND utc - berlin = INTERVAL '1 hour'",
        "s SIMILAR TO '%' || k AND s SIMILAR TO '(a|c)._' AND s NOT SIMILAR TO 'a' AND 'axb' NOT SIMILAR TO s",
    ];
    let mut cases: Vec<(String, &str)> =
        truths.iter().map(|test| (format!("SELECT {test} AS i FROM a"), "true")).collect();
    for (sql, rows) in [
        ("SELECT i FROM n WHERE i NOT IN (SELECT i FROM m WHERE m.z < n.z)", "2"),
        ("SELECT i FROM n WHERE NOT i IN (SELECT x.i FROM m x WHERE x.z = n.z) ORDER BY i", "1\n3"),
        ("SELECT i FROM n WHERE i >= ALL (SELECT i FROM n)", "3"),
        ("SELECT i FROM n WHERE i < ANY (SELECT i FROM n) ORDER BY i", "1\n2"),
        ("SELECT i FROM n SEMI JOIN m ON n.i = m.i", "1"),
        ("SELECT i FROM n x ANTI JOIN m USING (i) ORDER BY i", "2\n3"),
        ("CREATE TABLE c AS FROM m; SELECT count(*) AS i FROM (FROM c) WHERE z > 1", "1"),
    ] {
        cases.push((sql.into(), rows));
    }
    for enabled in [true, false] {
        let script: String = cases.iter().map(|(sql, _)| format!("{sql};")).collect();
        let outcome = shell(&format!("SET broadcast_join.enabled = {enabled}; {script}"));
        let answers: Vec<&str> = outcome.out.split("i\n").skip(1).map(str::trim).collect();
        for (nth, (sql, rows)) in cases.iter().enumerate() {
            assert_eq!(answers.get(nth), Some(rows), "{sql}: {}", outcome.errors);
        }
        assert_eq!(outcome.errors, "");
    }
}

#[test]
fn corrected_times_are_indexed() {
    for condition in [
        "x.t - y.t < INTERVAL '1 day'",
        "x.wide - y.wide BETWEEN INTERVAL '0 days' AND INTERVAL '2 days'",
        "x.t - y.t < y.span",
        "x.t BETWEEN y.early AND y.valid_to",
        "x.berlin - y.utc < INTERVAL '1 day'",
    ] {
        let plan = shell(&format!("EXPLAIN SELECT x.s FROM a x JOIN a y ON {condition}")).out;
        assert!(plan.contains("index=") && !plan.contains("index=none"), "{plan}");
    }
}

#[test]
fn a_refusal_is_plain_and_shows_the_way() {
    for (sql, expected) in [
        ("SELECT * FROM n POSITIONAL JOIN m", "row_number()"),
        ("SELECT * FROM n TABLESAMPLE (10 PERCENT)", "random()"),
        ("SELECT * FROM n PIVOT (sum(i) FOR z IN (1))", "Unsupported SQL: Pivot\n"),
        ("SELECT sum(s) FROM a", "error: No function matches"),
        ("SELECT far - t FROM a", "arrow_cast"),
    ] {
        let errors = shell(sql).errors;
        assert!(
            errors.contains(expected) && !errors.contains("bug") && !errors.contains("Span("),
            "{errors}"
        );
    }
}

struct Warnings(Mutex<Vec<String>>);

impl log::Log for Warnings {
    fn enabled(&self, metadata: &log::Metadata) -> bool {
        metadata.level() == log::Level::Warn
    }

    fn log(&self, record: &log::Record) {
        if std::thread::current().name().is_some_and(|test| test.starts_with("traps::")) {
            self.0.lock().unwrap().push(record.args().to_string());
        }
    }

    fn flush(&self) {}
}

#[tokio::test]
async fn the_library_changes_nothing_but_warns() {
    static WARNINGS: Warnings = Warnings(Mutex::new(vec![]));
    log::set_logger(&WARNINGS).unwrap();
    log::set_max_level(log::LevelFilter::Warn);
    let (stock, ours) = (SessionContext::new(), SessionContext::new().enable_broadcast_join());
    for statement in TABLES.split_terminator(';') {
        stock.sql(statement).await.unwrap();
        ours.sql(statement).await.unwrap();
    }
    for (sql, warning) in [
        ("SELECT 1 FROM a x JOIN a y ON x.t - y.early < INTERVAL '1 day'", Some("field by field")),
        ("SELECT 1 FROM a x JOIN a y ON x.t - y.early < INTERVAL '1 hour'", None),
        ("SELECT 1 FROM a x, a y WHERE x.t < y.valid_to", Some("2262")),
        ("SELECT 1 FROM a x JOIN a y ON x.s SIMILAR TO '%' || y.k", Some("no wildcards")),
        ("SELECT i FROM n WHERE i NOT IN (SELECT i FROM m WHERE m.z < n.z)", Some("corrections")),
        ("SELECT i FROM n WHERE i >= ALL (SELECT i FROM n)", Some("corrections")),
    ] {
        let count =
            async |context: &SessionContext| context.sql(sql).await.unwrap().count().await.ok();
        assert_eq!(count(&ours).await, count(&stock).await, "{sql}");
        let warnings = std::mem::take(&mut *WARNINGS.0.lock().unwrap());
        let given = warnings.iter().find(|text| text.contains("DataFusion"));
        assert_eq!(
            given.map(|text| text.contains(warning.unwrap_or("none"))),
            warning.map(|_| true),
            "{sql}"
        );
    }
}
