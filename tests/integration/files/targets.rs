//! What a `COPY` does to the file that it replaces, and what it leaves when it is stopped.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::{Command, Stdio};
use std::time::Duration;

use super::Folder;

fn bjoin(folder: &Folder, sql: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_bjoin"));
    command.current_dir(folder.0.path()).args(["-q", "-c", sql]).stdout(Stdio::null());
    command
}

#[test]
fn links_and_logs_are_written_through() {
    let folder = Folder::with("old.csv", "x\n1\n2\n3\n");
    let path = |name: &str| folder.0.path().join(name);
    fs::hard_link(path("old.csv"), path("hard.csv")).unwrap();
    symlink("new.csv", path("soft.csv")).unwrap();
    for (link, file) in [("hard.csv", "old.csv"), ("soft.csv", "new.csv")] {
        folder.run(&["-c", &format!("COPY (SELECT 2 AS y) TO '{link}'")]);
        assert_eq!(fs::read_to_string(path(file)).unwrap(), "y\n2\n");
    }
    let log = File::options().append(true).open(path("old.csv")).unwrap();
    bjoin(&folder, "COPY (SELECT 3 AS z) TO '/dev/stderr' (FORMAT csv)")
        .stderr(log)
        .status()
        .unwrap();
    assert_eq!(fs::read_to_string(path("old.csv")).unwrap(), "y\n2\nz\n3\n");
}

#[test]
fn explaining_a_copy_harms_no_file() {
    let folder = Folder::with("a.csv", "x\n1\n");
    let contents = || fs::read_to_string(folder.0.path().join("a.csv")).unwrap();
    folder.run(&["-c", "EXPLAIN COPY (SELECT 2 AS y) TO 'a.csv'"]);
    folder.run(&[
        "-c",
        "EXPLAIN ANALYZE COPY (SELECT 1 / (value - 20000) FROM range(30000)) TO 'a.csv'",
    ]);
    assert_eq!(contents(), "x\n1\n");
    let outcome =
        folder.run(&["-c", "EXPLAIN ANALYZE COPY (SELECT 2 AS y) TO 'a.csv' (HEADER false)"]);
    assert!(outcome.out.contains("DataSinkExec") && contents() == "2\n", "{}", outcome.errors);
}

#[test]
fn a_signal_leaves_no_draft_and_a_draft_is_as_private_as_its_target() {
    for (signal, status) in [("-INT", 130), ("-TERM", 143)] {
        let folder = Folder::with("a.csv", "x\n1\n");
        fs::set_permissions(folder.0.path().join("a.csv"), Permissions::from_mode(0o600)).unwrap();
        let entries = || Vec::from_iter(folder.0.path().read_dir().unwrap().flatten());
        let endless = "COPY (SELECT md5(value::TEXT) FROM range(9000000000)) TO 'a.csv'";
        let mut child = bjoin(&folder, endless).stderr(Stdio::null()).spawn().unwrap();
        while entries().len() < 2 && child.try_wait().unwrap().is_none() {
            std::thread::sleep(Duration::from_millis(20));
        }
        let are_private =
            entries().iter().all(|it| it.metadata().unwrap().permissions().mode() & 0o77 == 0);
        let kill = Command::new("sh")
            .args(["-c", r#"kill "$0" "$1""#, signal, &child.id().to_string()])
            .status();
        assert_eq!((child.wait().unwrap().code(), entries().len()), (Some(status), 1));
        assert!(are_private && kill.unwrap().success());
    }
}
