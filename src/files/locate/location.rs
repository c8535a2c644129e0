//! From a path, a folder or a glob to files and their format.

use std::path::{Path, PathBuf};

use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion::datasource::listing::ListingTableUrl;

use super::file::File;
use super::subfolders::Subfolders;
use crate::files::format::Kind;
use crate::files::options::ReadOptions;

#[derive(Clone, Debug)]
pub struct Location {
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

pub fn local_path(text: &str) -> Result<PathBuf> {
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
    let start = file.start(16).map_err(|cause| file.blame(cause))?;
    let known = options.format.or(Kind::by_content(&start)).or(Kind::by_name(&file.path));
    Ok(known.unwrap_or(Kind::by_first_bytes(&start)))
}

/// How many of two hold: the name has the form of a path, and something of that name exists.
pub fn signs_of_a_file(name: &str) -> usize {
    usize::from(name.contains(['.', '/', '*'])) + usize::from(Path::new(name).exists())
}
