//! The `bjoin` program, run as a user runs it.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

pub struct Outcome {
    pub status: i32,
    pub out: String,
    pub errors: String,
}

pub fn bjoin_in(folder: &Path, arguments: &[&str], input: &str) -> Outcome {
    let mut command = Command::new(env!("CARGO_BIN_EXE_bjoin"));
    command
        .current_dir(folder)
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    // It may fail before it reads.
    _ = child.stdin.take().unwrap().write_all(input.as_bytes());
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Outcome {
        status: output.status.code().unwrap(),
        out: text(output.stdout),
        errors: text(output.stderr),
    }
}

fn bjoin(arguments: &[&str]) -> Outcome {
    bjoin_in(Path::new("."), arguments, "")
}

#[test]
fn joins_csv_and_parquet_files() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(
        folder.path().join("my tiers.CSV"),
        "lo,hi,label\n0,1,low\n2,2,\"mid, or so\"\n",
    )
    .unwrap();
    let script = "\u{feff}-- A script; with a comment.\nSET broadcast_join.mode = right;;\n\
        COPY (SELECT * FROM range(4)) TO 'n.parquet';\n\
        SELECT /*+ BROADCAST('n.parquet', teirs) */ value, label, ';' AS text\n\
        FROM 'n.parquet' LEFT JOIN tiers ON value BETWEEN lo AND hi ORDER BY value -- no semicolon";
    std::fs::write(folder.path().join("script.sql"), script).unwrap();
    let arguments =
        ["--table", "tiers=my tiers.CSV", "--format", "csv", "-m", "64m", "-f", "script.sql"];
    let outcome = bjoin_in(folder.path(), &arguments, "");
    assert_eq!(
        outcome.out, "count\n4\nvalue,label,text\n0,low,;\n1,low,;\n2,\"mid, or so\",;\n3,,;\n",
        "{}",
        outcome.errors
    );
    let (times, others): (Vec<&str>, Vec<&str>) =
        outcome.errors.lines().partition(|line| line.starts_with("Elapsed "));
    assert_eq!(
        times.iter().map(|line| line.split_once('.').unwrap().1.len()).collect::<Vec<_>>(),
        ["123456 seconds.".len(); 3]
    );
    assert!(
        matches!(others[..], [warning] if warning.starts_with("warning: ") && warning.ends_with("did you mean tiers?"))
    );

    let outcome = bjoin_in(
        folder.path(),
        &["--table", "n=n.parquet", "-q", "--format", "csv"],
        "SELECT sum(value) AS s FROM n",
    );
    assert_eq!((outcome.status, &*outcome.out, &*outcome.errors), (0, "s\n6\n", ""));
}

#[test]
fn prints_every_format() {
    let rows = "SELECT 1 AS a, NULL AS b, [2] AS c; SELECT 1 AS a WHERE false";
    for (format, expected) in [
        ("csv", "a,b,c\n1,,[2]\na\n"),
        ("tsv", "a\tb\tc\n1\t\t[2]\na\n"),
        ("json", "[{\"a\":1,\"b\":null,\"c\":[2]}]\n[]\n"),
        ("nd-json", "{\"a\":1,\"b\":null,\"c\":[2]}\n"),
        (
            "table",
            "+---+---+-----+\n| a | b | c   |\n+---+---+-----+\n| 1 |   | [2] |\n+---+---+-----+\n+---+\n| a |\n+---+\n+---+\n",
        ),
    ] {
        assert_eq!(bjoin(&["--format", format, "-c", rows]).out, expected);
    }
}

#[test]
fn a_failure_is_one_line_and_an_exit_status() {
    let cases: [(&[&str], i32, &str); 9] = [
        (&["--table", "t=missing.csv", "-c", "SELECT 1"], 1, "missing.csv"),
        (&["-f", "missing.sql"], 1, "missing.sql"),
        (&["-c", "SELECT * FROM 'missing.parquet'"], 1, "missing.parquet"),
        (&["-c", "SELEC 1; SELECT 2"], 1, "SELEC"),
        (&["-c", "SELECT 'open"], 1, "Unterminated"),
        (&["--tabel", "x"], 2, "--tabel"),
        (&["--table", "x"], 2, "NAME=PATH"),
        (&["--format", "xml"], 2, "nd-json"),
        (&["-m", "lots"], 2, "512m"),
    ];
    for (arguments, status, cause) in cases {
        let outcome = bjoin(arguments);
        assert_eq!(
            (outcome.status, outcome.out.as_str(), outcome.errors.lines().count()),
            (status, "", 1),
            "{arguments:?}"
        );
        assert!(outcome.errors.contains(cause), "{}", outcome.errors);
    }
}

#[test]
fn a_closed_pipe_ends_it_quietly() {
    let mut command = Command::new(env!("CARGO_BIN_EXE_bjoin"));
    command.args(["--format", "csv", "-c", "SELECT * FROM range(1000000)"]);
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    drop(child.stdout.take());
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), output.stderr), (Some(0), vec![]));
}

#[test]
fn the_readmes_join_runs() {
    let readme = include_str!("../../README.md");
    let sql = readme.split_once("cargo run -- -c \"").unwrap().1.split_once('"').unwrap().0;
    assert_eq!(bjoin(&["--format", "csv", "-c", sql]).out, "lo,readings\n0,100\n10,100\n20,100\n");
}
