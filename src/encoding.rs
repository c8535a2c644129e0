//! Tells the encoding of a text, and decodes scripts.

use std::io::{BufRead, Read};
use std::path::Path;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use datafusion::common::{Result, exec_err, plan_datafusion_err};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::failure::describe;

const BLOCK_BYTES: u64 = 1 << 16;

pub(crate) struct Detected {
    pub encoding: &'static Encoding,
    /// Whether it is a code page that another would fit as well.
    pub is_guess: bool,
}

pub(crate) fn detect(mut bytes: impl BufRead) -> Result<Detected> {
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

/// Reads a file of SQL or of a flow, of at most so many bytes.
pub fn read_script(path: &Path, most_bytes: u64) -> Result<String> {
    let file = std::fs::File::open(path).map_err(Into::into);
    file.and_then(|file| decode_script(file, most_bytes)).map_err(|cause| {
        plan_datafusion_err!("cannot read {}: {}", path.display(), describe(&cause))
    })
}

/// Refuses to guess, since a wrong guess would change the script's strings.
pub fn decode_script(script: impl Read, most_bytes: u64) -> Result<String> {
    let mut bytes = vec![];
    if script.take(most_bytes.saturating_add(1)).read_to_end(&mut bytes)? as u64 > most_bytes {
        return exec_err!("it is larger than the limit of {} MiB", most_bytes >> 20);
    }
    let Detected { encoding, is_guess } = detect(&bytes[..])?;
    match encoding.decode(&bytes) {
        (text, _, false) if !is_guess => Ok(text.into()),
        _ => exec_err!("its encoding is unclear; save it as UTF-8"),
    }
}
