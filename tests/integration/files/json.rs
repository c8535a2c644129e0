//! JSON, read by us when it is small and by DataFusion when it is large.

use super::{Folder, assert_quiet};

#[test]
fn a_late_value_is_read_exactly() {
    let filler = format!("{{\"n\": 1, \"text\": \"\\\\\\\"}}]{}\"}}", "x".repeat(1000));
    let too_long = "9".repeat(39);
    for (late, expected, is_parallel) in [
        ("18446744073709551615", "1\n18446744073709551615", true),
        ("-9223372036854775809", "-9223372036854775809\n1", true),
        (&too_long, &format!("1\n{too_long}"), false),
        ("1e30", "1.0\n1e30", true),
        ("0.30000000000000004", "0.30000000000000004\n1.0", true),
        ("\"007\"", "007\n1", false),
    ] {
        let (folder, mut script) = (Folder::new(), String::new());
        for (name, rows) in [("small", 1), ("large", 1100)] {
            let mut objects = vec![filler.clone(); rows];
            objects.push(format!("{{\"n\": {late}}}"));
            folder.write(&format!("{name}.jsonl"), objects.join("\r\n"));
            folder.write(&format!("{name}.json"), format!("[{}]\n", objects.join(",")));
            for extension in ["jsonl", "json"] {
                script += &format!("SELECT DISTINCT n FROM '{name}.{extension}' ORDER BY n;");
            }
        }
        assert_quiet(folder.run(&["-c", &script]), &format!("n\n{expected}\n").repeat(4));
        let plan = folder.query("large.jsonl", &[], "EXPLAIN SELECT * FROM t").out;
        assert_eq!(plan.contains("file_type=json"), is_parallel, "{late}");
    }
}

#[test]
fn objects_may_be_laid_out_in_any_way() {
    let row = format!("{{\"n\": 1, \"text\": \"{}\"}}", "x".repeat(120));
    let (lines, items) = (format!("{row}\n").repeat(9000), vec![row; 9000].join(","));
    for contents in [
        format!("{lines}{{\"n\": 1}}{{\n\"n\": 1\n}}"),
        format!("{lines}[{{\"n\": 1}}, {{\"n\": 1}}]"),
        format!("[{items}]\n[{{\"n\": 1}}, {{\"n\": 1}}]"),
        format!("[{items}]\n{{\"n\": 1}}\n{{\"n\": 1}}"),
    ] {
        let folder = Folder::with("t.json", contents);
        assert_quiet(folder.query("t.json", &[], "SELECT sum(n) AS n FROM t"), "n\n9002\n");
    }
}

#[test]
fn a_fault_is_named_with_its_place() {
    for (contents, cause) in [
        ("[{\"a\": 1},\n2]", "item 2 on line 2 is not a JSON object"),
        ("{\"a\": 1}\n\n{\"a\": }", "item 2 on line 3 is not valid JSON"),
        ("{\"a\": 1}\n{\"a\": \"}", "item 2 on line 2 is not closed"),
        ("[{\"a\": 1},", "its array is not closed"),
        ("[]", "no object"),
    ] {
        let outcome = Folder::with("t.json", contents).query("t.json", &[], "SELECT * FROM t");
        assert!(outcome.status == 1 && outcome.errors.contains(cause), "{}", outcome.errors);
    }
}

#[test]
fn a_nested_value_may_change_its_type() {
    let row = format!("{{\"a\": {{\"b\": [1]}}, \"text\": \"{}\"}}\n", "x".repeat(1000));
    let folder = Folder::with("t.json", row.repeat(1100) + "{\"a\": {\"b\": [\"007\"]}}");
    let sql = "SELECT DISTINCT a['b'][1] AS b FROM t ORDER BY b";
    assert_quiet(folder.query("t.json", &[], sql), "b\n007\n1\n");
}

#[test]
fn a_nested_number_beyond_64_bits_is_exact() {
    let (long, longer) = ("18446744073709551617", "9".repeat(39));
    let usual = format!("{{\"a\": [{{\"id\": 1}}, null], \"text\": \"{}\"}}\n", "x".repeat(1000));
    for rows in [1, 1100] {
        for (late, expected) in [(long, long), (&longer, &longer), ("1e30", "1e30")] {
            let last = format!(r#"{{"a": [{{"id": {late}, "rate": 0.5}}], "b": [[2, {long}]]}}"#);
            let folder = Folder::with("t.json", usual.repeat(rows) + &last);
            let sql = "SELECT a[1]['id'] AS id, a[1]['rate'] AS rate, b[1][2] AS b FROM t \
                WHERE text IS NULL";
            let outcome = folder.query("t.json", &[], sql);
            assert_quiet(outcome, &format!("id,rate,b\n{expected},0.5,{long}\n"));
        }
    }
}

#[test]
fn any_list_may_hold_nulls() {
    let row = r#"{"a": [null, {"n": 1}], "b": [[2, null], null], "c": [null]}"#;
    let sql = "SELECT a[2]['n'] AS a, b[1][1] AS b, array_length(a) + array_length(b) + \
        array_length(c) AS items FROM t";
    assert_quiet(Folder::with("t.json", row).query("t.json", &[], sql), "a,b,items\n1,2,5\n");
}

#[test]
fn dates_are_typed_as_in_csv() {
    let row = r#"{"d": "2024-01-31", "s": {"at": ["9:30 PM"]}, "e": "31.01.2024", "n": "7"}"#;
    let sql = "SELECT DISTINCT d + 1 AS d, s['at'][1] AS at, e, n || '' AS n FROM t";
    let folder = Folder::with("t.json", row);
    super::assert_quiet(
        folder.query("t.json", &[], sql),
        "d,at,e,n\n2024-02-01,21:30:00,2024-01-31,7\n",
    );
    folder.write("t.json", "{\"d\": \"2024-01-31T01:00:00+01:00\"}\n".repeat(40_000));
    let outcome = folder.query("t.json", &[], "SELECT max(d) AS d FROM t; EXPLAIN FROM t");
    assert!(
        outcome.out.starts_with("d\n2024-01-31T00:00:00Z\n")
            && outcome.out.contains("file_type=json")
    );
    folder.write("t.json", r#"{"d": "01/02/2024"}"#);
    assert!(folder.query("t.json", &[], "FROM t").errors.contains("--read t.dates=dmy"));
    super::assert_quiet(folder.query("t.json", &["t.dates=dmy"], "FROM t"), "d\n2024-02-01\n");
}

#[test]
fn a_field_that_is_nested_in_different_ways_stays_json() {
    let rows = r#"[{"g": {"c": [1, 2]}, "x": 1}, {"g": {"c": [[1, 2]]}, "x": {"y": "z"}}]"#;
    let outcome = Folder::with("t.json", rows).query("t.json", &[], "SELECT g['c'] AS c, x FROM t");
    assert_eq!(outcome.out, "c,x\n\"[1,2]\",1\n\"[[1,2]]\",\"{\"\"y\"\":\"\"z\"\"}\"\n");
    assert!(outcome.errors.contains("g.c is read as JSON text"), "{}", outcome.errors);
}
