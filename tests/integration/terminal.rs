//! The prompt, on a pseudo-terminal.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use nix::pty::{Winsize, openpty};

/// Only so that a fault fails the test instead of hanging it.
const PATIENCE: Duration = Duration::from_secs(120);
const ARROW_UP: &str = "\x1b[A";
const CTRL_C: &str = "\x03";
const CTRL_D: &str = "\x04";

struct Terminal {
    shell: Child,
    keyboard: File,
    screen: Receiver<Vec<u8>>,
    unread: String,
}

impl Terminal {
    fn open(home: &Path) -> Self {
        Self::with_format(home, "csv")
    }

    fn with_format(home: &Path, format: &str) -> Self {
        let size = Winsize { ws_row: 40, ws_col: 200, ws_xpixel: 0, ws_ypixel: 0 };
        let pty = openpty(&size, None).unwrap();
        let device = || Stdio::from(pty.slave.try_clone().unwrap());
        // Ctrl-C becomes a signal only on a controlling terminal.
        let shell = Command::new("setsid")
            .args(["--ctty", env!("CARGO_BIN_EXE_bjoin"), "--format", format])
            .env("HOME", home)
            .env("TERM", "xterm")
            .stdin(device())
            .stdout(device())
            .stderr(device())
            .spawn()
            .unwrap();
        let keyboard = File::from(pty.master);
        let (mut output, (sender, screen)) = (keyboard.try_clone().unwrap(), channel());
        std::thread::spawn(move || {
            let mut bytes = [0; 4096];
            while let Ok(length @ 1..) = output.read(&mut bytes) {
                _ = sender.send(bytes[..length].to_vec());
            }
        });
        Self { shell, keyboard, screen, unread: String::new() }
    }

    #[track_caller]
    fn expect(&mut self, text: &str) -> &mut Self {
        loop {
            if let Some((_, rest)) = self.unread.split_once(text) {
                self.unread = rest.into();
                return self;
            }
            let Ok(bytes) = self.screen.recv_timeout(PATIENCE) else {
                panic!("{text:?} did not appear in {:?}", self.unread)
            };
            self.unread += &String::from_utf8_lossy(&bytes);
        }
    }

    fn press(&mut self, keys: &str) -> &mut Self {
        self.keyboard.write_all(keys.as_bytes()).unwrap();
        self
    }

    fn leave(&mut self) {
        self.expect("bjoin> ").press(CTRL_D);
        assert_eq!(self.shell.wait().unwrap().code(), Some(0));
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        _ = self.shell.kill();
    }
}

#[test]
fn a_statement_spans_lines_and_is_recalled_in_the_next_run() {
    let home = tempfile::tempdir().unwrap();
    let mut terminal = Terminal::open(home.path());
    terminal.expect("bjoin> ").press("SELECT 6 *\r").expect("..> ").press("7 AS n;\r");
    terminal.expect("n\r\n42\r\n").expect("Elapsed").leave();

    let mut terminal = Terminal::open(home.path());
    terminal.expect("bjoin> ").press(ARROW_UP).expect("7 AS n;").press("\r");
    terminal.expect("n\r\n42\r\n").expect("Elapsed").leave();
}

#[test]
fn the_prompt_outlives_a_cancelled_or_failed_statement() {
    let home = tempfile::tempdir().unwrap();
    let mut terminal = Terminal::open(home.path());
    let endless =
        "SELECT count(*) FROM range(9000000) a(x) JOIN range(9000000) b(y) ON x % (y + 1) = 7;\r";
    terminal.expect("bjoin> ").press(endless).expect("Running for");
    terminal.press(CTRL_C).expect("error: cancelled");
    terminal.expect("bjoin> ").press("SELECT missing;\r").expect("No field named missing");
    terminal.expect("bjoin> ").press("SELECT 6 * 7 AS n;\r");
    terminal.expect("n\r\n42\r\n").expect("Elapsed").leave();
}

#[test]
fn the_prompt_has_commands_and_completes_names() {
    let home = tempfile::tempdir().unwrap();
    let mut terminal = Terminal::with_format(home.path(), "table");
    let create =
        "CREATE TABLE shipments AS SELECT nullif(value, 0) AS \"Net weight\" FROM range(1234);\r";
    terminal.expect("bjoin> ").press(create).expect("Elapsed");
    for (command, answer) in [
        (".help", "Tab completes"),
        ("\\?", "Tab completes"),
        (".tables", "| shipments "),
        ("\\dt", "| shipments "),
        ("\\d shipments", "| Net weight "),
        (".mode", "no command .mode"),
    ] {
        terminal.expect("bjoin> ").press(command).press("\r").expect(answer);
    }
    terminal
        .expect("bjoin> ")
        .press("SELECT ne\t")
        .expect("weight\"")
        .press(" FROM sh\t")
        .expect("ments")
        .press(";\r");
    terminal.expect("| NULL ").expect("1,234 rows, of which 40");
    terminal.expect("bjoin> ").press(".quit\r");
    assert_eq!(terminal.shell.wait().unwrap().code(), Some(0));
}
