//! A file that appears whole or not at all.

use std::fmt::Display;
use std::fs::{File, Permissions};
use std::path::{Path, PathBuf};

use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use tempfile::TempPath;

use crate::files::locate::location::local_path;

pub const STANDARD_OUTPUT: &str = "/dev/stdout";

pub struct Draft {
    path: PathBuf,
    /// Beside a regular file, so that putting it in place is one rename. Dropping it deletes it.
    draft: TempPath,
    /// A pipe or a device gets a copy.
    is_stream: bool,
    permissions: Option<Permissions>,
}

pub fn cannot_write(path: &Path, cause: impl Display) -> DataFusionError {
    exec_datafusion_err!("cannot write {}: {cause}", path.display())
}

impl Draft {
    pub fn create(name: &str) -> Result<Self> {
        let written = local_path(name)?;
        let existing = written.metadata().ok();
        if existing.as_ref().is_some_and(|existing| existing.is_dir()) {
            return Err(cannot_write(&written, "it is not a regular file"));
        }
        let is_stream = name == STANDARD_OUTPUT
            || existing.as_ref().is_some_and(|existing| !existing.is_file());
        // Through a link, the file that it points to is replaced.
        let path = if is_stream {
            written
        } else {
            written.canonicalize().or_else(|_| std::path::absolute(&written))?
        };
        let folder =
            path.parent().filter(|_| !is_stream).map_or_else(std::env::temp_dir, Path::to_owned);
        // Made as any new file is, and not with a temporary file's narrow permissions.
        let create = |draft: &Path| File::create_new(draft);
        let mut builder = tempfile::Builder::new();
        builder.prefix(".bjoin-").suffix(".draft");
        let draft =
            if is_stream { builder.tempfile_in(folder) } else { builder.make_in(folder, create) };
        let draft = draft.map_err(|cause| cannot_write(&path, cause))?.into_temp_path();
        let permissions = existing.filter(|_| !is_stream).map(|existing| existing.permissions());
        Ok(Self { path, draft, is_stream, permissions })
    }

    /// Where the contents are to be written.
    pub fn path(&self) -> &Path {
        &self.draft
    }

    pub fn target(&self) -> &Path {
        &self.path
    }

    pub fn put_in_place(self) -> Result<()> {
        let Self { path, draft, is_stream, permissions } = self;
        let mut contents = File::options().read(true).write(true).open(&draft)?;
        if path == Path::new(STANDARD_OUTPUT) {
            let mut out = std::io::stdout().lock();
            std::io::copy(&mut contents, &mut out)?;
            return Ok(std::io::Write::flush(&mut out)?);
        }
        let outcome = || match is_stream {
            true => std::io::copy(&mut contents, &mut File::options().write(true).open(&path)?)
                .map(drop),
            false => {
                contents.sync_all()?;
                permissions.map_or(Ok(()), |permissions| contents.set_permissions(permissions))?;
                Ok(draft.persist(&path)?)
            }
        };
        outcome().map_err(|cause| cannot_write(&path, cause))
    }
}
