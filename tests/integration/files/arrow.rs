//! Arrow files and streams, sound and damaged.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, DictionaryArray, Int64Array, RecordBatch};
use datafusion::arrow::datatypes::Int32Type;
use datafusion::arrow::ipc::CompressionType;
use datafusion::arrow::ipc::writer::{FileWriter, IpcWriteOptions, StreamWriter};

use super::{Folder, assert_quiet};
use crate::shell::Outcome;

const LZ4_MAGIC: [u8; 4] = [0x04, 0x22, 0x4d, 0x18];

fn compressed_file_and_stream() -> [Vec<u8>; 2] {
    let word = "x".repeat(999);
    let words: DictionaryArray<Int32Type> = std::iter::repeat_n(&*word, 500).collect();
    let numbers = Arc::new(Int64Array::from(vec![2; 500])) as ArrayRef;
    let batch = RecordBatch::try_from_iter([("n", numbers), ("word", Arc::new(words))]).unwrap();
    let options =
        IpcWriteOptions::default().try_with_compression(Some(CompressionType::LZ4_FRAME)).unwrap();
    let schema = batch.schema();
    let mut file = FileWriter::try_new_with_options(vec![], &schema, options.clone()).unwrap();
    let mut stream = StreamWriter::try_new_with_options(vec![], &schema, options).unwrap();
    file.write(&batch).unwrap();
    stream.write(&batch).unwrap();
    [file.into_inner().unwrap(), stream.into_inner().unwrap()]
}

#[test]
fn a_length_beyond_memory_or_the_file_is_an_error() {
    let sql = "SELECT sum(n) AS n, max(length(word)) AS longest FROM t";
    let read = |bytes: &[u8]| Folder::with("t.arrow", bytes).query("t.arrow", &[], sql);
    for sound in compressed_file_and_stream() {
        assert_quiet(read(&sound), "n,longest\n1000,999\n");
        let frames: Vec<usize> =
            (0..sound.len()).filter(|&at| sound[at..].starts_with(&LZ4_MAGIC)).collect();
        assert!(frames.len() >= 3, "the dictionary, its keys and the numbers");
        for at in frames {
            let mut damaged = sound.clone();
            // The highest byte of the buffer's full length.
            damaged[at - 1] = 0x7f;
            let Outcome { status, errors, .. } = read(&damaged);
            assert!(status == 1 && errors.contains("more than memory holds"), "{errors}");
            let Outcome { status, errors, .. } = read(&sound[..at]);
            assert!(status == 1 && errors.contains("it is damaged"), "{errors}");
        }
    }
}

#[test]
fn a_damaged_arrow_file_is_a_one_line_error() {
    let folder = Folder::new();
    let copy = "COPY (SELECT * FROM range(999)) TO 't.arrow'";
    assert_eq!(folder.run(&["-c", copy]).errors, "");
    let mut bytes = std::fs::read(folder.0.path().join("t.arrow")).unwrap();
    // The footer's entry for the batch ends with the length of its body, which now runs short.
    let footer = bytes.len() - 1024..bytes.len() - 8;
    let is_length = |&at: &usize| {
        let word = u64::from_le_bytes(bytes[at..at + 8].try_into().unwrap());
        (1024..bytes.len() as u64).contains(&word)
    };
    let at = footer.rev().find(is_length).unwrap();
    bytes[at + 1] = 0;
    folder.write("t.arrow", bytes);
    let Outcome { status, errors, .. } = folder.query("t.arrow", &[], "SELECT * FROM t");
    assert!(status == 1 && errors.lines().count() == 1 && errors.contains("damaged"), "{errors}");
}
