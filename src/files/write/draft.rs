//! A file that appears whole or not at all.

use std::fmt::Display;
use std::fs::{File, Permissions};
use std::path::{Path, PathBuf};

use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::execution::runtime_env::RuntimeEnv;
use tempfile::TempPath;

use crate::failure::describe;
use crate::files::locate::location::local_path;
use crate::files::locate::remote::{Remote, is_remote};
use crate::secrets::public_url;

pub const STANDARD_OUTPUT: &str = "/dev/stdout";
pub(super) const DRAFT_PREFIX: &str = ".bjoin-";

pub struct Draft {
    path: PathBuf,
    /// Beside a regular file, so that putting it in place is one rename. Dropping it deletes it.
    draft: TempPath,
    /// A pipe or a device gets a copy.
    is_stream: bool,
    permissions: Option<Permissions>,
    remote: Option<Remote>,
}

pub fn cannot_write(path: &Path, cause: impl Display) -> DataFusionError {
    exec_datafusion_err!("cannot write {}: {cause}", path.display())
}

impl Draft {
    pub fn create(name: &str, runtime: &RuntimeEnv) -> Result<Self> {
        if is_remote(name) {
            let path = PathBuf::from(public_url(name));
            let remote =
                Remote::at(name, runtime).map_err(|cause| cannot_write(&path, describe(&cause)))?;
            let draft = tempfile::Builder::new()
                .prefix(DRAFT_PREFIX)
                .suffix(".draft")
                .tempfile()?
                .into_temp_path();
            return Ok(Self {
                path,
                draft,
                is_stream: true,
                permissions: None,
                remote: Some(remote),
            });
        }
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
        builder.prefix(DRAFT_PREFIX).suffix(".draft");
        let draft =
            if is_stream { builder.tempfile_in(folder) } else { builder.make_in(folder, create) };
        let draft = draft.map_err(|cause| cannot_write(&path, cause))?.into_temp_path();
        let permissions = existing.filter(|_| !is_stream).map(|existing| existing.permissions());
        Ok(Self { path, draft, is_stream, permissions, remote: None })
    }

    /// Where the contents are to be written.
    pub fn path(&self) -> &Path {
        &self.draft
    }

    /// Whether its folder is this machine's alone.
    pub fn is_temporary(&self) -> bool {
        self.is_stream
    }

    pub fn target(&self) -> &Path {
        &self.path
    }

    pub async fn put_in_place(self) -> Result<()> {
        let Self { path, draft, is_stream, permissions, remote } = self;
        let mut contents = File::options().read(true).write(true).open(&draft)?;
        if let Some(remote) = remote {
            return remote
                .upload(contents)
                .await
                .map_err(|cause| cannot_write(&path, describe(&cause)));
        }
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
