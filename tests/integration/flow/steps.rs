//! The steps around a join.

use datafusion_broadcast_join::DataFlow;

use super::{assert_outputs, tables};
use crate::support::sorted_rows;

#[tokio::test]
async fn each_step_gives_its_rows() {
    assert_outputs(&[
        ("F sink() ~> Out  L filter(n > 6 && id > 2) ~> F", "id,k,n|3 NULL 7"),
        ("source(output(N as string, id as double), limit: 1, format: 'delimited', wildcardPaths:['a']) ~> L  L select() ~> Out", "N,id|5 1.0"),
        ("source(output(n as long, gone as date), allowSchemaDrift: true) ~> L  L filter(byName('k') == 'a') ~> Out", "n,gone,id,k|5 NULL 1 a"),
        ("L filter(id == 1) ~> source  source derive(n = n + 1, twice = :t + :t, t := n * 10) ~> Out", "id,k,n,twice|1 a 6 100"),
        ("L filter(id == 1) ~> F  F derive(each(match(type == 'integer'), $$ = $$ * 2, $$ + '_text' = toString($$))) ~> Out", "id,k,n,id_text,n_text|2 a 10 1 5"),
        ("R filter(id == 6) ~> F  F select(mapColumn(each(match(!in(['k'], name)), replace($$, ' ') = $$))) ~> Out", "id,limit|6 99"),
        ("L filter(id == 1) ~> F  F select(mapColumn(each(patternMatch(`(.)d`), upper($1) = $$), each(match(position == 3)))) ~> Out", "I,n|1 5"),
        ("L filter(id == 1) ~> F  F select(mapColumn(a = id, b = id, a = n), skipDuplicateMapInputs: false, skipDuplicateMapOutputs: false) ~> Out", "a,b,a|1 1 5"),
        ("L filter(id == 1) ~> F  F select(mapColumn(a = id, b = id, a = n), skipDuplicateMapInputs: true, skipDuplicateMapOutputs: true) ~> Out", "a|1"),
        ("L filter(id == 1) ~> F  F cast(output(n as double, k as integer), errors: true) ~> Out", "id,k,n|1 NULL 5.0"),
        (
            "L aggregate(groupBy(big = n > 6), rows = count(), mean = round(sum(n) / count(n), 1), kinds = countDistinct(k), twos = countIf(id == 2)) ~> Out",
            "big,rows,mean,kinds,twos|NULL 1 NULL 1 0|false 1 5.0 1 0|true 3 15.7 1 2",
        ),
        (
            "L sort(desc(id, false)) ~> S  S aggregate(a = first(n), b = first(n, true()), c = last(k), d = collect(n), e = max(k), f = max(k)) ~> Out",
            "a,b,c,d,e,f|NULL 7 a [7, 20, 20, 5] b b",
        ),
        ("L aggregate(groupBy(id), each(match(true()), $$ = first($$))) ~> A  A filter(id == 2) ~> Out", "id,k,n|2 b 20"),
        ("L filter(id == 1) ~> A  R filter(id == 6) ~> B  A, B union(byName: true) ~> Out", "id,k,n, limit|1 a 5 NULL|6 d NULL 99"),
        ("L filter(id == 1) ~> A  A select(mapColumn(k, id, n)) ~> B  A, B union(byName: false) ~> Out", "id,k,n|1 a 5|a 1 5"),
        ("L split(n > 6, id < 3, disjoint: false) ~> S@(big, early, rest)  S@early, S@rest union(byName: true) ~> Out", "id,k,n|1 a 5|4 D NULL"),
        ("L split(n > 6, id == 2, disjoint: true, partitionBy('hash', 1)) ~> S@(big, two)  S@two select(mapColumn(n)) ~> Out", "n|20|20"),
        ("L window(over(k), x = @(a = #item ? string)) ~> Unused  L filter(id == 1 /* it's (the first */) ~> Out", "id,k,n|1 a 5"),
    ])
    .await;
}

#[tokio::test]
async fn a_sort_orders_the_output() {
    let flow = DataFlow::parse(
        "L sort(desc(k, true), caseInsensitive: true) ~> S  S select(mapColumn(id)) ~> Out",
    )
    .unwrap();
    let batches = flow.stream(&tables().await, "Out").await.unwrap().collect().await.unwrap();
    let rows = batches.iter().flat_map(|batch| {
        (0..batch.num_rows()).flat_map(|row| sorted_rows(&[batch.slice(row, 1)]))
    });
    assert_eq!(rows.collect::<Vec<_>>(), ["3", "4", "2", "2", "1"]);
}

#[tokio::test]
async fn parameters_have_defaults_and_can_be_set() {
    let ctx = tables().await;
    let script = "parameters{ least as integer (3), above as long ($least * 2), keys as string[] (['b']), unused as date }
                  L filter(n > $above || in($keys, k)) ~> F  F aggregate(ids = sum(id)) ~> Out";
    for (given, expected) in [
        (vec![], "7"),
        (vec![("least", "1")], "8"),
        (vec![("above", "99"), ("keys", "['D', 'a']")], "5"),
    ] {
        let flow = given.iter().fold(DataFlow::parse(script).unwrap(), |flow, (name, value)| {
            flow.with_parameter(name, value).unwrap()
        });
        assert_eq!(
            sorted_rows(&flow.stream(&ctx, "Out").await.unwrap().collect().await.unwrap()),
            [expected]
        );
    }
    let wrong = DataFlow::parse(script)
        .unwrap()
        .with_parameter("least", "1; DROP")
        .unwrap()
        .stream(&ctx, "Out")
        .await;
    assert!(wrong.unwrap_err().to_string().contains("is not of type integer"));
    assert!(
        DataFlow::parse(script)
            .unwrap()
            .with_parameter("lest", "1")
            .unwrap_err()
            .to_string()
            .contains("did you mean least?")
    );
}
