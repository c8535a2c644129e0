//! Our functions, subqueries and flows on executors. A warning would show that the client ran one.

use crate::cluster::{Cluster, INSIDE};
use crate::manual::block;
use crate::shell::bjoin_in;

#[test]
fn functions_windows_and_subqueries_give_the_local_rows() {
    let distance = "sqrt(pow(ip - lo, 2) + pow(site - zone, 2))";
    let queries = [
        format!("SELECT hit, net FROM hits JOIN nets ON hit < 99 QUALIFY row_number() OVER (PARTITION BY hit ORDER BY {distance}, net) <= 2"),
        format!("SELECT hit, net, rank() OVER (PARTITION BY hit ORDER BY {distance}) FROM hits JOIN nets ON {INSIDE}"),
        format!("SELECT hit, net, rank() OVER (ORDER BY {distance}), sum(net) OVER (PARTITION BY site ORDER BY {distance}) FROM hits JOIN nets ON {INSIDE}"),
        "SELECT hit, ip - lo FROM hits JOIN nets NEAREST 1 BY DISTANCE abs(ip - lo - 0.25) + net * 1e-6".into(),
        "SELECT hit, (SELECT net FROM nets ORDER BY acos(cos(ip - lo)), net LIMIT 1) FROM hits WHERE hit < 50".into(),
        "SELECT hit, (SELECT max(lo) FROM nets) FROM hits WHERE ip > (SELECT avg(hi) FROM nets)".into(),
        "SELECT hit, rank() OVER (ORDER BY ip % (SELECT max(zone) FROM nets)) FROM hits FULL JOIN nets ON ip = lo + (SELECT min(site) FROM hits WHERE hit > (SELECT 3))".into(),
        "SELECT hit, (SELECT lo FROM nets WHERE net < 0) FROM hits WHERE hit < 9".into(),
        "SELECT hit FROM (SELECT * FROM hits ORDER BY hit LIMIT 40) WHERE ip < ALL (SELECT lo FROM nets WHERE net < site OR net = hit)".into(),
        "SELECT hit, net FROM hits ASOF FULL JOIN nets ON site = zone AND ip >= lo + net * 1e-4".into(),
        "SELECT hit FROM hits WHERE hit::text SIMILAR TO site || '_(1|2)%'".into(),
        "SELECT hit, net, masklen('10.0.0.0/' || zone) FROM hits JOIN nets ON ip_in_network('10.0.' || site || '.' || hit, '10.0.' || zone || '.' || net || '/31')".into(),
        "SELECT hit, net, ST_Point(ip, site) FROM hits JOIN nets ON ST_DWithin(ST_Point(ip, site), ST_Point(lo, zone), 1)".into(),
        "SELECT hit, net, strip_accents('é' || hit) FROM hits JOIN nets ON hit < 200 AND jaro_winkler_similarity(ip::text, lo::text) > 0.95".into(),
        "SELECT hit, net FROM hits JOIN nets ON hit < 200 AND array_distance([ip, site], [lo, zone]) < 2".into(),
        "SELECT site, min_by(hit, ip), max(INTERVAL '1 hour' * hit) FROM hits WHERE hit < 200 GROUP BY site".into(),
    ];
    let cluster = Cluster::start(2);
    cluster.assert_as_local(&[], &queries);
    let errors = cluster.run("SELECT hit, (SELECT lo FROM nets WHERE net < 3) FROM hits").errors;
    assert!(errors.contains("more than one row"), "{errors}");
    let stock = "SET broadcast_join.enabled = false;
                 SELECT count(*) AS n FROM hits WHERE site > (SELECT min(zone) FROM nets)";
    assert_eq!(cluster.run(stock).out, "n\n2400\n");
}

#[test]
fn windows_keep_the_orders_that_a_shuffle_loses() {
    let rank = "rank() OVER (PARTITION BY site ORDER BY hit)";
    let first = "(SELECT * FROM hits ORDER BY site, hit LIMIT 900)";
    let queries = [
        format!("SELECT hit, {rank} FROM hits WHERE site = 3"),
        format!("SELECT hit, {rank}, sum(hit) OVER (PARTITION BY site ORDER BY hit, ip) FROM hits WHERE site = 3"),
        "SELECT hit, sum(ip) OVER (PARTITION BY site) FROM hits WHERE site = 3".into(),
        "SELECT hit, rank() OVER (PARTITION BY k, site ORDER BY hit DESC) FROM (SELECT *, 'x' AS k FROM hits)".into(),
        "SELECT hit, net, rank() OVER (PARTITION BY site, zone ORDER BY hit, net) FROM hits JOIN nets ON site = zone AND ip < lo AND lo < 200".into(),
        format!("SELECT hit, rank() OVER (ORDER BY site, hit), {rank} FROM hits"),
        format!("SELECT hit, {rank} FROM {first}"),
        format!("SELECT hit, sum(ip) OVER (PARTITION BY site) FROM {first}"),
        "SELECT value, rank() OVER (PARTITION BY value ORDER BY value % 3) FROM range(900) JOIN nets ON value = net".into(),
        "SELECT ip FROM hits UNION ALL SELECT lo FROM nets ORDER BY ip".into(),
        format!("SELECT {rank} FROM hits UNION ALL SELECT rank() OVER (PARTITION BY zone ORDER BY lo) FROM nets"),
    ];
    let cluster = Cluster::start(2);
    // DataFusion repartitions only what has more rows than a batch.
    for settings in ["batch_size = 16", "target_partitions = 1"] {
        let with_settings = |sql| format!("SET datafusion.execution.{settings}; {sql}");
        cluster.assert_as_local(&[], &queries.each_ref().map(with_settings));
    }
    let stacked = format!(
        "EXPLAIN SELECT sum(r) OVER (PARTITION BY site ORDER BY hit)
         FROM (SELECT site, hit, 1 + {rank} AS r FROM hits WHERE site = 3)"
    );
    let plans = cluster.run(&stacked).out;
    let stages = plans.split_once("distributed_plan").unwrap().1;
    assert_eq!(
        (stages.matches("WindowAggExec").count(), stages.matches("SortExec").count()),
        (2, 1)
    );
}

#[test]
fn an_offset_beyond_32_bits_skips_every_row() {
    let remote = Cluster::start(1).run("SELECT net FROM nets ORDER BY net OFFSET 4294967297");
    assert_eq!((remote.status, remote.out.lines().skip(1).count()), (0, 0), "{}", remote.errors);
}

#[test]
fn a_window_that_would_arrive_changed_runs_on_the_client() {
    let cluster = Cluster::start(1);
    for windows in [
        "sum(net) FILTER (WHERE zone = 1) OVER (ORDER BY net)",
        "row_number() OVER (ORDER BY net), lag(net) OVER (ORDER BY net DESC)",
        "last_value(lo) IGNORE NULLS OVER (ORDER BY net)",
    ] {
        let sql = format!("SELECT net, {windows} FROM nets WHERE net < 9 ORDER BY net");
        let (remote, local) = (cluster.run(&sql), cluster.run_with(&[], &sql));
        assert!(remote.errors.contains("the client runs"), "{sql}: {}", remote.errors);
        assert_eq!((remote.out.lines().count(), remote.out), (10, local.out));
    }
}

#[test]
fn each_recipe_prints_what_it_shows() {
    let cluster = Cluster::start(1);
    let flags = [cluster.client_flags(), vec!["-q"]].concat();
    for recipe in include_str!("../../docs/recipes.md").split("\n## ").skip(1) {
        let sql = block(recipe, "```sql\n");
        let outcome = bjoin_in("examples/recipes".as_ref(), &flags, sql);
        assert_eq!((&*outcome.errors, &*outcome.out), ("", block(recipe, "```text\n")), "{sql}");
    }
}

/// Each reads a column, since a constant is worked out on the client.
const EXPRESSIONS: &[&str] = &[
    "toString(day, 'dd/MM/yy') + toString(net, '#,##0.0') + toString(net / 7, '0.00')",
    "toInteger('$' + toString(net), '$#')",
    "toBoolean(toString(zone))",
    "toString(@(a = net, b = [zone]))",
    "toString([@(a = net, b = lo), @(a = hi, b = zone)].b)",
    "round(net / 8, 2, 7)",
    "char(65 + zone) + initCap(word) + soundex(word) + fromBase64(toBase64(word))",
    "regexReplace(word, toString(zone), '-') + regexExtract(word, `(\\d)(\\d)`, 2)",
    "toString(regexSplit(word, `\\d`))",
    "regexMatch(word, '.*' + toString(zone))",
    "md5(net, word) + sha1(word) + blake2b(64, word) + toString(crc32(word))",
    "toUTC(fromUTC(toTimestamp(day), 'Asia/Tokyo'), 'GMT-3')",
    "monthsBetween(addMonths(day, zone), lastDayOfMonth(day), false())",
    "toString(map(filter([net, lo, hi], #item > zone), regexExtract(toString(#item + net), `\\d(\\d)`)))",
    "toString(sort([hi, net, zone], compare(#item1, #item2)))",
    "reduce([net, zone], 1, #acc * (#item + 1), toString(#result, '000'))",
    "jaroWinkler(word, 'ab 12')",
    "hex(unhex(toString(net)))",
];

#[test]
fn a_flow_gives_the_local_rows() {
    let cluster = Cluster::start(2);
    let columns = EXPRESSIONS.iter().enumerate().map(|(nth, expr)| format!("c{nth} = {expr}"));
    let script = format!(
        "source() ~> Nets
         source() ~> Hits
         Nets derive(word = 'ab ' + toString(net), day = toDate('2024-1-' + toString(zone + 25), 'yyyy-M-d')) ~> Days
         Days derive({}) ~> Wide
         Wide, Hits join(lo <= ip && hi >= ip, joinType: 'left') ~> Joined
         Nets sort(asc(net, true)) ~> Sorted
         Sorted keyGenerate(output(key as long), startAt: 1L) ~> Keyed
         Keyed aggregate(groupBy(zone), last = max(key)) ~> Lasts
         Keyed, Lasts exists(key == last, negate: false) ~> Shared
         Days derive(both = @(n = net, w = word)) ~> Nested
         Nested stringify(json = both ? string, format: 'json') ~> Json
         Json stringify(line = both ? string, format: 'delimited', columnDelimiter: '|') ~> Line
         Line parse(p = json ? (n as long, w as string), format: 'json') ~> Read
         Read parse(q = line ? (n as long, w as string), format: 'delimited', columnDelimiter: '|') ~> Again
         Again select(mapColumn(json, line, p.n, q.w)) ~> Documents
         Nets assert(expectTrue(net < 599, false, 'small', null, toString(net)), abort: true) ~> Checked",
        Vec::from_iter(columns).join(", ")
    );
    std::fs::write(cluster.folder.path().join("all.dfs"), script).unwrap();
    let run = |stream: &str, flags: &[&str]| {
        let flow = ["flow", "all.dfs", "--table", "Nets=nets", "--table", "Hits=hits"];
        let flags = [&flow[..], &["-q", "--format", "csv", "--preview", stream], flags].concat();
        let outcome = bjoin_in(cluster.folder.path(), &flags, "");
        let mut rows = Vec::from_iter(outcome.out.lines().map(String::from));
        rows.sort();
        (outcome.errors, rows)
    };
    for stream in ["Joined", "Shared", "Documents"] {
        let (local, remote) = (run(stream, &[]), run(stream, &cluster.client_flags()));
        assert_eq!((&*local.0, &*remote.0), ("", ""));
        assert!(local.1.len() > 7 && local == remote, "{stream}");
    }
    let flow = ["flow", "all.dfs", "--table", "Nets=nets", "--table", "Hits=hits"];
    let explain =
        [&flow[..], &["--preview", "Joined", "--explain"], &cluster.client_flags()].concat();
    let plans = bjoin_in(cluster.folder.path(), &explain, "");
    assert!(plans.out.contains("Stage 2"), "{}{}", plans.out, plans.errors);
    let (errors, _) = run("Checked", &cluster.client_flags());
    assert!(errors.contains("the cluster at") && errors.contains("has failed: 599"), "{errors}");
}
