//! Checks the lengths in an Arrow file, since Arrow's reader allocates whatever they say, and a
//! failed allocation ends the process.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};

use datafusion::arrow::ipc::reader::read_footer_length;
use datafusion::arrow::ipc::{Message, root_as_footer, root_as_message};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};

pub const MAGIC: &[u8; 6] = b"ARROW1";
/// Stands before a message's length, except in files from before Arrow 0.15.
const CONTINUATION: i64 = -1;
/// The footer's length, then the magic.
const TRAILER_BYTES: i64 = 10;

pub fn check(file: &File) -> Result<()> {
    let bytes = Bytes { file, size: file.metadata()?.len() as i64 };
    if &bytes.array(0)? == MAGIC { check_file(&bytes) } else { check_stream(&bytes) }
}

fn check_file(bytes: &Bytes) -> Result<()> {
    let (end, unreadable) = (bytes.size - TRAILER_BYTES, || damaged("its footer is unreadable"));
    let length = read_footer_length(bytes.array(end)?).map_err(|_| unreadable())? as i64;
    let footer = bytes.read(end - length, length)?;
    let footer = root_as_footer(&footer).map_err(|_| unreadable())?;
    for block in footer.dictionaries().into_iter().chain(footer.recordBatches()).flatten() {
        let body = bytes.end_of(block.offset(), block.metaDataLength().into())?;
        bytes.end_of(body, block.bodyLength())?;
        check_buffers(bytes, parse(&bytes.message(block.offset())?.0)?, body)?;
    }
    Ok(())
}

fn check_stream(bytes: &Bytes) -> Result<()> {
    let mut at = 0;
    while at < bytes.size {
        let (message, body) = bytes.message(at)?;
        if message.is_empty() {
            break;
        }
        let message = parse(&message)?;
        at = bytes.end_of(body, message.bodyLength())?;
        check_buffers(bytes, message, body)?;
    }
    Ok(())
}

/// A compressed buffer starts with its full length. If there is room for that, Arrow's reader
/// notices a wrong one itself.
fn check_buffers(bytes: &Bytes, message: Message, body: i64) -> Result<()> {
    let batch =
        message.header_as_record_batch().or_else(|| message.header_as_dictionary_batch()?.data());
    let buffers = batch.and_then(|batch| batch.compression().and(batch.buffers()));
    let mut longest = 0;
    for buffer in buffers.into_iter().flatten().filter(|buffer| buffer.length() != 0) {
        let start = bytes.end_of(body, buffer.offset())?;
        longest = longest.max(i64::from_le_bytes(bytes.array(start)?));
    }
    let mut room = Vec::<u8>::new();
    let outcome = room.try_reserve_exact(longest.try_into().unwrap_or(usize::MAX));
    // Or the compiler would drop an allocation that nothing uses.
    std::hint::black_box(room);
    outcome
        .map_err(|_| damaged(&format!("a buffer claims {longest} bytes, more than memory holds")))
}

fn parse(message: &[u8]) -> Result<Message<'_>> {
    root_as_message(message).map_err(|_| damaged("a message is unreadable"))
}

fn damaged(cause: &str) -> DataFusionError {
    exec_datafusion_err!("it is damaged, or not Arrow: {cause}")
}

struct Bytes<'a> {
    file: &'a File,
    size: i64,
}

impl Bytes<'_> {
    fn end_of(&self, start: i64, length: i64) -> Result<i64> {
        let end = start.checked_add(length).filter(|end| (start..=self.size).contains(end));
        end.filter(|_| start >= 0).ok_or_else(|| damaged("a part of it lies outside the file"))
    }

    fn read(&self, start: i64, length: i64) -> Result<Vec<u8>> {
        self.end_of(start, length)?;
        let (mut file, mut bytes) = (self.file, vec![0; length as usize]);
        file.seek(SeekFrom::Start(start as u64))?;
        file.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    fn array<const LENGTH: usize>(&self, start: i64) -> Result<[u8; LENGTH]> {
        let bytes = self.read(start, LENGTH as i64)?;
        Ok(std::array::from_fn(|at| bytes[at]))
    }

    fn int32(&self, start: i64) -> Result<i64> {
        Ok(i32::from_le_bytes(self.array(start)?).into())
    }

    /// Returns the message at `start`, and where it ends.
    fn message(&self, start: i64) -> Result<(Vec<u8>, i64)> {
        let start = if self.int32(start)? == CONTINUATION { start + 4 } else { start };
        let length = self.int32(start)?;
        Ok((self.read(start + 4, length)?, start + 4 + length))
    }
}
