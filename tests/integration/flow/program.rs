//! `bjoin flow`.

use std::fs;
use std::path::Path;

use tempfile::TempDir;

use crate::shell::{Outcome, bjoin_in};

const SCRIPT: &str = include_str!("../../../examples/flow/pricing.dfs");
const PRICED: &str = "ride,day,cab,price\n001,2024-03-01,city,11.20\n002,2024-03-01,city,35.90\n003,2024-03-02,van,125.30\n004,2024-03-02,bike,\n";

fn example() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for file in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/flow")).unwrap() {
        let file = file.unwrap();
        fs::copy(file.path(), folder.path().join(file.file_name())).unwrap();
    }
    folder
}

fn flow(folder: &Path, script: &str, more: &[&str]) -> Outcome {
    let common = [
        "flow",
        script,
        "--table",
        "Rides=rides.csv",
        "--table",
        "Fares=fares.csv",
        "--format",
        "csv",
    ];
    bjoin_in(folder, &[&common, more].concat(), "")
}

#[test]
fn the_example_runs_however_its_script_is_stored() {
    let folder = example();
    let lines: Vec<String> = SCRIPT.lines().map(|line| format!("{line:?}")).collect();
    let properties = format!(
        r#""properties": {{"type": "MappingDataFlow", "typeProperties": {{"scriptLines": [{}]}}}}"#,
        lines.join(",")
    );
    let other =
        r#"{"name": "Other", "properties": {"typeProperties": {"script": "source() ~> S"}}}"#;
    let template = format!(
        r#"{{"resources": [{other}, {{"name": "[concat(parameters('factoryName'), '/Pricing')]", {properties}}}]}}"#
    );
    let windows = format!("\u{feff}{}", SCRIPT.replace('\n', "\r\n"));
    let stored: [(Vec<u8>, &[&str]); 6] = [
        (SCRIPT.into(), &[]),
        (windows.clone().into(), &[]),
        (windows.encode_utf16().flat_map(u16::to_le_bytes).collect(), &[]),
        (SCRIPT.encode_utf16().flat_map(u16::to_be_bytes).collect(), &[]),
        (format!("{{{properties}}}").into(), &[]),
        (template.into(), &["--flow", "Pricing"]),
    ];
    for (bytes, picks) in stored {
        fs::write(folder.path().join("stored"), bytes).unwrap();
        let outcome = flow(folder.path(), "stored", &[&["--preview", "Out"], picks].concat());
        assert_eq!((outcome.out.as_str(), outcome.errors.as_str()), (PRICED, ""));
    }
    let outcome = flow(folder.path(), "stored", &["--preview", "Out"]);
    assert!(
        outcome.status == 1 && outcome.errors.contains("--flow: Other, Pricing"),
        "{}",
        outcome.errors
    );

    let outcome = flow(
        folder.path(),
        "pricing.dfs",
        &["--preview", "Out", "--rows", "1", "--param", "baseFare=0"],
    );
    assert_eq!(outcome.out, "ride,day,cab,price\n001,2024-03-01,city,7.70\n");
}

#[test]
fn sinks_are_written_whole_or_not_at_all() {
    let folder = example();
    let read = |name| fs::read_to_string(folder.path().join(name)).unwrap();
    let outcome = flow(
        folder.path(),
        "pricing.dfs",
        &["--sink", "Out=o.csv", "--sink", "Out=o.parquet", "--sink", "Out=o.json"],
    );
    assert_eq!((outcome.status, outcome.out.as_str(), read("o.csv").as_str()), (0, "", PRICED));
    assert!(
        read("o.json")
            .starts_with(r#"{"ride":"001","day":"2024-03-01","cab":"city","price":11.20}"#)
    );
    assert_eq!(
        bjoin_in(folder.path(), &["--format", "csv", "-c", "SELECT * FROM 'o.parquet'"], "").out,
        PRICED
    );

    // A cell cannot hold the second sink's text, so it fails after the first is written.
    let long = "Fares derive(long = lpad('', 40000, 'x')) ~> Long";
    fs::write(folder.path().join("pricing.dfs"), format!("{}\n{long}", read("pricing.dfs")))
        .unwrap();
    let outcome =
        flow(folder.path(), "pricing.dfs", &["--sink", "Fares=o.csv", "--sink", "Long=new.xlsx"]);
    assert!(outcome.status == 1 && outcome.errors.contains("workbook"), "{}", outcome.errors);
    assert_eq!((read("o.csv").as_str(), fs::read_dir(folder.path()).unwrap().count()), (PRICED, 6));
}

#[test]
fn explain_needs_no_data_and_a_bad_script_shows_its_line() {
    let folder = example();
    let outcome = bjoin_in(folder.path(), &["flow", "pricing.dfs", "--explain"], "");
    assert!(
        outcome.out.contains("join_type=Left, broadcast=right (hint), index=interval"),
        "{}",
        outcome.errors
    );
    assert_eq!(bjoin_in(folder.path(), &["flow", "pricing.dfs"], "").status, 2);

    fs::write(folder.path().join("bad.dfs"), SCRIPT.replace("km < {to km}", "km < {tokm}"))
        .unwrap();
    let outcome = flow(folder.path(), "bad.dfs", &["--explain"]);
    assert!(
        outcome.status == 1 && outcome.errors.contains("did you mean {to km}?\n --> bad.dfs:8:"),
        "{}",
        outcome.errors
    );
}

#[test]
fn files_get_marks_and_give_their_paths() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, text: &str| fs::write(folder.path().join(name), text).unwrap();
    fs::create_dir_all(folder.path().join("root/year=2024")).unwrap();
    write("root/year=2024/a.csv", "n\n1\n2\n");
    write(
        "marks.dfs",
        "source(output(n as integer), allowSchemaDrift: true, rowUrlColumn: 'origin', partitionRootPath: 'root') ~> T
         T derive(origin = right(origin, 10)) ~> D  D alterRow(deleteIf(n == 2)) ~> M  M sink() ~> Out",
    );
    let arguments =
        ["flow", "marks.dfs", "--table", "T=root/year=2024/a.csv", "--sink", "Out=o.csv"];
    let outcome = bjoin_in(folder.path(), &arguments, "");
    assert!(outcome.errors.contains("in the column row_mark"), "{}", outcome.errors);
    assert_eq!(
        fs::read_to_string(folder.path().join("o.csv")).unwrap(),
        "n,origin,year,row_mark\n1,2024/a.csv,2024,insert\n2,2024/a.csv,2024,delete\n"
    );
}

#[test]
fn a_failure_at_run_time_names_its_step() {
    let folder = example();
    let script = "source(output(ride as string, day as string)) ~> Rides  Rides derive(bad = regexMatch('a', toString(ride) + '(')) ~> Tested  Tested sink() ~> Out";
    fs::write(folder.path().join("bad.dfs"), script).unwrap();
    let outcome = flow(folder.path(), "bad.dfs", &["--preview", "Out"]);
    assert!(outcome.errors.contains("the step Tested has failed"), "{}", outcome.errors);
}
