//! Tells whether the files behind a path have changed.

use std::hash::{DefaultHasher, Hash, Hasher};

use super::table_formats::{DELTA_LOG, delta_log_objects};
use datafusion::execution::runtime_env::RuntimeEnv;
use object_store::ObjectStoreExt;

use super::location::{all_files, local_path, local_paths};
use super::objects::listed;
use super::remote::{Remote, is_remote};

/// A hash of the names, sizes and times of the files, or of a Delta table's log. `None` where asking
/// again tells nothing, as with a pipe or a signed URL, or fails.
pub async fn version(text: &str, runtime: &RuntimeEnv) -> Option<u64> {
    let mut hasher = DefaultHasher::new();
    if is_remote(text) {
        let place = Remote::at(text, runtime).ok().filter(|place| !place.is_signed())?;
        let objects = match place.store.head(&place.key).await {
            Ok(object) if object.size > 0 => vec![object],
            _ => match delta_log_objects(&place, text, usize::MAX).await {
                log if log.is_empty() => listed(&place).await.ok()?,
                log => log,
            },
        };
        objects
            .iter()
            .for_each(|it| (&it.location, it.size, it.last_modified, &it.e_tag).hash(&mut hasher));
    } else {
        let path = local_path(text).ok()?;
        let paths = match path.join(DELTA_LOG) {
            log if log.is_dir() => all_files(&log).ok()?,
            _ => local_paths(text).ok()?.unwrap_or(vec![path]),
        };
        for path in paths {
            let file = path.metadata().ok().filter(|file| file.is_file())?;
            (path, file.len(), file.modified().ok()).hash(&mut hasher);
        }
    }
    Some(hasher.finish())
}
