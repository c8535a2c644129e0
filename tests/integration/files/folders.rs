//! Folders, globs and `column=value` subfolders.

use super::{Folder, assert_quiet};

#[test]
fn folders_and_globs_match_columns_by_name() {
    let folder = Folder::with("in/a.csv", "lo,hi\n1,2\n");
    folder.write("in/b.CSV", "HI;LO\n4,5;3\n");
    for stray in ["in/_SUCCESS", "in/README.md", "in/.hidden.csv", "in/notes.txt"] {
        folder.write(stray, "not, a, table");
    }
    for path in ["in", "in/", "in/*.csv"] {
        let sql = format!(
            "CREATE TABLE \"in.x\" AS SELECT * FROM '{path}'; SELECT * FROM \"in.x\" ORDER BY lo"
        );
        assert_quiet(folder.run(&["-c", &sql]), "lo,hi\n1,2.0\n3,4.5\n");
    }
    assert!(folder.query("in/*.tsv", &[], "").errors.contains("no file"));
}

#[test]
fn subfolders_add_columns_and_change_nothing_else() {
    let sql = "SELECT DISTINCT code, lo, land, arrow_typeof(land) AS type FROM t ORDER BY code";
    let rows = "code,lo,land,type\n007,1.5,a+b/c,TYPE\n012,,,TYPE\n";
    let rows = rows.replace("TYPE", "\"Dictionary(UInt16, Utf8)\"");
    let folder = Folder::new();
    let write = |root: &str, first: &str, second: &str| {
        folder.write(&format!("{root}/land=a+b%2Fc/1.{root}"), first);
        folder.write(&format!("{root}/land=__HIVE_DEFAULT_PARTITION__/2.{root}"), second);
    };
    write("csv", "Code;Lo\n007;1,5\n", "lo,code\nn/a,012\n");
    assert_quiet(folder.query("csv", &["null=n/a"], sql), &rows);
    write("json", "\u{feff}{\"code\": \"007\", \"lo\": 1.5}", "[{\"code\": \"012\"}]");
    assert_quiet(folder.query("json", &[], sql), &rows);

    write("tsv", &format!("code\tlo\n{}", "007\t1.5\n".repeat(150_000)), "code\tlo\n012\t\n");
    let outcome = folder.query("./tsv/", &[], &format!("{sql}; EXPLAIN {sql}"));
    assert!(outcome.out.starts_with(&rows) && outcome.out.contains("file_type=csv"));
}

#[test]
fn no_file_in_irregular_subfolders_is_lost_or_read_twice() {
    let sql = "SELECT n, a FROM t ORDER BY n";
    for (path, row) in [
        ("a=y/2.PARQUET", "2,y\n"),
        ("a=y/more/2.parquet", "2,y\n"),
        ("more/a=y/2.parquet", "2,y\n"),
        ("b=z/a=y/2.parquet", "2,y\n"),
        ("2.parquet", "2,\n"),
        ("a=x/.2.parquet", ""),
        ("_temporary/a=x/2.parquet", ""),
    ] {
        let folder = Folder::new();
        let copy = |n, path| format!("COPY (SELECT {n} AS n) TO 't/{path}' STORED AS PARQUET;");
        assert_eq!(folder.run(&["-c", &(copy(1, "a=x/1.parquet") + &copy(2, path))]).errors, "");
        assert_quiet(folder.query("t", &[], sql), &format!("n,a\n1,x\n{row}"));
    }
}

#[test]
fn a_column_in_both_the_files_and_the_subfolders_is_read_once() {
    let folder = Folder::with("csv/a=1/t.csv", "A,n\n1,2\n");
    folder.run(&["-c", "COPY (SELECT 1 AS a, 2 AS n) TO 'parquet/a=1/t.parquet'"]);
    for root in ["csv", "parquet"] {
        assert_quiet(folder.query(root, &[], "SELECT * FROM t"), "a,n\n1,2\n");
    }
}

#[test]
fn files_of_any_format_are_matched_by_column_name() {
    for format in ["arrow", "parquet", "json"] {
        let folder = Folder::new();
        let copies = format!(
            "COPY (SELECT 1 AS lo, 2 AS hi) TO 't/1.{format}';
             COPY (SELECT 4 AS hi, 3 AS lo) TO 't/2.{format}';
             COPY (SELECT 6 AS hi) TO 't/3.{format}'"
        );
        assert_eq!(folder.run(&["-c", &copies]).errors, "");
        let sql = "SELECT * FROM t ORDER BY hi";
        assert_quiet(folder.query(&format!("t/[12].{format}"), &[], sql), "lo,hi\n1,2\n3,4\n");
        assert_quiet(folder.query("t", &[], sql), "lo,hi\n1,2\n3,4\n,6\n");
    }
}
