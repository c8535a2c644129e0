//! Hands files to DataFusion's own readers.

use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::arrow::ArrowFormat;
use datafusion::datasource::file_format::csv::CsvFormat;
use datafusion::datasource::file_format::json::JsonFormat;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::{
    ListingOptions, ListingTable, ListingTableConfig, ListingTableUrl,
};
use datafusion::execution::SessionState;
use datafusion::object_store::ObjectStoreExt;
use url::Url;

use super::Table;
use super::json::in_written_order;
use super::location::{Kind, Location};

pub(super) struct Listing {
    location: Location,
    /// `None` for Parquet, whose options come from the session.
    pub format: Option<Arc<dyn FileFormat>>,
    /// `None` if the reader is to find it.
    pub schema: Option<SchemaRef>,
}

impl Listing {
    pub fn of(location: &Location) -> Result<Self> {
        let first = &location.files[0];
        let is_binary = matches!(location.kind, Kind::Parquet | Kind::Arrow);
        if !location.can_be_listed() || is_binary && first.compression.is_compressed() {
            return exec_err!("this format is read from plain files; unpack or save it first");
        }
        // Types come from every row, since a later one may not fit the first thousand.
        let format: Option<Arc<dyn FileFormat>> = match location.kind {
            Kind::Parquet => None,
            Kind::Arrow => Some(Arc::new(ArrowFormat)),
            Kind::Json => Some(Arc::new(
                JsonFormat::default()
                    .with_file_compression_type(first.compression)
                    .with_newline_delimited(!first.start(256)?.trim_ascii_start().starts_with(b"["))
                    .with_schema_infer_max_rec(usize::MAX),
            )),
            kind => Some(Arc::new(
                CsvFormat::default()
                    .with_file_compression_type(first.compression)
                    .with_delimiter(if kind == Kind::Tsv { b'\t' } else { b',' })
                    .with_schema_infer_max_rec(usize::MAX),
            )),
        };
        Ok(Self { location: location.clone(), format, schema: None })
    }

    pub async fn into_table(self, state: &SessionState) -> Result<Table> {
        let format = self.format.unwrap_or_else(|| {
            Arc::new(ParquetFormat::new().with_options(state.default_table_options().parquet))
        });
        let Location { files, kind, partitioned } = self.location;
        let urls = files.iter().map(|file| url_of(&file.path)).collect::<Result<Vec<_>>>()?;
        let schema = match self.schema {
            Some(schema) => schema,
            None => {
                let (store, mut objects) = (state.runtime_env().object_store(&urls[0])?, vec![]);
                for url in &urls {
                    objects.push(store.head(url.prefix()).await?);
                }
                let schema = format.infer_schema(state, &store, &objects).await?;
                if kind == Kind::Json { in_written_order(&schema, &files[0]) } else { schema }
            }
        };
        let options = ListingOptions::new(format);
        let config = match partitioned {
            Some(folder) => {
                let extension = files[0].path.extension().unwrap_or_default().to_string_lossy();
                let config = ListingTableConfig::new(url_of(&folder)?);
                let config = config.with_listing_options(options.with_file_extension(extension));
                config.infer_partitions_from_path(state).await?
            }
            None => ListingTableConfig::new_with_multi_paths(urls)
                .with_listing_options(options.with_file_extension("")),
        };
        Ok(Arc::new(ListingTable::try_new(config.with_schema(schema))?))
    }
}

/// Parsing the path as a URL would take its brackets for a glob.
fn url_of(path: &Path) -> Result<ListingTableUrl> {
    let path = path.canonicalize()?;
    let url =
        if path.is_dir() { Url::from_directory_path(&path) } else { Url::from_file_path(&path) };
    ListingTableUrl::try_new(url.map_err(|()| exec_datafusion_err!("it has no URL"))?, None)
}
