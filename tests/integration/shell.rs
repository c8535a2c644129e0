//! The `bjoin` program, run as a user runs it.

use std::io::{BufRead, BufReader, Write};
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
        .env_remove("RUST_BACKTRACE")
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
    let cases: [(&[&str], i32, &str); 12] = [
        (&["--table", "t=missing.csv", "-c", "SELECT 1"], 1, "missing.csv"),
        (&["-f", "missing.sql"], 1, "missing.sql"),
        (&["-c", "SELECT * FROM 'missing.parquet'"], 1, "missing.parquet"),
        (&["-c", "SELEC 1; SELECT 2"], 1, "SELEC"),
        (&["-c", "SELECT 'open"], 1, "Unterminated"),
        (&["--tabel", "x"], 2, "--tabel"),
        (&["--table", "x"], 2, "NAME=PATH"),
        (&["--format", "xml"], 2, "nd-json"),
        (&["--read", "dates=ymd"], 2, "dmy or mdy"),
        (&["--read", "typo.skip=1"], 2, "typo"),
        (&["--cluster", "localhost"], 2, "HOST:PORT"),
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
fn a_large_join_without_an_index_warns_once() {
    let join = |condition: &str| {
        let sql =
            format!("SELECT count(*) FROM range(9000) a(x) JOIN range(5000) b(y) ON {condition}");
        bjoin(&["-q", "-c", &sql]).errors
    };
    let warning = "warning: a large join compares every pair of rows, because no index fits a.x % (b.y + 1) = 77\n";
    assert_eq!(join("x > 2 AND x % (y + 1) = 77"), warning);
    assert_eq!(join("x BETWEEN y AND y + 1"), "");
}

#[cfg(unix)]
#[test]
fn ctrl_c_cancels_a_statement() {
    let endless = "SELECT 1; SELECT count(*) FROM range(1000000) a(x) JOIN range(1000000) b(y) ON x % (y + 1) = 77";
    let mut command = Command::new(env!("CARGO_BIN_EXE_bjoin"));
    let mut child =
        command.args(["-c", endless]).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let mut errors = BufReader::new(child.stderr.take().unwrap()).lines();
    assert!(errors.next().unwrap().unwrap().starts_with("Elapsed"));
    let kill = Command::new("sh").args(["-c", "kill -INT $0", &child.id().to_string()]).status();
    assert!(kill.unwrap().success());
    assert_eq!(errors.last().unwrap().unwrap(), "error: cancelled");
    assert_eq!(child.wait().unwrap().code(), Some(130));
}

#[test]
fn a_column_is_found_in_any_letter_case() {
    let tables = "CREATE TABLE a (\"Lo\" INT) AS VALUES (1); CREATE TABLE b (lo INT) AS VALUES (1)";
    let sql = format!(
        "{tables}; SELECT a.lo + b.\"LO\" AS n FROM a JOIN b ON a.lo = b.lo; SELECT lo, hi FROM a"
    );
    let outcome = bjoin(&["-q", "--format", "csv", "-c", &sql]);
    assert_eq!(outcome.out, "n\n2\n");
    assert!(outcome.errors.contains("No field named hi"), "{}", outcome.errors);
}

#[cfg(not(feature = "ballista"))]
#[test]
fn a_build_without_ballista_says_how_to_get_it() {
    for arguments in [&["scheduler"][..], &["--cluster", "localhost:1"]] {
        assert!(bjoin(arguments).errors.contains("--features ballista"));
    }
}
