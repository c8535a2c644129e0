//! From a path, a folder or a glob to files and their format.

use std::io::{Cursor, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err};
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::datasource::listing::ListingTableUrl;

use super::options::ReadOptions;
use super::subfolders::Subfolders;
use crate::failure::describe;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Csv,
    Tsv,
    /// Delimited, or one value a line.
    Text,
    Bed,
    Workbook,
    Json,
    Parquet,
    Arrow,
}

impl Kind {
    pub const CHOICES: &str = "expected csv, tsv, txt, bed, xlsx, json, parquet or arrow";

    pub fn named(extension: &str) -> Option<Self> {
        Some(match extension {
            "csv" | "psv" => Self::Csv,
            "tsv" | "tab" => Self::Tsv,
            "txt" => Self::Text,
            "bed" => Self::Bed,
            "xlsx" | "xlsm" | "xlsb" | "xls" | "ods" => Self::Workbook,
            "json" | "jsonl" | "ndjson" => Self::Json,
            "parquet" | "pq" => Self::Parquet,
            "arrow" | "arrows" | "feather" | "ipc" => Self::Arrow,
            _ => return None,
        })
    }

    fn by_name(path: &Path) -> Option<Self> {
        let name = path.file_name()?.to_string_lossy().to_ascii_lowercase();
        let is_packing =
            |part: &&str| ["gz", "gzip", "bgz", "zst", "zstd", "bz2", "xz"].contains(part);
        Self::named(name.split_once('.')?.1.rsplit('.').find(|part| !is_packing(part))?)
    }

    fn by_content(start: &[u8]) -> Option<Self> {
        match start {
            [b'P', b'A', b'R', b'1', 0x15, ..] => Some(Self::Parquet),
            [b'A', b'R', b'R', b'O', b'W', b'1', 0, ..] => Some(Self::Arrow),
            [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => Some(Self::Workbook),
            _ => None,
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct File {
    pub path: PathBuf,
    pub bytes: u64,
    pub compression: FileCompressionType,
    /// The contents of a pipe, which can be read only once.
    piped: Option<Arc<[u8]>>,
    is_one_of_many: bool,
}

impl File {
    fn at(path: PathBuf, is_one_of_many: bool) -> Result<Self> {
        let metadata = path.metadata()?;
        let piped = if metadata.is_file() { None } else { Some(std::fs::read(&path)?.into()) };
        let compression = FileCompressionType::UNCOMPRESSED;
        let mut file = Self { path, bytes: metadata.len(), compression, piped, is_one_of_many };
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

#[derive(Clone, Debug)]
pub(super) struct Location {
    /// At least one.
    pub files: Vec<File>,
    pub kind: Kind,
    pub subfolders: Subfolders,
}

impl Location {
    pub fn find(text: &str, options: &ReadOptions) -> Result<Self> {
        let path = local_path(text)?;
        let is_glob = !path.exists() && text.contains(['*', '?', '[']);
        let is_many = is_glob || path.is_dir();
        let mut paths = if is_many { matches(&path, is_glob)? } else { vec![path.clone()] };
        // A folder's notes are no part of its table.
        let kind_in = |path: &PathBuf| Kind::by_name(path);
        if path.is_dir() && paths.iter().filter_map(kind_in).any(|kind| kind != Kind::Text) {
            paths.retain(|path| kind_in(path).is_some_and(|kind| kind != Kind::Text));
        } else if path.is_dir() && paths.iter().any(|path| kind_in(path).is_some()) {
            paths.retain(|path| kind_in(path).is_some());
        }
        let files = paths.into_iter().map(|path| File::at(path, is_many));
        let mut files = files.collect::<Result<Vec<_>>>()?;
        files.retain(|file| file.bytes > 0 || !is_many);
        let Some(first) = files.first() else { return exec_err!("no file with data matches") };

        let kind = kind_of(first, options)?;
        for file in &files[1..] {
            if kind_of(file, options)? != kind {
                let (first, other) = (first.path.display(), file.path.display());
                return exec_err!(
                    "{first} and {other} differ in format; pick one kind with a glob"
                );
            }
        }
        Ok(Self { subfolders: Subfolders::of(path, &files), files, kind })
    }

    pub fn bytes(&self) -> u64 {
        self.files.iter().map(|file| file.bytes).sum()
    }

    /// Whether one of DataFusion's readers can open them all.
    pub fn can_be_listed(&self) -> bool {
        let compression = self.files[0].compression;
        self.files.iter().all(|file| !file.is_pipe() && file.compression == compression)
            && self.subfolders.are_regular(&self.files)
    }
}

fn local_path(text: &str) -> Result<PathBuf> {
    if text.starts_with("file://") {
        let path = ListingTableUrl::parse(text)?.get_url().to_file_path();
        return path.map_err(|()| exec_datafusion_err!("it is not a local file"));
    }
    match (text.strip_prefix("~/"), std::env::home_dir()) {
        _ if text.contains("://") => exec_err!("only local files can be read"),
        (Some(rest), Some(home)) => Ok(home.join(rest)),
        _ => Ok(text.into()),
    }
}

/// The visible files in a folder, or that a glob matches, in order.
fn matches(path: &Path, is_glob: bool) -> Result<Vec<PathBuf>> {
    let mut pending: Vec<PathBuf> = match is_glob {
        true => {
            let any_case = glob::MatchOptions { case_sensitive: false, ..Default::default() };
            let found = glob::glob_with(&path.to_string_lossy(), any_case);
            let found = found.map_err(|cause| exec_datafusion_err!("{cause}"))?;
            found.collect::<Result<_, _>>().map_err(std::io::Error::from)?
        }
        false => entries(path)?,
    };
    let mut files = vec![];
    while let Some(path) = pending.pop() {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        // Such as Spark's _SUCCESS, and the lock file of an open workbook.
        if [".", "_", "~$"].iter().any(|start| name.starts_with(start)) && !name.contains('=') {
            continue;
        }
        match path.is_dir() {
            true => pending.extend(entries(&path)?),
            false => files.push(path),
        }
    }
    files.sort();
    files.dedup();
    Ok(files)
}

fn entries(folder: &Path) -> std::io::Result<Vec<PathBuf>> {
    folder.read_dir()?.map(|entry| Ok(entry?.path())).collect()
}

fn kind_of(file: &File, options: &ReadOptions) -> Result<Kind> {
    let start = file.start(8).map_err(|cause| file.blame(cause))?;
    let unnamed = match start.trim_ascii_start() {
        [b'{' | b'[', ..] => Kind::Json,
        _ => Kind::Csv,
    };
    let known = options.format.or(Kind::by_content(&start)).or(Kind::by_name(&file.path));
    Ok(known.unwrap_or(unnamed))
}
