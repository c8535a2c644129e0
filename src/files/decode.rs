//! From the bytes of a text file to UTF-8.

use std::io::{BufRead, BufReader, Read};

use datafusion::common::Result;
use encoding_rs::{Encoding, UTF_8};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::locate::file::File;
use super::options::ReadOptions;
use crate::encoding::{Detected, detect};

const BLOCK_BYTES: usize = 1 << 16;

pub type Text = Box<dyn BufRead + Send>;

/// Looks at no more than `limit` bytes.
pub fn encoding_of(
    file: &File,
    options: &ReadOptions,
    limit: u64,
    warnings: &mut Vec<String>,
) -> Result<&'static Encoding> {
    if let Some(encoding) = options.encoding {
        return Ok(encoding);
    }
    let Detected { encoding, is_guess } = detect(BufReader::new(file.open()?.take(limit)))?;
    if is_guess {
        let (name, flag) = (encoding.name(), options.flag("encoding=NAME"));
        warnings.push(format!(
            "it is not UTF-8, and its encoding is taken to be {name}; {flag} settles it"
        ));
    }
    Ok(encoding)
}

/// Without its byte-order mark. Faults in UTF-8 pass through; others become U+FFFD.
pub fn decoded(bytes: impl Read + Send + 'static, encoding: &'static Encoding) -> Text {
    let mut builder = DecodeReaderBytesBuilder::new();
    builder.encoding((encoding != UTF_8).then_some(encoding)).utf8_passthru(true).strip_bom(true);
    Box::new(BufReader::with_capacity(BLOCK_BYTES, builder.build(bytes)))
}
