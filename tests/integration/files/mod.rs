//! Files as people save them.

mod arrow;
mod copy;
mod delta;
mod faithful;
mod folders;
mod json;
mod large;
mod layouts;
mod standards;
#[cfg(unix)]
mod targets;

use datafusion::common::GetExt;
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use futures::executor::block_on;
use futures::{StreamExt, TryStreamExt, stream};
use rust_xlsxwriter::{ExcelDateTime, Format, Workbook};
use tempfile::TempDir;

use crate::shell::{Outcome, bjoin_in};

const CLEAN: &str =
    "name,lo,hi,code\nZürich,0,1.5,007\n\"Café, €\",1.5,1200.25,012\nrest,1200.25,,100\n";
const ALL: &str = "SELECT name, lo + 0 AS lo, hi + 0 AS hi, code FROM t ORDER BY lo";
const ROWS: &str =
    "name,lo,hi,code\nZürich,0.0,1.5,007\n\"Café, €\",1.5,1200.25,012\nrest,1200.25,,100\n";

struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn with(name: &str, contents: impl AsRef<[u8]>) -> Self {
        let folder = Self::new();
        folder.write(name, contents);
        folder
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        let path = self.0.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, contents).unwrap();
    }

    fn run(&self, arguments: &[&str]) -> Outcome {
        bjoin_in(self.0.path(), &[arguments, &["-q", "--format", "csv"]].concat(), "")
    }

    fn query(&self, path: &str, options: &[&str], sql: &str) -> Outcome {
        let table = format!("t={path}");
        let options = options.iter().flat_map(|option| ["--read", option]);
        self.run(&["--table", &table, "-c", sql].into_iter().chain(options).collect::<Vec<_>>())
    }
}

fn read(contents: impl AsRef<[u8]>, options: &[&str]) -> Outcome {
    Folder::with("t.csv", contents).query("t.csv", options, "SELECT * FROM t")
}

#[track_caller]
fn assert_quiet(outcome: Outcome, rows: &str) {
    assert_eq!((outcome.errors.as_str(), outcome.out.as_str()), ("", rows));
}

fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

fn windows_1252(text: &str) -> Vec<u8> {
    text.chars().map(|next| if next == '€' { 0x80 } else { next as u8 }).collect()
}

#[test]
fn every_way_of_saving_gives_the_same_rows() {
    let german = "Name;Lo;HI;Code\nZürich;0;1,5;007\nCafé, €;1,5;1.200,25;012\nrest;1200,25;;100\n";
    let tabs =
        "name\tlo\thi\tcode\nZürich\t0\t1.5\t007\nCafé, €\t1.5\t1200.25\t012\nrest\t1200.25\t\t100";
    let spaced = "name, lo, hi, code\nZürich , 0, 1.5, 007\n \"Café, €\" , 1.5, 1200.25, 012\nrest, 1200.25, , 100\n";
    let files: Vec<Vec<u8>> = vec![
        CLEAN.into(),
        format!("\u{feff}{CLEAN}").into(),
        CLEAN.replace('\n', "\r\n").into(),
        CLEAN.replace('\n', "\r").into(),
        CLEAN.replace('\n', ",\n").into(),
        CLEAN.replace('\n', "\n\n,,,\n  \n").into(),
        format!("Price list\n\n{CLEAN}").into(),
        format!("Prices, 2024\n{german}").into(),
        format!("Price list;;;\n;;;\n{german};;;\n").into(),
        format!("sep=;\n{german}").into(),
        utf16(&format!("\u{feff}{tabs}")),
        utf16(CLEAN),
        windows_1252(CLEAN),
        windows_1252(&german.replace('\n', "\r\n")),
        spaced.into(),
    ];
    let (folder, mut script) = (Folder::new(), String::new());
    for (nth, contents) in files.iter().enumerate() {
        folder.write(&format!("my [{nth}] 100%.CsV"), contents);
        script += &format!("{};", ALL.replace("FROM t", &format!("FROM 'my [{nth}] 100%.CsV'")));
    }
    assert_quiet(folder.run(&["-c", &script]), &ROWS.repeat(files.len()));
}

#[test]
fn reads_every_format_and_compression() {
    let folder = Folder::with("t.csv", CLEAN);
    let copies = [
        ("a.parquet", "PARQUET"),
        ("a.ARROW", "ARROW"),
        ("a.jsonl", "JSON"),
        ("a.json.gz", "JSON OPTIONS ('compression' 'gzip')"),
        ("a.CSV.GZ", "CSV OPTIONS ('compression' 'gzip')"),
        ("a.tsv.zst", "CSV OPTIONS ('compression' 'zstd', 'delimiter' '\t')"),
        ("parts/", "PARQUET PARTITIONED BY (code)"),
    ];
    for (path, format) in copies {
        assert_eq!(
            folder.query("t.csv", &[], &format!("COPY t TO '{path}' STORED AS {format}")).errors,
            ""
        );
        assert_quiet(folder.query(path, &[], ALL), ROWS);
    }
    assert_quiet(folder.query("a.jsonl", &[], "SELECT * FROM t LIMIT 0"), "name,lo,hi,code\n");
    let array = "\u{feff}[\r\n {\"Lo\": 1, \"on\": true},\r\n {\"Lo\": 2.5, \"é\": \"x\"}\r\n]";
    folder.write("array.JSON", utf16(array));
    assert_quiet(folder.query("array.JSON", &[], "SELECT lo, \"é\" FROM t"), "Lo,é\n1.0,\n2.5,x\n");
}

#[test]
fn parquet_and_arrow_may_be_packed() {
    let folder = Folder::with("t.csv", CLEAN);
    for (name, packing) in
        [("a.parquet", FileCompressionType::GZIP), ("a.arrow", FileCompressionType::ZSTD)]
    {
        assert_eq!(folder.query("t.csv", &[], &format!("COPY t TO '{name}'")).errors, "");
        let plain = std::fs::read(folder.0.path().join(name)).unwrap();
        let packed = packing.convert_to_compress_stream(stream::iter([Ok(plain.into())]).boxed());
        let packed: Vec<_> = block_on(packed.unwrap().try_collect()).unwrap();
        let name = format!("{name}{}", packing.get_ext());
        folder.write(&name, packed.concat());
        assert_quiet(folder.query(&name, &[], ALL), ROWS);
    }
}

#[test]
fn reads_a_workbook() {
    let mut workbook = Workbook::new();
    let sheet = workbook.add_worksheet().set_name("Tiers").unwrap();
    sheet.write(0, 0, "Price list").unwrap();
    sheet.write_row(2, 1, ["Code", "Unit\nPrice", "From"]).unwrap();
    let date = Format::new().set_num_format("dd/mm/yyyy");
    for (row, code, price, day) in [(3, "007", 1.234, 2), (5, "12", 3.0, 3)] {
        sheet.write(row, 1, code).unwrap().write(row, 2, price).unwrap();
        sheet
            .write_with_format(row, 3, ExcelDateTime::from_ymd(2024, 1, day).unwrap(), &date)
            .unwrap();
    }
    workbook
        .add_worksheet()
        .set_name("Words")
        .unwrap()
        .write_column(0, 0, ["word", "cat"])
        .unwrap();
    let folder = Folder::with("t.XLSX", workbook.save_to_buffer().unwrap());

    let outcome = folder.query("t.XLSX", &[], "SELECT * FROM t WHERE \"Unit Price\" > 1");
    assert_eq!(outcome.out, "code,unit price,from\n007,1.234,2024-01-02\n12,3.0,2024-01-03\n");
    assert!(outcome.errors.contains("--read t.sheet=NAME"));
    assert_quiet(folder.query("t.XLSX", &["t.sheet=words"], "SELECT * FROM t"), "word\ncat\n");
    assert!(folder.query("t.XLSX", &["sheet=x"], "").errors.contains("Tiers, Words"));
}

#[test]
fn values_are_read_as_meant() {
    for (contents, rows) in [
        ("a,b\n31/01/2024,02/03/2024\n", "a,b\n2024-01-31,2024-03-02\n"),
        ("a\n1/31/2024 1:05 PM\n2/3/2024\n", "a\n2024-01-31T13:05:00\n2024-02-03T00:00:00\n"),
        ("a;b\n01.02.2024;5 Jan 2024\n", "a,b\n2024-02-01,2024-01-05\n"),
        (
            "a\n9999-12-31 23:59:59\n2024-01-01T01:00:00+01:00\n",
            "a\n9999-12-31T23:59:59Z\n2024-01-01T00:00:00Z\n",
        ),
        ("a\n\"1,000,000\"\n\"2,500\"\n−3\n(4)\n", "a\n1000000\n2500\n-3\n-4\n"),
        ("a;b\n1.000;0,5\n", "a,b\n1000,0.5\n"),
        ("a,b\n1,inf\n99999999999999999999,1e3\n", "a,b\n1,inf\n99999999999999999999,1000.0\n"),
        (
            "ip;v;tel\n192.168.100.200;1.2.10;+4930123456\n",
            "ip,v,tel\n192.168.100.200,1.2.10,+4930123456\n",
        ),
        (
            "word,n\n cat ,1\n\"A\" grade,2\n\"x\r\ny\",3\n",
            "word,n\n cat ,1\n\"\"\"A\"\" grade\",2\n\"x\r\ny\",3\n",
        ),
        ("word\nNA\nfoo, bar\nNan\n", "word\nNA\n\"foo, bar\"\nNan\n"),
        (",a,A\n0,TRUE,x\n", "column_1,a,a_2\n0,true,x\n"),
        ("region,2022,2023,2024\nx,1,2,3\n", "region,2022,2023,2024\nx,1,2,3\n"),
        ("lo,hi\n", "lo,hi\n"),
    ] {
        assert_quiet(read(contents, &[]), rows);
    }
}

#[test]
fn a_doubt_names_the_option_that_settles_it() {
    let cyrillic = b"word\n\xcf\xf0\xe8\xe2\xe5\xf2\n".to_vec();
    let cases: [(Vec<u8>, i32, &str, &str); 14] = [
        ("a\n01/02/2024\n".into(), 1, "t.dates=dmy", "a\n2024-02-01\n"),
        ("a\n01/02/2024\n".into(), 1, "t.dates=mdy", "a\n2024-01-02\n"),
        ("a;b\n1.250;2\n".into(), 1, "t.decimal=comma", "a,b\n1250,2\n"),
        ("a,b\n\"1,250\",2\n".into(), 1, "t.decimal=point", "a,b\n1250,2\n"),
        ("a,b\n\"1,2\",2\n".into(), 1, "t.types=a:text", "a,b\n\"1,2\",2\n"),
        (
            "a\n9999-12-31 23:59:59.9999999\n".into(),
            1,
            "t.types=a:timestamp",
            "a\n9999-12-31T23:59:59.999999\n",
        ),
        ("km\n1,5\n2,5\n".into(), 1, "t.delimiter=none", "km\n1.5\n2.5\n"),
        ("a,b\nkm,kg\n1,2\n3,4\n".into(), 1, "t.header=2", "a,b\n1,2\n3,4\n"),
        ("a,b\n\"x,1\ny,2\n".into(), 1, "quote=none", "a,b\n\"\"\"x\",1\ny,2\n"),
        ("a\n1\nn/a\n3\n".into(), 0, "t.null=n/a", "a\n1\n\"\"\n3\n"),
        ("a,b\nx,1\nTotal,1\n".into(), 0, "t.footer=1", "a,b\nx,1\n"),
        (
            "1.0.0.0,x\n2.0.0.0,y\n".into(),
            0,
            "t.columns=ip,owner",
            "ip,owner\n1.0.0.0,x\n2.0.0.0,y\n",
        ),
        ("By,me\n\na,b\n1,2\n".into(), 0, "t.skip=2", "a,b\n1,2\n"),
        (cyrillic, 0, "t.encoding=windows-1251", "word\nПривет\n"),
    ];
    for (contents, status, option, rows) in cases {
        let outcome = read(&contents, &[]);
        let name = option.split('=').next().unwrap();
        assert!(
            outcome.status == status && outcome.errors.contains(&format!("--read {name}=")),
            "{option}: {}",
            outcome.errors
        );
        assert_quiet(read(&contents, &[option]), rows);
    }
}

#[test]
fn a_broken_file_is_an_error_that_names_the_cause() {
    let cases: [(&str, &[u8], &str); 8] = [
        ("t.csv", b"", "empty"),
        ("t.csv", b"a,b\n1,2\n3,4,5\n6,7\n8,9\n", "line 3 has 3 cells"),
        ("t.csv", b"a\n\xc3\xa9\n\xff\n", "line 3 is not valid UTF-8"),
        ("t.csv", b"a\n13/01/2024\n01/13/2024\n", "disagree"),
        ("t.csv", b"\x7fELF\0\0\0", "not text"),
        ("t.csv.gz", b"\x1f\x8b\x08\0\0\0", "t.csv.gz"),
        ("t.xlsx", b"PK\x03\x04", "damaged"),
        ("t.parquet", b"a,b\n1,2\n3,4\n", "Parquet"),
    ];
    for (name, contents, cause) in cases {
        let outcome = Folder::with(name, contents).query(name, &[], "SELECT * FROM t");
        assert!(
            outcome.status == 1 && outcome.errors.contains(cause),
            "{cause}: {}",
            outcome.errors
        );
    }
}

#[test]
fn rows_cannot_be_inserted_into_a_file() {
    let outcome = Folder::with("t.csv", "a\n1\n").query("t.csv", &[], "INSERT INTO t VALUES (2)");
    assert!(outcome.status == 1 && outcome.errors.contains("Insert"), "{}", outcome.errors);
}

#[test]
fn files_without_a_header_keep_their_first_row() {
    let folder = Folder::with("t.bed", "track name=x\n# a note\n1\t5\t9\t\"a\t0\t+\n");
    let sql = "SELECT chrom || '!' AS chrom, t.end - start AS length, name, strand FROM t";
    assert_quiet(folder.query("t.bed", &[], sql), "chrom,length,name,strand\n1!,4,\"\"\"a\",+\n");
    folder.write("words.txt", "cat\ndog, hot\nfox\n");
    assert_eq!(
        folder.query("words.txt", &[], "SELECT * FROM t").out,
        "column_1\ncat\n\"dog, hot\"\nfox\n"
    );
}

#[test]
fn a_flow_keeps_headers_and_converts_what_it_declares() {
    let folder = Folder::with(
        "t.csv",
        "Fares\ncode; code;Rate;Day;Other\n007;b;15,0E-1;31.01.2024;01/02/2024\n",
    );
    let script = "source(output(code as string, { code} as string, rate as decimal(6,2), day as date, \
        other as date 'MM/dd/yyyy')) ~> T";
    folder.write("flow.dfs", script);
    let outcome = folder.run(&["flow", "flow.dfs", "--table", "T=t.csv", "--preview", "T"]);
    assert_quiet(outcome, "code, code,rate,day,other\n007,b,1.50,2024-01-31,2024-01-02\n");
}

#[test]
fn a_flow_says_when_it_keeps_spaces() {
    let folder = Folder::with("t.csv", "n, code\n1, a\n 2, b\n");
    folder.write("flow.dfs", "source(output({ code} as string)) ~> T");
    let flow = ["flow", "flow.dfs", "--table", "T=t.csv", "--preview", "T"];
    let outcome = folder.run(&flow);
    assert!(outcome.out == " code\n a\n b\n" && outcome.errors.contains("--read T.trim=true"));
    assert_quiet(folder.run(&[&flow[..], &["--read", "trim=true"]].concat()), " code\na\nb\n");
}
