//! `--table NAME=PATH`.

use std::path::Path;

use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion::prelude::{CsvReadOptions, ParquetReadOptions, SessionContext};

use crate::arguments::NamedPath;
use crate::failure::describe;

pub async fn register(
    context: &SessionContext,
    NamedPath { name, path }: &NamedPath,
) -> Result<()> {
    let registered = async {
        std::fs::metadata(path).map_err(|cause| exec_datafusion_err!("{cause}"))?;
        let extension = Path::new(path).extension().unwrap_or_default().to_string_lossy();
        match extension.to_ascii_lowercase().as_str() {
            "csv" => {
                context
                    .register_csv(name, path, CsvReadOptions::new().file_extension(&extension))
                    .await
            }
            "parquet" => {
                context
                    .register_parquet(
                        name,
                        path,
                        ParquetReadOptions::new().file_extension(&extension),
                    )
                    .await
            }
            _ => exec_err!("its name must end in .csv or .parquet"),
        }
    };
    registered
        .await
        .map_err(|cause| exec_datafusion_err!("cannot read {path}: {}", describe(&cause)))
}
