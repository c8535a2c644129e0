//! Keeps a terminal from obeying the control codes in a cell.

use std::borrow::Cow;
use std::io::{IsTerminal, Write};

/// Control characters other than tabs and line feeds become escapes such as `\u{1b}`.
pub fn printable(text: &str) -> Cow<'_, str> {
    let is_obeyed = |next: char| next.is_control() && !matches!(next, '\n' | '\t');
    if !text.contains(is_obeyed) {
        return text.into();
    }
    let mut shown = String::with_capacity(text.len());
    for next in text.chars() {
        if is_obeyed(next) { shown.extend(next.escape_default()) } else { shown.push(next) }
    }
    shown.into()
}

/// A pipe or a file gets every byte.
pub fn write_safely(out: &mut (impl Write + IsTerminal), bytes: &[u8]) -> std::io::Result<()> {
    match out.is_terminal() {
        true => out.write_all(printable(&String::from_utf8_lossy(bytes)).as_bytes()),
        false => out.write_all(bytes),
    }
}
