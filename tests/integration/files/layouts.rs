//! Delimiters, quotes, comments and titles.

use super::{Folder, assert_quiet, read};
use crate::shell::bjoin_in;

#[test]
fn comments_quotes_and_times_are_read_as_meant() {
    let notes = "# by us, today\n#\n#note\n".repeat(500);
    for (contents, rows) in [
        (
            format!("{notes}day,rain\n1,0.5\n# dry, then, wet\n2,1.5\n").as_str(),
            "day,rain\n1,0.5\n2,1.5\n",
        ),
        ("# gauge 7\n# day;rain\n1;0,5\n", "day,rain\n1,0.5\n"),
        ("#id,name\n1,a\n", "#id,name\n1,a\n"),
        ("# of legs,name\n", "# of legs,name\n"),
        ("colour,n\n#FF0000,1\n#00FF00,2\n", "colour,n\n#FF0000,1\n#00FF00,2\n"),
        (
            "id,q,n\n1,\"say \\\"go, now\\\" \\\\\",5\n2,\"5\\\"\",6\n",
            "id,q,n\n1,\"say \"\"go, now\"\" \\\",5\n2,\"5\"\"\",6\n",
        ),
        ("id,path\n1,\"C:\\\"\n2,\"D:\\\"\n", "id,path\n1,C:\\\n2,D:\\\n"),
        ("\"a, b\"\t\"c\"\n\"d, e\"\t\"1\"\n", "\"a, b\",c\n\"d, e\",1\n"),
        (
            "at\n9:30\n12:05 AM\n1:02:03.5 p.m.\n9pm\n24:00\n",
            "at\n09:30:00\n00:05:00\n13:02:03.500\n21:00:00\n23:59:59.999999999\n",
        ),
        ("id,day\n1,01-01-90\n2,12-13-04\n", "id,day\n1,1990-01-01\n2,2004-12-13\n"),
        ("id,day\n1,24-01-15\n", "id,day\n1,24-01-15\n"),
        ("id,sum\n1,\"1499,00\"\n2,\"12,5\"\n", "id,sum\n1,1499.0\n2,12.5\n"),
    ] {
        assert_quiet(read(contents, &[]), rows);
    }
    let folder = Folder::with("t.tsv", "a\tb, c, d\n1\tx, y, z\n");
    assert_quiet(folder.query("t.tsv", &[], "SELECT a FROM t"), "a\n1\n");
    folder.write("t.csv", "at,none\n9:30,\n");
    let sql =
        "SELECT \"at\" BETWEEN '6:00' AND '14:00' AS early, arrow_typeof(\"none\") AS own FROM t";
    assert_quiet(folder.query("t.csv", &["types=none:time"], sql), "early,own\ntrue,Time64(ns)\n");
}

/// The options that a message suggests, as a shell would pass them on.
fn advice(message: &str) -> Vec<&str> {
    let option = |rest| match str::strip_prefix(rest, '\'') {
        Some(quoted) => quoted.split('\'').next().unwrap(),
        None => rest.split_whitespace().next().unwrap().trim_end_matches(','),
    };
    message.split("--read ").skip(1).map(option).collect()
}

#[test]
fn a_guess_that_may_lose_a_row_is_told_and_its_advice_works() {
    let prose = "Written by the logger, with its settings\n".repeat(700);
    let settings = "Gain,5\n".repeat(90);
    for (name, contents, nth, rows) in [
        ("t.csv", format!("{prose}a\tb\tc\n1\t2\t3\n").as_str(), None, "a,b,c\n1,2,3\n"),
        ("t.csv", &format!("{settings}a,b,c\n1,2,3\n"), Some(0), "a,b,c\n1,2,3\n"),
        ("t.csv", "# 1,5\n2,6\n3,7\n", Some(1), "column_1,column_2\n2,6\n3,7\n"),
        ("t.csv", "ann,red\nbob,red\n", Some(0), "column_1,column_2\nann,red\nbob,red\n"),
        ("t.csv", "1,open\n2,5\n3,6\n", Some(1), "1,open\n2,5\n3,6\n"),
        ("t.csv", "id,\"a, b\"\n1,\"3,99\"\n", Some(1), "id,\"a, b\"\n1,\"3,99\"\n"),
        ("t.tsv", "a\tb\n1\t\"Open\n2\tx\n", Some(0), "a,b\n1,\"\"\"Open\"\n2,x\n"),
    ] {
        let folder = Folder::with(name, contents);
        let doubt = folder.query(name, &[], "FROM t");
        let options = advice(&doubt.errors);
        assert!(!options.is_empty(), "{rows}");
        let outcome = nth.map_or(folder.query(name, &[], "FROM t"), |nth| {
            folder.query(name, &[options[nth]], "FROM t")
        });
        assert_eq!(outcome.out, rows, "{}", doubt.errors);
    }
    assert_eq!(read("a,n/a\nb,1\nc,2\n", &["null=n/a"]).out, "column_1,column_2\na,\nb,1\nc,2\n");
}

#[test]
fn a_table_may_come_from_standard_input() {
    let run = |arguments: &[&str]| bjoin_in(".".as_ref(), arguments, "a;b\n1;2\n");
    assert_quiet(run(&["--table", "t=-", "-q", "--format", "csv", "-c", "FROM t"]), "a,b\n1,2\n");
    assert_eq!(run(&["--table", "t=-"]).status, 2);
}

#[test]
fn a_large_file_with_decimal_commas_is_read_in_parallel() {
    let rows =
        format!("-1.234,5;1.000;29.02.2024;1/2/2024 9:05;9:30;{}\n", "x".repeat(300)).repeat(4000);
    let sql = "SELECT sum(a) AS a, sum(b) AS b, min(c) AS c, max(d) AS d, max(e) AS e FROM t";
    for (late, expected, is_parallel) in [
        (
            "0,25;7;1.3.2023;13/2/2024;10:00;",
            "-4937999.75,4000007,2023-03-01,2024-02-13T00:00:00,10:00:00",
            true,
        ),
        (
            ";;29.02.2023;13/1/2024;;",
            "-4938000.0,4000000,29.02.2023,2024-02-01T09:05:00,09:30:00",
            false,
        ),
    ] {
        let folder = Folder::with("t.csv", format!("a;b;c;d;e;f\n{rows}{late}\n"));
        let outcome = folder.query("t.csv", &[], &format!("{sql}; EXPLAIN {sql}"));
        assert_eq!(outcome.out.lines().nth(1), Some(expected), "{}", outcome.errors);
        assert!(!is_parallel || outcome.out.contains("file_type=csv"), "{}", outcome.out);
    }
}
