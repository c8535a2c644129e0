//! One file, perhaps packed or piped.

use std::io::{Cursor, Read};
use std::path::PathBuf;
use std::sync::Arc;

use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;

use crate::failure::describe;

/// As a path.
pub const STANDARD_INPUT: &str = "-";
/// Below this, text is read into memory: it takes no time, and the planner learns the row count.
pub const SMALL_BYTES: u64 = 1 << 20;

#[derive(Clone, Debug)]
pub struct File {
    pub path: PathBuf,
    pub bytes: u64,
    pub compression: FileCompressionType,
    /// The contents of a pipe, which can be read only once.
    piped: Option<Arc<[u8]>>,
    is_one_of_many: bool,
}

impl File {
    pub fn at(path: PathBuf, is_one_of_many: bool) -> Result<Self> {
        let (bytes, piped) = if path.as_os_str() == STANDARD_INPUT {
            let mut piped = vec![];
            std::io::stdin().read_to_end(&mut piped)?;
            (0, Some(piped.into()))
        } else {
            let metadata = path.metadata()?;
            (
                metadata.len(),
                if metadata.is_file() { None } else { Some(std::fs::read(&path)?.into()) },
            )
        };
        let compression = FileCompressionType::UNCOMPRESSED;
        let mut file = Self { path, bytes, compression, piped, is_one_of_many };
        file.compression = match file.start(10)?[..] {
            [0x1f, 0x8b, ..] => FileCompressionType::GZIP,
            [0x28, 0xb5, 0x2f, 0xfd, ..] => FileCompressionType::ZSTD,
            [0xfd, b'7', b'z', b'X', b'Z', ..] => FileCompressionType::XZ,
            [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => FileCompressionType::BZIP2,
            _ => compression,
        };
        Ok(file)
    }

    /// Its bytes, unpacked.
    pub fn open(&self) -> Result<Box<dyn Read + Send>> {
        match &self.piped {
            Some(bytes) => self.compression.convert_read(Cursor::new(Arc::clone(bytes))),
            None => self.compression.convert_read(std::fs::File::open(&self.path)?),
        }
    }

    pub fn start(&self, bytes: u64) -> Result<Vec<u8>> {
        let mut start = vec![];
        self.open()?.take(bytes).read_to_end(&mut start)?;
        Ok(start)
    }

    pub fn has_byte_order_mark(&self) -> bool {
        self.start(3).is_ok_and(|start| start == "\u{feff}".as_bytes())
    }

    pub fn extension(&self) -> String {
        self.path.extension().unwrap_or_default().to_string_lossy().into()
    }

    pub fn is_pipe(&self) -> bool {
        self.piped.is_some()
    }

    pub fn about(&self, message: &str) -> String {
        format!("{}: {message}", self.path.display())
    }

    /// Says which file of a folder or glob is at fault.
    pub fn blame(&self, cause: DataFusionError) -> DataFusionError {
        match self.is_one_of_many {
            true => exec_datafusion_err!("{}", self.about(&describe(&cause))),
            false => cause,
        }
    }
}
