//! Cuts JSON into its objects, so that even one long array is read a row at a time.

use datafusion::common::{Result, exec_err};

use crate::files::decode::Text;

pub struct Objects {
    text: Text,
    /// Whether each so far has had a line to itself, outside any array.
    pub are_lines: bool,
    is_in_array: bool,
    count: usize,
    line: usize,
    /// Where the latest object starts.
    pub object_line: usize,
}

impl Objects {
    pub fn new(text: Text) -> Self {
        Self { text, are_lines: true, is_in_array: false, count: 0, line: 1, object_line: 0 }
    }

    /// Of the latest object, for a message.
    pub fn place(&self) -> String {
        format!("item {} on line {}", self.count, self.object_line)
    }

    /// Puts the next object into `object`. Returns whether there was one.
    pub fn read(&mut self, object: &mut Vec<u8>) -> Result<bool> {
        let Some(first) = self.skip_to_item()? else { return Ok(false) };
        let previous_line = std::mem::replace(&mut self.object_line, self.line);
        self.count += 1;
        if first != b'{' {
            return exec_err!("{} is not a JSON object, so it cannot be a row", self.place());
        }
        self.read_object(object)?;
        self.are_lines &= previous_line < self.line && self.line == self.object_line;
        Ok(true)
    }

    /// Returns the item's first byte, which stays unread.
    fn skip_to_item(&mut self) -> Result<Option<u8>> {
        while let Some(&byte) = self.text.fill_buf()?.first() {
            match (byte, self.is_in_array) {
                (b'\n', _) => self.line += 1,
                (b' ' | b'\t' | b'\r', _) | (b',', true) => {}
                (b']', true) => self.is_in_array = false,
                (b'[', false) => (self.is_in_array, self.are_lines) = (true, false),
                _ => return Ok(Some(byte)),
            }
            self.text.consume(1);
        }
        if self.is_in_array {
            return exec_err!("it is not valid JSON: its array is not closed");
        }
        Ok(None)
    }

    fn read_object(&mut self, object: &mut Vec<u8>) -> Result<()> {
        object.clear();
        let (mut depth, mut is_in_string, mut is_escaped) = (0usize, false, false);
        loop {
            let ready = self.text.fill_buf()?;
            if ready.is_empty() {
                return exec_err!("it is not valid JSON: {} is not closed", self.place());
            }
            let end = ready.iter().position(|byte| {
                match byte {
                    _ if is_escaped => is_escaped = false,
                    b'"' => is_in_string = !is_in_string,
                    _ if is_in_string => is_escaped = *byte == b'\\',
                    b'{' => depth += 1,
                    b'}' => depth -= 1,
                    b'\n' => self.line += 1,
                    _ => {}
                }
                depth == 0
            });
            let length = end.map_or(ready.len(), |at| at + 1);
            object.extend(&ready[..length]);
            self.text.consume(length);
            if end.is_some() {
                return Ok(());
            }
        }
    }
}
