//! One file, perhaps packed, piped or in an object store.

use std::io::{Cursor, Read, Seek};
use std::path::PathBuf;
use std::sync::Arc;

use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err};
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use tempfile::{NamedTempFile, TempPath};
use zip::ZipArchive;

use super::remote::Remote;
use crate::failure::describe;

/// As a path.
pub const STANDARD_INPUT: &str = "-";
pub const WILDCARDS: [char; 3] = ['*', '?', '['];
/// Below this, text is read into memory: it takes no time, and the planner learns the row count.
pub const SMALL_BYTES: u64 = 1 << 20;

#[derive(Clone, Debug)]
pub struct File {
    pub path: PathBuf,
    pub bytes: u64,
    pub compression: FileCompressionType,
    contents: Contents,
    is_one_of_many: bool,
}

#[derive(Clone, Debug)]
enum Contents {
    OnDisk,
    /// Of a pipe, which can be read only once, or of a download.
    InMemory(Arc<[u8]>),
    /// The only file of a zip archive.
    Extracted(Arc<TempPath>),
    /// With its first bytes.
    Remote(Remote, Arc<[u8]>),
}

/// Such as Spark's _SUCCESS, and the lock file of an open workbook.
pub fn is_hidden(name: &str) -> bool {
    [".", "_", "~$"].iter().any(|start| name.starts_with(start)) && !name.contains('=')
}

fn packing(start: &[u8]) -> FileCompressionType {
    match start {
        [0x1f, 0x8b, ..] => FileCompressionType::GZIP,
        [0x28, 0xb5, 0x2f, 0xfd, ..] => FileCompressionType::ZSTD,
        [0xfd, b'7', b'z', b'X', b'Z', ..] => FileCompressionType::XZ,
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => FileCompressionType::BZIP2,
        _ => FileCompressionType::UNCOMPRESSED,
    }
}

impl File {
    pub fn at(path: PathBuf, is_one_of_many: bool) -> Result<Self> {
        let mut start = vec![];
        if path.as_os_str() == STANDARD_INPUT {
            std::io::stdin().read_to_end(&mut start)?;
            return Ok(Self::in_memory(path, start.into()));
        }
        let metadata = path.metadata()?;
        if !metadata.is_file() {
            return Ok(Self::in_memory(path.clone(), std::fs::read(path)?.into()));
        }
        std::fs::File::open(&path)?.take(10).read_to_end(&mut start)?;
        Ok(Self {
            path,
            bytes: metadata.len(),
            compression: packing(&start),
            contents: Contents::OnDisk,
            is_one_of_many,
        })
    }

    pub fn in_memory(path: PathBuf, bytes: Arc<[u8]>) -> Self {
        Self {
            path,
            bytes: bytes.len() as u64,
            compression: packing(&bytes),
            contents: Contents::InMemory(bytes),
            is_one_of_many: false,
        }
    }

    pub fn remote(remote: Remote, start: Arc<[u8]>, bytes: u64, is_one_of_many: bool) -> Self {
        Self {
            path: remote.name().into(),
            bytes,
            compression: packing(&start),
            contents: Contents::Remote(remote, start),
            is_one_of_many,
        }
    }

    pub fn is_zip(&self) -> bool {
        self.extension().eq_ignore_ascii_case("zip")
    }

    /// The one file in a zip archive.
    pub fn unzipped(&self) -> Result<Self> {
        let damaged = |cause| exec_datafusion_err!("its zip archive cannot be read: {cause}");
        let mut archive = ZipArchive::new(self.seekable()?).map_err(damaged)?;
        let mut entries = vec![];
        for nth in 0..archive.len() {
            let entry = archive.by_index_raw(nth).map_err(damaged)?;
            let name = String::from_utf8_lossy(entry.name_raw()).into_owned();
            if entry.is_file() && !name.split('/').any(|part| part != "." && is_hidden(part)) {
                entries.push((nth, name));
            }
        }
        let [(nth, name)] = &entries[..] else {
            return exec_err!("it is a zip archive of {} files, and not of one", entries.len());
        };
        let mut extracted = NamedTempFile::new()?;
        std::io::copy(&mut archive.by_index(*nth).map_err(damaged)?, &mut extracted)?;
        let inner = Self::at(extracted.path().to_owned(), self.is_one_of_many)?;
        Ok(Self {
            path: self.path.join(name.rsplit('/').next().unwrap_or(name)),
            contents: Contents::Extracted(Arc::new(extracted.into_temp_path())),
            ..inner
        })
    }

    /// Its bytes, unpacked, in a file on disk.
    pub fn seekable(&self) -> Result<std::fs::File> {
        if self.is_on_disk() && !self.compression.is_compressed() {
            return Ok(std::fs::File::open(&self.path)?);
        }
        let mut unpacked = tempfile::tempfile()?;
        std::io::copy(&mut self.open()?, &mut unpacked)?;
        unpacked.rewind()?;
        Ok(unpacked)
    }

    /// Its bytes, unpacked.
    pub fn open(&self) -> Result<Box<dyn Read + Send>> {
        match &self.contents {
            Contents::OnDisk => self.compression.convert_read(std::fs::File::open(&self.path)?),
            Contents::Extracted(path) => {
                self.compression.convert_read(std::fs::File::open(&**path)?)
            }
            Contents::InMemory(bytes) => {
                self.compression.convert_read(Cursor::new(Arc::clone(bytes)))
            }
            Contents::Remote(remote, start) => {
                self.compression.convert_read(remote.reader(Arc::clone(start), self.bytes))
            }
        }
    }

    pub fn start(&self, bytes: u64) -> Result<Vec<u8>> {
        let mut start = vec![];
        self.open()?.take(bytes).read_to_end(&mut start)?;
        Ok(start)
    }

    /// Its first bytes, without a request to a store.
    pub fn magic(&self) -> Vec<u8> {
        match &self.contents {
            Contents::Remote(_, start) => start[..start.len().min(16)].to_vec(),
            _ => self.start(16).unwrap_or_default(),
        }
    }

    pub fn has_byte_order_mark(&self) -> bool {
        self.start(3).is_ok_and(|start| start == "\u{feff}".as_bytes())
    }

    pub fn extension(&self) -> String {
        self.path.extension().unwrap_or_default().to_string_lossy().into()
    }

    /// Whether DataFusion's readers can find it by its path.
    pub fn has_url(&self) -> bool {
        matches!(self.contents, Contents::OnDisk | Contents::Remote(..))
    }

    pub fn is_on_disk(&self) -> bool {
        matches!(self.contents, Contents::OnDisk)
    }

    pub fn in_store(&self) -> Option<&Remote> {
        if let Contents::Remote(remote, _) = &self.contents { Some(remote) } else { None }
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
