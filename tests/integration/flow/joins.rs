//! `join`, `lookup` and `exists`.

use datafusion_broadcast_join::DataFlow;

use super::{assert_outputs, output, tables};
use crate::support::{explain, run, shown};

const CONDITIONS: [(&str, &str); 6] = [
    ("L@id == R@id", "l.id = r.id"),
    ("n > { limit}", "n > \" limit\""),
    ("L.k == R.k && n >= { limit} + 10", "l.k = r.k AND n >= \" limit\" + 10"),
    ("L@id == R@id || L@k <=> R@k", "l.id = r.id OR lower(l.k) = lower(r.k)"),
    ("L@k === R@k", "l.k IS NOT DISTINCT FROM r.k"),
    ("toString(L@id + 3) == toString(R@id)", "l.id + 3 = r.id"),
];

#[tokio::test]
async fn every_join_type_and_broadcast_value_gives_the_rows_of_the_sql() {
    let (ctx, stock) = (tables().await, tables().await);
    stock.sql("SET broadcast_join.enabled = false").await.unwrap();
    let steps = [
        ("join", "joinType:'inner'", "INNER"),
        ("join", "joinType:'left'", "LEFT"),
        ("join", "joinType:'left_outer'", "LEFT"),
        ("join", "joinType:'right'", "RIGHT"),
        ("join", "joinType:'right_outer'", "RIGHT"),
        ("join", "joinType:'outer', matchType:'exact', ignoreSpaces: false", "FULL"),
        ("join", "joinType:'cross'", "INNER"),
        ("lookup", "multiple: true", "LEFT"),
        ("exists", "negate: false", "LEFT SEMI"),
        ("exists", "negate: true", "LEFT ANTI"),
    ];
    for (step, options, sql_type) in steps {
        for (condition, sql_condition) in CONDITIONS {
            let expected =
                run(&stock, &format!("SELECT * FROM l {sql_type} JOIN r ON {sql_condition}")).await;
            for broadcast in ["auto", "left", "right", "both", "off", "none"] {
                let script =
                    format!("L, R {step}({condition}, {options}, broadcast: '{broadcast}')~> Out");
                assert_eq!(output(&ctx, &script).await.unwrap()[1..], expected, "{script}");
            }
        }
    }
}

#[tokio::test]
async fn the_plan_shows_the_side_that_was_asked_for() {
    let ctx = tables().await;
    let plan = async |step: &str, condition: &str, broadcast: &str| {
        let flow =
            DataFlow::parse(&format!("L, R {step}({condition}, broadcast: '{broadcast}') ~> Out"))
                .unwrap();
        flow.stream(&ctx, "Out").await.unwrap().create_physical_plan().await.unwrap()
    };
    for step in ["join", "lookup", "exists"] {
        for (broadcast, side) in [
            ("left", "left (hint)"),
            ("right", "right (hint)"),
            ("both", "(hint)"),
            ("none", "(auto)"),
        ] {
            assert!(
                shown(&plan(step, "n > { limit}", broadcast).await, "broadcast")
                    .unwrap()
                    .ends_with(side)
            );
        }
        assert!(shown(&plan(step, "n > { limit}", "off").await, "reason").is_some());
        for (broadcast, mode, keys) in [
            ("left", "CollectLeft", "on=[(n@"),
            ("right", "CollectLeft", "on=[( limit@"),
            ("off", "Partitioned", "on="),
        ] {
            let shown = explain(&plan(step, "n === { limit}", broadcast).await);
            assert!(shown.contains(mode) && shown.contains(keys), "{shown}");
        }
    }
    let fuzzy =
        plan("join", "fuzzyCompare(L@k, R@k, 80.00), matchType:'fuzzy', ignoreSpaces: true", "off")
            .await;
    assert_eq!(shown(&fuzzy, "index").as_deref(), Some("edit_distance"));
}

#[tokio::test]
async fn products_self_joins_and_lookups() {
    assert_outputs(&[
        (
            "L derive(one = 1) ~> A  R derive(one = 1) ~> B  A, B join(A@one == B@one) ~> J  J aggregate(pairs = count()) ~> Out",
            "pairs|20",
        ),
        (
            "L select() ~> Other  L, Other join(L@n < Other@n && Other@id == 3) ~> Out",
            "id,k,n,id,k,n|1 a 5 3 NULL 7",
        ),
        ("L filter(id == 3) ~> F  L, F join(L@n < F@n) ~> J  J select(mapColumn(a = L@id, b = F@id)) ~> Out", "a,b|1 3"),
        (
            "L, R join(L@id == R@id) ~> J  J, L exists(R@id == 2 && { limit} > 12) ~> E
             E sink(skipDuplicateMapInputs: true, skipDuplicateMapOutputs: true, input(other as string)) ~> Out",
            "id,k,n, limit|2 b 20 15|2 b 20 15",
        ),
        (
            "L, R lookup(n > { limit}, multiple: false, pickup: 'first', desc({ limit}, false), broadcast: 'right') ~> K
             K derive(found = isMatch()) ~> D  D select(mapColumn(n, { limit}, found)) ~> Out",
            "n, limit,found|20 15 true|20 15 true|5 1 true|7 1 true|NULL NULL false",
        ),
        (
            "L, R lookup(n > { limit}, multiple: false, pickup: 'last', asc(R@k, false), asc({ limit}, true)) ~> K
             K select(mapColumn(n, { limit})) ~> Out",
            "n, limit|20 1|20 1|5 1|7 1|NULL NULL",
        ),
        (
            "L, R lookup(L@id == R@id, multiple: false, pickup: 'any') ~> K
             K split(isMatch(), disjoint: false) ~> S@(known, unknown)  S@known select(mapColumn(S@known@n)) ~> Out",
            "n|20|20",
        ),
    ])
    .await;
}

#[tokio::test]
async fn a_fuzzy_join_scores_its_pairs() {
    let ctx = tables().await;
    ctx.sql("CREATE TABLE a (x TEXT) AS VALUES ('Ice Cream'), ('abcde'), ('abXYe'), ('')")
        .await
        .unwrap();
    ctx.sql("CREATE TABLE b (y TEXT) AS VALUES ('IceCream'), ('abcdf'), ('')").await.unwrap();
    let script = "A, B join(fuzzyCompare(x, y, 80.00), joinType:'left', matchType:'fuzzy', \
                  ignoreSpaces: true, scoreColumn:'score', broadcast: 'off') ~> Out";
    let expected =
        ["x,y,score", "  100.0", "Ice Cream IceCream 100.0", "abXYe NULL NULL", "abcde abcdf 80.0"];
    assert_eq!(output(&ctx, script).await.unwrap(), expected);
}

#[tokio::test]
async fn a_cross_join_warns_unless_it_uses_both_sides() {
    let ctx = tables().await;
    for (condition, rows, warnings) in [("true()", 20, 1), ("n > 6", 12, 1), ("n > { limit}", 8, 0)]
    {
        let flow =
            DataFlow::parse(&format!("L, R join({condition}, joinType:'cross') ~> Out")).unwrap();
        let (frame, found) = flow.stream_with_warnings(&ctx, "Out").await.unwrap();
        assert_eq!((frame.count().await.unwrap(), found.len()), (rows, warnings));
    }
}
