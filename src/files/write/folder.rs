//! Files that are added to a folder only once all are written.

use std::fs::File;
use std::path::{Path, PathBuf};

use crate::files::locate::table_formats::{delta_log_objects, refuse_on_disk};
use datafusion::common::Result;
use datafusion::execution::runtime_env::RuntimeEnv;
use futures::future::join_all;
use object_store::ObjectStoreExt;
use object_store::path::Path as Key;
use tempfile::TempDir;

use super::draft::{DRAFT_PREFIX, cannot_write};
use crate::failure::describe;
use crate::files::locate::location::{all_files, local_path};
use crate::files::locate::remote::{Remote, is_remote};
use crate::files::locate::subfolders::NULL_LABEL;
use crate::secrets::public_url;

/// DataFusion refuses to write the name of a NULL's folder, so the draft has this one.
pub const DRAFT_NULL_LABEL: &str = "__BJOIN_NULL_PARTITION__";
const UPLOADS_AT_ONCE: usize = 8;

pub struct FolderDraft {
    target: PathBuf,
    /// Hidden within a folder on disk, so that files are put in place by renaming them.
    draft: TempDir,
    remote: Option<Remote>,
}

impl FolderDraft {
    pub fn create(name: &str, runtime: &RuntimeEnv) -> Result<Self> {
        let target = local_path(&public_url(name))?;
        let create = || -> Result<_> {
            let remote = is_remote(name).then(|| Remote::at(name, runtime)).transpose()?;
            let within = if remote.is_some() { std::env::temp_dir() } else { target.clone() };
            // The log would not name the new files, so their rows would never be read.
            refuse_on_disk(&[within.join("rows.parquet")])?;
            std::fs::create_dir_all(&within)?;
            Ok((TempDir::with_prefix_in(DRAFT_PREFIX, within)?, remote))
        };
        let (draft, remote) = create().map_err(|cause| cannot_write(&target, describe(&cause)))?;
        match remote.as_ref().is_some_and(Remote::is_signed) {
            true => Err(cannot_write(&target, "a signed URL names one file, not a folder")),
            false => Ok(Self { target, draft, remote }),
        }
    }

    pub fn path(&self) -> &Path {
        self.draft.path()
    }

    pub fn is_temporary(&self) -> bool {
        self.remote.is_some()
    }

    pub fn target(&self) -> &Path {
        &self.target
    }

    /// Their names are new to the folder, so those that were added are taken back if one fails.
    pub async fn put_in_place(self) -> Result<()> {
        if let Some(remote) = &self.remote
            && !delta_log_objects(remote, "/", 1).await.is_empty()
        {
            return Err(cannot_write(&self.target, "it is a Delta table, which can only be read"));
        }
        let files = all_files(self.path())?;
        let names = files.iter().filter_map(|file| file.strip_prefix(self.path()).ok());
        let (names, mut tried): (Vec<&Path>, _) = (names.collect(), 0);
        for some in names.chunks(UPLOADS_AT_ONCE) {
            tried += some.len();
            let added = join_all(some.iter().map(|name| self.add(name))).await;
            if let Some(cause) = added.into_iter().find_map(Result::err) {
                for some in names[..tried].chunks(UPLOADS_AT_ONCE) {
                    join_all(some.iter().map(|name| self.take_back(name))).await;
                }
                return Err(cannot_write(&self.target, describe(&cause)));
            }
        }
        Ok(())
    }

    fn object(&self, name: &Path) -> Result<Option<Remote>> {
        let Some(folder) = &self.remote else { return Ok(None) };
        let parts = Vec::from_iter(name.iter().map(|part| part.to_string_lossy()));
        let name = Key::parse(parts.join("/")).map_err(object_store::Error::from)?;
        Ok(Some(folder.with_key(folder.key.parts().chain(name.parts()).collect())))
    }

    async fn add(&self, name: &Path) -> Result<()> {
        let (draft, name) = (self.path().join(name), &final_name(name));
        let target = self.target.join(name);
        if let Some(object) = self.object(name)? {
            return object.upload(File::open(draft)?).await;
        }
        target.parent().map_or(Ok(()), std::fs::create_dir_all)?;
        Ok(std::fs::rename(draft, target)?)
    }

    async fn take_back(&self, name: &Path) -> Result<()> {
        let name = &final_name(name);
        match self.object(name)? {
            Some(object) => Ok(object.store.delete(&object.key).await?),
            None => Ok(std::fs::remove_file(self.target.join(name))?),
        }
    }
}

fn final_name(in_draft: &Path) -> PathBuf {
    in_draft.to_string_lossy().replace(DRAFT_NULL_LABEL, NULL_LABEL).into()
}
