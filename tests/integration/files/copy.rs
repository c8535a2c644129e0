//! `COPY … TO`.

use calamine::Reader;

use super::{ALL, CLEAN, Folder, ROWS, assert_quiet};

impl Folder {
    fn bytes(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.0.path().join(name)).unwrap()
    }
}

#[test]
fn the_name_tells_the_format() {
    let folder = Folder::with("t.csv", CLEAN);
    for name in ["a.tsv", "a [1].csv.gz", "a.tsv.zst", "a.jsonl.gz", "a.xlsx", "new/a.pq"] {
        assert_quiet(folder.query("t.csv", &[], &format!("COPY t TO '{name}'")), "count\n3\n");
        assert_quiet(folder.query(name, &[], ALL), ROWS);
    }
    assert!(
        folder.bytes("a.tsv").starts_with(b"name\tlo")
            && folder.bytes("a [1].csv.gz").starts_with(&[0x1f, 0x8b])
    );
    for (ending, rows) in [
        ("STDOUT", "a,b\n1,\n"),
        ("'/dev/stdout' (FORMAT csv, HEADER false, DELIMITER '|');", "1|\n"),
        ("STDOUT WITH CSV HEADER NULL AS 'x'", "a,b\n1,x\n"),
        ("STDOUT STORED AS JSON", "{\"a\":1}\n"),
    ] {
        assert_quiet(
            folder.run(&["-c", &format!("COPY (SELECT 1 AS a, NULL::int AS b) TO {ending}")]),
            rows,
        );
    }
}

#[test]
fn text_never_becomes_a_formula_unasked() {
    let (folder, rows) = (
        Folder::new(),
        "SELECT '=1+1' AS \"@a\", -2 AS b, 9007199254740993 AS c, DATE '2024-01-31' AS d",
    );
    let script = format!(
        "COPY ({rows}) TO 'a.xlsx'; COPY ({rows}) TO 'a.csv'; COPY ({rows}) TO 'b.csv' OPTIONS (guard_formulas true)"
    );
    assert_eq!(folder.run(&["-c", &script]).errors, "");
    let (plain, guarded) = (
        "@a,b,c,d\n=1+1,-2,9007199254740993,2024-01-31\n",
        "'@a,b,c,d\n'=1+1,-2,9007199254740993,2024-01-31\n",
    );
    assert_eq!((folder.bytes("a.csv"), folder.bytes("b.csv")), (plain.into(), guarded.into()));
    assert_quiet(folder.run(&["--guard-formulas", "-c", rows]), guarded);
    assert_quiet(folder.run(&["--read", "types=c:integer", "-c", "FROM 'a.xlsx'"]), plain);
    let mut workbook = calamine::open_workbook_auto(folder.0.path().join("a.xlsx")).unwrap();
    assert!(workbook.worksheet_formula("Sheet1").unwrap().is_empty());
}

#[test]
fn a_failure_leaves_the_old_file() {
    for name in ["a.csv", "a.parquet", "a.xlsx", "a.json.gz"] {
        let folder = Folder::with(name, "old");
        let outcome = folder.run(&[
            "-c",
            &format!("COPY (SELECT 1 / (20000 - value) AS n FROM range(30000)) TO '{name}'"),
        ]);
        assert!(outcome.errors.contains("Divide by zero"), "{}", outcome.errors);
        assert_eq!(
            (folder.bytes(name), folder.0.path().read_dir().unwrap().count()),
            ("old".into(), 1)
        );
    }
}

#[test]
fn a_failure_adds_nothing_to_a_folder() {
    for ending in ["STORED AS CSV", "STORED AS PARQUET PARTITIONED BY (odd)"] {
        let folder = Folder::new();
        let copy = |rows: usize| {
            let numbers = format!("SELECT 1 / (90000 - value) n, value % 2 odd FROM range({rows})");
            folder.run(&["-c", &format!("COPY ({numbers}) TO 'out/' {ending}")])
        };
        let entries = || folder.0.path().join("out").read_dir().unwrap().count();
        assert_quiet(copy(10), "count\n10\n");
        let before = entries();
        assert!(copy(100000).errors.contains("Divide by zero"));
        assert_eq!(entries(), before);
        assert_quiet(copy(5), "count\n5\n");
        assert_quiet(folder.query("out", &[], "SELECT count(*) n FROM t"), "n\n15\n");
    }
}
