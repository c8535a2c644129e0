//! From a path, a folder or a glob to files and their format.

use std::path::{Path, PathBuf};

use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::execution::runtime_env::RuntimeEnv;

use super::file::{File, is_hidden};
use super::objects::{self, Found};
use super::remote::{Remote, is_remote};
use super::subfolders::Subfolders;
use crate::files::format::Kind;
use crate::files::options::ReadOptions;

#[derive(Clone, Debug)]
pub struct Location {
    /// At least one.
    pub files: Vec<File>,
    pub kind: Kind,
    pub subfolders: Subfolders,
    /// What was named, if it is in an object store.
    pub folder: Option<Remote>,
}

impl Location {
    /// Only on a thread that may block.
    pub fn find(text: &str, options: &ReadOptions, runtime: &RuntimeEnv) -> Result<Self> {
        let (root, files, folder) = match is_remote(text) {
            true => {
                let place = Remote::at(text, runtime)?;
                (
                    place.name().into(),
                    place.wait(remote_files(&place, text.ends_with('/')))?,
                    Some(place),
                )
            }
            false => (local_path(text)?, local_files(text)?, None),
        };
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
        Ok(Self { subfolders: Subfolders::of(root, &files, options), folder, files, kind })
    }

    pub fn bytes(&self) -> u64 {
        self.files.iter().map(|file| file.bytes).sum()
    }

    /// Whether one of DataFusion's readers can open them all.
    pub fn can_be_listed(&self) -> bool {
        let compression = self.files[0].compression;
        self.files.iter().all(|file| !file.is_in_memory() && file.compression == compression)
            && self.subfolders.are_regular(&self.files)
    }
}

fn local_files(text: &str) -> Result<Vec<File>> {
    let path = local_path(text)?;
    let is_glob = !path.exists() && text.contains(['*', '?', '[']);
    if !is_glob && !path.is_dir() {
        return Ok(vec![File::at(path, false)?]);
    }
    let mut paths = matches(&path, is_glob)?;
    if !is_glob {
        drop_notes(&mut paths, |path| Kind::by_name(path));
    }
    let files = paths.into_iter().map(|path| File::at(path, true));
    files.filter(|file| !file.as_ref().is_ok_and(|file| file.bytes == 0)).collect()
}

async fn remote_files(place: &Remote, is_named_as_folder: bool) -> Result<Vec<File>> {
    match objects::find(place, is_named_as_folder).await? {
        Found::One(file) => Ok(vec![file]),
        Found::Several { mut objects, is_folder } => {
            if is_folder {
                drop_notes(&mut objects, |object| Kind::by_name(object.location.as_ref().as_ref()));
            }
            objects::opened(place, objects, true).await
        }
    }
}

/// A folder's notes are no part of its table.
fn drop_notes<T>(files: &mut Vec<T>, kind_of: impl Fn(&T) -> Option<Kind>) {
    let rank = |file: &T| kind_of(file).map(|kind| kind != Kind::Text);
    let best = files.iter().map(rank).max().flatten();
    files.retain(|file| rank(file) == best);
}

pub fn local_path(text: &str) -> Result<PathBuf> {
    if text.starts_with("file://") {
        let path = ListingTableUrl::parse(text)?.get_url().to_file_path();
        return path.map_err(|()| exec_datafusion_err!("it is not a local file"));
    }
    match (text.strip_prefix("~/"), std::env::home_dir()) {
        (Some(rest), Some(home)) => Ok(home.join(rest)),
        _ => Ok(text.into()),
    }
}

/// The visible files in a folder, or that a glob matches, in order.
fn matches(path: &Path, is_glob: bool) -> Result<Vec<PathBuf>> {
    let pending: Vec<PathBuf> = match is_glob {
        true => {
            let any_case = glob::MatchOptions { case_sensitive: false, ..Default::default() };
            let found = glob::glob_with(&path.to_string_lossy(), any_case);
            let found = found.map_err(|cause| exec_datafusion_err!("{cause}"))?;
            found.collect::<Result<_, _>>().map_err(std::io::Error::from)?
        }
        false => entries(path)?,
    };
    Ok(files_in(pending, is_hidden)?)
}

pub fn all_files(folder: &Path) -> std::io::Result<Vec<PathBuf>> {
    files_in(entries(folder)?, |_| false)
}

fn files_in(mut pending: Vec<PathBuf>, skips: fn(&str) -> bool) -> std::io::Result<Vec<PathBuf>> {
    let mut files = vec![];
    while let Some(path) = pending.pop() {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        if skips(&name) {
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
    usize::from(name.contains(['.', '/', '*']))
        + usize::from(is_remote(name) || Path::new(name).exists())
}
