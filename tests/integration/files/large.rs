//! Files that are large enough for DataFusion's own readers.

use super::Folder;

#[test]
fn a_large_file_is_read_in_parallel_and_never_misread() {
    let filler = "x".repeat(300);
    let body: String = (0..4000).map(|row| format!("{row},\"{filler},\"\r\n")).collect();
    let sql = "SELECT count(*) AS n, min(id::text) AS low, max(id::text) AS high FROM t";
    for (late, expected, is_parallel) in [
        (&b"999,a"[..], "4001,0,999", true),
        (b"999.5,a", "4001,0.0,999.5", true),
        (b"-007,a", "4001,-007,999", true),
        (b"9999999999999999999,a", "4001,0,9999999999999999999", true),
        (b"A1,a", "4001,0,A1", true),
        (b",", "4000,0,999", false),
        (b" 9999 ,a", "4001,0,9999", false),
        (b"9999,caf\xe9", "4001,0,9999", false),
        (b"9999,\"a\n1,b\"", "4001,0,9999", false),
    ] {
        let folder = Folder::with("t [1].csv", [b"ID,note\r\n", body.as_bytes(), late].concat());
        let outcome = folder.query("t [1].csv", &[], &format!("{sql}; EXPLAIN {sql}"));
        assert_eq!(outcome.out.lines().nth(1), Some(expected), "{}", outcome.errors);
        assert_eq!(outcome.out.contains("file_type=csv"), is_parallel, "{}", outcome.out);
    }
}

#[test]
fn a_large_file_is_warned_about_as_a_small_one_is() {
    let row = format!("{},1\r\n", "x".repeat(1020));
    // At 1285 rows, the ending has a block of the check to itself.
    for (rows, ending, is_odd) in [
        (1100, "Total,9", true),
        (1100, "Total,9\r\n\r\n", true),
        (1285, "\r\nSource: us,\r\n", true),
        (1285, "last,\r\n\r\n", false),
        (1100, "Total,9\r\nlast,1\r\n", false),
    ] {
        for rows in [3, rows] {
            let folder = Folder::with("t.csv", format!("name,n\r\n{}{ending}", row.repeat(rows)));
            let outcome = folder.query("t.csv", &[], "EXPLAIN SELECT * FROM t");
            assert_eq!(outcome.errors.contains("--read t.footer=1"), is_odd, "{rows} {ending}");
            assert_eq!(outcome.out.contains("file_type=csv"), rows > 3);
        }
    }
}

#[test]
fn a_late_row_that_does_not_fit_or_repeats_the_header_gets_a_warning() {
    for (usual, late, warning) in [
        ("2024-01-31", "2000-02-29", None),
        ("2024-01-31", "2024-02-29", None),
        ("2024-01-31", "1900-02-29", Some("because of '1900-02-29'")),
        ("2024-01-31", "2024-04-31", Some("because of '2024-04-31'")),
        ("2024-01-31T23:59:59", "2024-01-31T23:61:00", Some("because of")),
        ("1.5", "1.7976931348623157e308", None),
        ("1.5", "-9.9E+307", None),
        ("1.5", "1e999", Some("because of '1e999'")),
        ("1.5", "1.8e308", Some("because of '1.8e308'")),
        ("1.5", "-1000.0e306", Some("because of '-1000.0e306'")),
        ("1.5", &format!("{}.5", "9".repeat(400)), Some("because of '999")),
        ("Monday", "day", Some("line 2102 repeats the header")),
    ] {
        let rows = format!("{usual},{}\n", "x".repeat(500)).repeat(2100);
        let folder = Folder::with("t.csv", format!("day,note\n{rows}{late},note\n"));
        let sql = "SELECT count(day) AS n FROM t";
        let outcome = folder.query("t.csv", &[], &format!("{sql}; EXPLAIN {sql}"));
        assert!(outcome.out.starts_with("n\n2101\n"), "{late}: {}", outcome.errors);
        match warning {
            Some(warning) => assert!(outcome.errors.contains(warning), "{late}"),
            None => assert!(outcome.errors.is_empty() && outcome.out.contains("file_type=csv")),
        }
    }
}
