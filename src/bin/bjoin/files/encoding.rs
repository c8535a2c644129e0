//! From the bytes of a text file to UTF-8.

use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::location::File;
use super::options::ReadOptions;
use crate::failure::describe;

const BLOCK_BYTES: u64 = 1 << 16;

pub(super) type Text = Box<dyn BufRead + Send>;

pub(super) struct Detected {
    pub encoding: &'static Encoding,
    /// Whether it is a code page that another would fit as well.
    pub is_guess: bool,
}

impl Detected {
    /// Looks at no more than `limit` bytes.
    pub fn of(file: &File, options: &ReadOptions, limit: u64) -> Result<Self> {
        match options.encoding {
            Some(encoding) => Ok(Self { encoding, is_guess: false }),
            None => detect(BufReader::new(file.open()?.take(limit))),
        }
    }

    pub fn warning(&self, options: &ReadOptions) -> Option<String> {
        let (name, flag) = (self.encoding.name(), options.flag("encoding=NAME"));
        self.is_guess.then(|| {
            format!("it is not UTF-8, and its encoding is taken to be {name}; {flag} settles it")
        })
    }
}

fn detect(mut bytes: impl BufRead) -> Result<Detected> {
    let certain = |encoding| Ok(Detected { encoding, is_guess: false });
    let mut block = next_block(&mut bytes)?;
    match (Encoding::for_bom(&block), &block[..]) {
        (_, [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..]) => {
            return exec_err!("its encoding is UTF-32; save it as UTF-8");
        }
        (Some((encoding, _)), _) => return certain(encoding),
        (_, [1..=255, 0, 1..=255, 0, ..]) => return certain(UTF_16LE),
        (_, [0, 1..=255, 0, 1..=255, ..]) => return certain(UTF_16BE),
        _ => {}
    }
    let mut has_utf8 = false;
    while std::str::from_utf8(&block).is_ok() {
        if block.is_empty() {
            return certain(UTF_8);
        }
        has_utf8 |= !block.is_ascii();
        block = next_block(&mut bytes)?;
    }
    let lines = block.split(|&byte| byte == b'\n').filter(|line| !line.is_ascii());
    let (good, bad): (Vec<_>, Vec<_>) = lines.partition(|line| std::str::from_utf8(line).is_ok());
    if has_utf8 || good.len() >= bad.len() {
        // UTF-8 with a fault, which the reader will point to.
        return certain(UTF_8);
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&block, true);
    let guess = detector.guess(None, Utf8Detection::Deny);
    let decode = |encoding: &'static Encoding| encoding.decode_without_bom_handling(&block).0;
    if decode(guess) == decode(WINDOWS_1252) {
        return certain(WINDOWS_1252);
    }
    // A few accents are too little for the detector, and Windows-1252 is by far the likeliest.
    let runs = block.split(u8::is_ascii).filter(|run| !run.is_empty());
    let (count, longest) =
        runs.fold((0, 0), |(count, longest), run| (count + 1, run.len().max(longest)));
    let encoding = if count < 30 && longest < 3 { WINDOWS_1252 } else { guess };
    Ok(Detected { encoding, is_guess: true })
}

/// Ends after an ASCII byte, so that no UTF-8 character is cut.
fn next_block(bytes: &mut impl BufRead) -> Result<Vec<u8>> {
    let mut block = vec![];
    bytes.take(BLOCK_BYTES).read_to_end(&mut block)?;
    while block.last().is_some_and(|byte| !byte.is_ascii()) {
        if bytes.take(1).read_to_end(&mut block)? == 0 {
            break;
        }
    }
    Ok(block)
}

/// Without its byte-order mark. Faults in UTF-8 pass through; others become U+FFFD.
pub(super) fn decoded(bytes: impl Read + Send + 'static, encoding: &'static Encoding) -> Text {
    let mut builder = DecodeReaderBytesBuilder::new();
    builder.encoding((encoding != UTF_8).then_some(encoding)).utf8_passthru(true).strip_bom(true);
    Box::new(BufReader::with_capacity(BLOCK_BYTES as usize, builder.build(bytes)))
}

pub fn read_script(path: &Path) -> Result<String> {
    let text = std::fs::read(path).map_err(Into::into).and_then(|bytes| script(&bytes));
    text.map_err(|cause| {
        exec_datafusion_err!("cannot read {}: {}", path.display(), describe(&cause))
    })
}

pub fn read_standard_input() -> Result<String> {
    let mut bytes = vec![];
    std::io::stdin().read_to_end(&mut bytes)?;
    script(&bytes).map_err(|cause| exec_datafusion_err!("standard input: {}", describe(&cause)))
}

fn script(bytes: &[u8]) -> Result<String> {
    let Detected { encoding, is_guess } = detect(bytes)?;
    match encoding.decode(bytes) {
        (text, _, false) if !is_guess => Ok(text.into()),
        _ => exec_err!("its encoding is unclear; save it as UTF-8"),
    }
}
