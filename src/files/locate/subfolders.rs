//! The columns in the names of subfolders, as in `year=2024/month=01/`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::common::{Result, ScalarValue};
use glob::Pattern;
use percent_encoding::percent_decode_str;

use super::file::File;

/// How Hive and Spark write NULL.
const NULL: &str = "__HIVE_DEFAULT_PARTITION__";

#[derive(Clone, Debug)]
pub struct Subfolders {
    pub root: PathBuf,
    /// Empty unless the root is a folder with such subfolders.
    pub names: Vec<String>,
}

impl Subfolders {
    pub fn of(root: PathBuf, files: &[File]) -> Self {
        let mut names = vec![];
        for (name, _) in files.iter().flat_map(|file| labels(&root, file)) {
            if !names.contains(&name) {
                names.push(name);
            }
        }
        Self { root, names }
    }

    /// The columns that the files do not have themselves, typed as DataFusion types them.
    pub fn fields_beyond(&self, in_files: &Schema) -> Vec<FieldRef> {
        let text = DataType::Dictionary(Box::new(DataType::UInt16), Box::new(DataType::Utf8));
        let is_new = |name: &&String| {
            in_files.fields().iter().all(|field| field.name().to_lowercase() != name.to_lowercase())
        };
        let field = |name| Arc::new(Field::new(name, text.clone(), true));
        self.names.iter().filter(is_new).map(field).collect()
    }

    pub fn column(&self, field: &Field, file: &File, rows: usize) -> Result<ArrayRef> {
        let label = labels(&self.root, file).find(|(name, _)| name == field.name());
        let value = label.map(|(_, value)| value).filter(|value| value != NULL);
        ScalarValue::Utf8(value).cast_to(field.data_type())?.to_array_of_size(rows)
    }

    /// DataFusion lists the root itself, and silently leaves out a file at another depth or with
    /// another extension. This says whether it finds just these files.
    pub fn are_regular(&self, files: &[File]) -> bool {
        if self.names.is_empty() {
            return true;
        }
        let mut pattern = PathBuf::from(Pattern::escape(&self.root.to_string_lossy()));
        pattern.extend(self.names.iter().map(|name| Pattern::escape(name) + "=*"));
        pattern.push(format!("*{}", Pattern::escape(&files[0].extension())));
        let Ok(found) = glob::glob(&pattern.to_string_lossy()) else { return false };
        let has_data = |path: &PathBuf| path.metadata().is_ok_and(|it| it.len() > 0);
        let real = |path: &PathBuf| path.canonicalize().ok();
        let found = found.flatten().filter(has_data).map(|path| real(&path));
        found.eq(files.iter().map(|file| real(&file.path)))
    }
}

/// Each column's name and value, from the root down.
fn labels<'a>(root: &Path, file: &'a File) -> impl Iterator<Item = (String, String)> + use<'a> {
    let folders = file.path.strip_prefix(root).ok().and_then(Path::parent);
    folders.into_iter().flatten().filter_map(|folder| {
        let (name, value) = folder.to_str()?.split_once('=')?;
        Some((name.into(), percent_decode_str(value).decode_utf8().unwrap_or(value.into()).into()))
    })
}
