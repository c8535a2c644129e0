//! What is read or written keeps its values, or says what it has changed.

use std::io::{Cursor, Write};

use rust_xlsxwriter::Workbook;

use super::{Folder, assert_quiet, read};
use crate::shell::bjoin_in;

const TWO_NAMESAKES: &str = "SELECT * FROM (SELECT 1 AS n) a JOIN (SELECT 2 AS n) b ON a.n < b.n";

#[test]
fn a_repeated_name_gets_a_number_where_the_format_needs_one() {
    for ending in ["parquet", "json", "arrow"] {
        let sql = format!("COPY ({TWO_NAMESAKES}) TO 'o.{ending}'; FROM 'o.{ending}'");
        let outcome = Folder::new().run(&["-c", &sql]);
        assert_eq!(outcome.out, "count\n1\nn,n_2\n1,2\n");
        assert!(outcome.errors.contains("written as n_2"), "{}", outcome.errors);
    }
    assert_quiet(
        Folder::new().run(&["-c", &format!("COPY ({TWO_NAMESAKES}) TO STDOUT")]),
        "n,n\n1,2\n",
    );
}

#[test]
fn null_partitions_lists_and_order_survive_a_copy() {
    let rows = "SELECT * FROM (VALUES (1, 7), (2, NULL)) t(id, k)";
    let sql =
        format!("COPY ({rows}) TO 'o/' STORED AS PARQUET PARTITIONED BY (k); FROM 'o' ORDER BY id");
    assert_quiet(Folder::new().run(&["-c", &sql]), "count\n2\nid,k\n1,7\n2,\n");
    assert_quiet(
        Folder::new().run(&["-c", "COPY (SELECT [1, 2] AS l) TO STDOUT"]),
        "l\n\"[1, 2]\"\n",
    );

    let sorted = "SELECT value::TEXT AS v FROM range(40000) ORDER BY value DESC";
    let lines: String = (0..40000).rev().map(|value| format!("{value}\n")).collect();
    for sql in [sorted.into(), format!("COPY ({sorted}) TO STDOUT")] {
        let sql = format!("SET datafusion.execution.target_partitions = 4; {sql}");
        assert!(Folder::new().run(&["--guard-formulas", "-c", &sql]).out == format!("v\n{lines}"));
    }
}

#[test]
fn a_time_with_an_offset_is_an_instant() {
    let plain = "2024-01-01T10:00:00\n".repeat(60_000);
    for (name, contents) in [
        ("t.csv", "at\n2024-01-01T17:00:00+02:00\n".to_owned()),
        ("t.csv", format!("at\n{plain}2024-01-01T15:00:00Z\n")),
        ("t.json", r#"{"at": "2024-01-01T15:00:00Z"}"#.into()),
    ] {
        let outcome = Folder::with(name, contents).query(name, &[], "SELECT max(t.at) AS m FROM t");
        assert_quiet(outcome, "m\n2024-01-01T15:00:00Z\n");
    }
}

#[test]
fn each_statement_sees_the_files_as_they_are() {
    let copy = |k| {
        format!(
            "COPY (SELECT 1 AS id, {k} AS k) TO 'o/' STORED AS PARQUET PARTITIONED BY (k); SELECT count(*) AS n FROM 'o';"
        )
    };
    assert!(Folder::new().run(&["-c", &(copy(1) + &copy(2))]).out.ends_with("n\n2\n"));

    let lines: String = (0..100_000).map(|row| format!("{row},{}\n", row + 1_000_000)).collect();
    let sql = "CREATE VIEW v AS FROM t; CREATE VIEW w AS FROM 't.csv'; COPY (SELECT hi, lo FROM t) TO 't.csv'; \
               SELECT max(lo) AS m FROM v UNION ALL SELECT max(lo) FROM w UNION ALL SELECT max(lo) FROM t";
    let outcome = Folder::with("t.csv", format!("lo,hi\n{lines}")).query("t.csv", &[], sql);
    assert_quiet(outcome, "count\n100000\nm\n99999\n99999\n99999\n");
}

#[test]
fn a_table_with_a_log_is_not_read_as_loose_files() {
    for (log, format) in [
        ("_delta_log/0.json", "Delta"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("metadata/v1.metadata.json", "Iceberg"),
    ] {
        let folder = Folder::with(&format!("d/{log}"), "{}");
        folder.run(&["-c", "COPY (SELECT 1 AS x) TO 'd/data/a.parquet'"]);
        for path in ["d", "d/data", "d/*/*.parquet"] {
            assert!(folder.query(path, &[], "FROM t").errors.contains(format), "{path}");
        }
    }
}

#[test]
fn a_folder_loses_no_data_in_silence_and_shows_nothing_hidden() {
    let folder = Folder::new();
    folder.run(&[
        "-c",
        "COPY (SELECT 1::INT AS x) TO 'd/a.parquet'; COPY (SELECT 2 AS x) TO 'd/b.parquet'",
    ]);
    assert_quiet(folder.query("d", &[], "SELECT sum(x) AS s FROM t"), "s\n3\n");
    std::fs::rename(folder.0.path().join("d/b.parquet"), folder.0.path().join("d/000_0")).unwrap();
    assert_quiet(folder.query("d", &[], "SELECT sum(x) AS s FROM t"), "s\n3\n");
    folder.write("d/more", "x\n4\n");
    assert!(folder.query("d", &[], "FROM t").errors.contains("more: it is taken for a note"));

    folder.write("e/2024/a.csv", "x,y\n1,2\n");
    folder.write("e/_temporary/a.csv", "x,y\n1,2\n");
    assert_quiet(folder.query("e/**/*.csv", &[], "FROM t"), "x,y\n1,2\n");
}

#[test]
fn a_zip_archive_of_one_file_is_read() {
    let zipped = |names: &[&str]| {
        let mut archive = zip::ZipWriter::new(Cursor::new(vec![]));
        for name in names {
            archive.start_file(*name, zip::write::SimpleFileOptions::default()).unwrap();
            archive.write_all(b"a\tb\n1\t2\n").unwrap();
        }
        Folder::with("t.zip", archive.finish().unwrap().into_inner()).query("t.zip", &[], "FROM t")
    };
    assert_quiet(zipped(&["in/t.tsv", "__MACOSX/._t.tsv"]), "a,b\n1,2\n");
    assert!(zipped(&["a.csv", "b.csv"]).errors.contains("zip archive of 2 files"));
}

#[test]
fn standard_csv_is_read_as_it_is() {
    let escapes = "id,j\n1,\"{\"\"a\"\": \"\"say \\\"\"hi\\\"\"\"\"}\"\n2,\"c:\\\\d,\"\n";
    let rare_note = format!(
        "name,n,note\nAnn,,\n{}Cy,,retired\n{}Ed,,\n",
        "Bob,1,\n".repeat(6),
        "Di,2,\n".repeat(19)
    );
    for contents in [escapes, &rare_note, "id,s\n1,\"a\r\nb\rc\"\n"] {
        assert_quiet(read(contents, &[]), contents);
    }
    assert!(
        read(format!("a{}\n", ",1".repeat(70_000)), &[]).errors.contains("more than 65536 cells")
    );
}

#[test]
fn amounts_stay_text_with_a_warning_until_they_are_given_a_type() {
    let amounts = "id,paid\n1,$90.00\n2,\"$1,200.50\"\n3,-$5\n4,($1.25)\n";
    let outcome = read(amounts, &[]);
    assert!(
        outcome.out == amounts && outcome.errors.contains("types=paid:float"),
        "{}",
        outcome.errors
    );
    assert_quiet(
        read(amounts, &["types=paid:float"]),
        "id,paid\n1,90.0\n2,1200.5\n3,-5.0\n4,-1.25\n",
    );
}

#[test]
fn a_workbooks_cell_keeps_its_type() {
    let mut workbook = Workbook::new();
    let sheet = workbook.add_worksheet();
    sheet.write_row(0, 0, ["v", "code"]).unwrap().write_column(1, 0, [1.234, -0.05]).unwrap();
    sheet.write_column(1, 1, ["1.10", "12E3"]).unwrap();
    let folder = Folder::with("t.xlsx", workbook.save_to_buffer().unwrap());
    let outcome = folder.query("t.xlsx", &[], "FROM t");
    assert!(
        outcome.out == "v,code\n1.234,1.10\n-0.05,12E3\n" && outcome.errors.contains("text cells")
    );
    assert_eq!(
        folder.query("t.xlsx", &["decimal=comma"], "SELECT v FROM t").out,
        "v\n1.234\n-0.05\n"
    );
    let options = ["sheet_index=0", "range=B1:B2", "infer=false"];
    assert_eq!(folder.query("t.xlsx", &options, "FROM t").out, "code\n1.10\n");
    assert!(folder.query("t.xlsx", &["sheet_index=1"], "FROM t").errors.contains("1 sheets"));
}

#[test]
fn an_uneven_json_field_leaves_numbers_as_they_are_written() {
    let objects =
        r#"{"id": 12345678901234567890123, "a": {"z": 1.10, "s": "x y"}} {"id": 1, "a": [1]}"#;
    let outcome = Folder::with("t.json", objects).query("t.json", &[], "FROM t");
    assert_eq!(
        outcome.out,
        "id,a\n12345678901234567890123,\"{\"\"z\"\":1.10,\"\"s\"\":\"\"x y\"\"}\"\n1,[1]\n"
    );
}

#[test]
fn a_pipe_is_read_once_however_its_columns_are_spelled() {
    let arguments = ["-q", "--format", "csv", "-c", r#"SELECT "Name" FROM '/dev/stdin'"#];
    assert_quiet(bjoin_in(Folder::new().0.path(), &arguments, "Name,x\na,1\n"), "name\na\n");
}

#[test]
fn a_flow_follows_its_sources_options_unless_told_otherwise() {
    let folder = Folder::with("t.csv", "title\n1;1.10;-\n2;1.1;x\n");
    let source = "source(output({_col0_} as integer), allowSchemaDrift: true, columnDelimiter: ';', skipLines: 1, nullValue: '-') ~> S";
    folder.write("f.dfs", format!("{source}\nS window(asc({{_col0_}}, true), before = lag({{_col0_}}), zero = lag(1, 1, 0), all = size(collect(column_3))) ~> Out"));
    let run = |more: &[&str]| {
        folder.run(&[&["flow", "f.dfs", "--table", "S=t.csv", "--preview", "Out"], more].concat())
    };
    let header = "_col0_,column_2,column_3,before,zero,all";
    assert_quiet(run(&[]), &format!("{header}\n1,1.10,,,0,1\n2,1.1,x,1,1,2\n"));
    assert_quiet(
        run(&["--read", "skip=2", "--read", "infer=true"]),
        &format!("{header}\n2,1.1,x,,0,1\n"),
    );
}

#[test]
fn a_view_whose_file_has_lost_a_column_fails_only_when_it_is_read() {
    let broken = "CREATE VIEW v AS SELECT a FROM 't.csv'; COPY (SELECT 5 AS other) TO 't.csv';";
    let run =
        |rest: &str| Folder::with("t.csv", "a\n1\n").run(&["-c", &format!("{broken} {rest}")]);
    assert!(run("FROM v").errors.contains("the files of v have changed"));
    assert_quiet(run("DROP VIEW v"), "count\n1\n");
    assert_quiet(run("CREATE OR REPLACE VIEW v AS FROM 't.csv'; FROM v"), "count\n1\nother\n5\n");
}

#[test]
fn a_negative_partition_value_is_no_formula() {
    let sql = "COPY (SELECT 1 AS x, -2 AS k) TO 'o/' STORED AS CSV PARTITIONED BY (k)";
    let folder = Folder::new();
    assert_quiet(folder.run(&["--guard-formulas", "-c", sql]), "count\n1\n");
    assert!(folder.0.path().join("o/k=-2").is_dir());
}
