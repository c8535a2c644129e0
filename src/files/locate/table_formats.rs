//! Recognises tables whose log says which of their Parquet files count. Read loose, the files would
//! give rows that have been deleted.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use datafusion::common::{Result, exec_err};

/// The folders that hold the logs.
const LOGS: [&str; 3] = ["_delta_log", ".hoodie", "metadata"];

/// Refuses the table whose log this file belongs to.
pub fn refuse_log(file: &Path) -> Result<()> {
    let is_in =
        |folder: &str| file.parent().is_some_and(|own| own.iter().any(|part| part == folder));
    let format = match () {
        () if is_in(LOGS[0]) => "a Delta",
        () if is_in(LOGS[1]) => "a Hudi",
        () if is_in(LOGS[2]) && file.to_string_lossy().ends_with(".metadata.json") => "an Iceberg",
        () => return Ok(()),
    };
    exec_err!("it is {format} table, which is not supported; export it as plain Parquet")
}

/// Refuses files on disk that lie within such a table.
pub fn refuse_tables_around(files: &[PathBuf]) -> Result<()> {
    let mut seen = HashSet::new();
    for file in files.iter().filter(|file| file.extension().is_some_and(|own| own == "parquet")) {
        let file = std::path::absolute(file)?;
        for folder in
            file.ancestors().skip(1).take_while(|folder| seen.insert(folder.to_path_buf()))
        {
            for log in LOGS {
                let mut entries = folder.join(log).read_dir().into_iter().flatten().flatten();
                entries
                    .try_for_each(|entry| refuse_log(&Path::new(log).join(entry.file_name())))?;
            }
        }
    }
    Ok(())
}
