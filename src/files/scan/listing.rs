//! Hands files to DataFusion's own readers.

use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::catalog::TableProvider;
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
use datafusion::logical_expr::ScalarUDF;
use datafusion::object_store::ObjectStoreExt;
use url::Url;

use crate::files::locate::location::Location;
use crate::files::locate::remote::Remote;
use crate::files::types::merge::merged;

pub type Table = Arc<dyn TableProvider>;

/// Spark's 96-bit timestamps would wrap around in nanoseconds after 2262.
pub const INT96_UNIT: &str = "us";

/// The location [can be listed](Location::can_be_listed).
pub struct Listing {
    pub location: Location,
    pub format: Format,
    /// For the columns that DataFusion reads as text.
    pub conversions: Vec<(String, ScalarUDF)>,
}

pub enum Format {
    Parquet,
    Arrow { schema: SchemaRef },
    JsonLines { schema: SchemaRef },
    Delimited { delimiter: u8, has_header: bool, schema: SchemaRef },
}

impl Listing {
    pub fn new(location: &Location, format: Format) -> Self {
        Self { location: location.clone(), format, conversions: vec![] }
    }

    pub async fn table(&self, state: &SessionState) -> Result<Table> {
        let (Location { files, subfolders, folder, .. }, reader) =
            (&self.location, self.reader(state));
        let url = |path: &Path, remote: Option<&Remote>, is_folder| match remote {
            Some(remote) => ListingTableUrl::try_new(remote.url(is_folder), None),
            None => url_of(path),
        };
        let urls = files
            .iter()
            .map(|file| url(&file.path, file.in_store(), false))
            .collect::<Result<Vec<_>>>()?;
        let schema = match &self.format {
            Format::Parquet => infer(&*reader, &urls, state).await?,
            Format::Arrow { schema }
            | Format::JsonLines { schema }
            | Format::Delimited { schema, .. } => Arc::clone(schema),
        };
        let schema = if files.len() > 1 { Arc::new(nullable(&schema)) } else { schema };
        let (options, added) = (ListingOptions::new(reader), subfolders.fields_beyond(&schema));
        let config = if added.is_empty() {
            ListingTableConfig::new_with_multi_paths(urls)
                .with_listing_options(options.with_file_extension(""))
        } else if added.len() == subfolders.names.len() {
            let columns = added.iter().map(|it| (it.name().clone(), it.data_type().clone()));
            let options = options.with_table_partition_cols(columns.collect());
            ListingTableConfig::new(url(&subfolders.root, folder.as_ref(), true)?)
                .with_listing_options(options.with_file_extension(files[0].extension()))
        } else {
            return exec_err!(
                "its files hold some of the columns {} that the subfolders name, but not all; \
                 read them with a glob, which leaves the subfolders' names out",
                subfolders.names.join(", ")
            );
        };
        Ok(Arc::new(ListingTable::try_new(config.with_schema(schema))?))
    }

    fn reader(&self, state: &SessionState) -> Arc<dyn FileFormat> {
        let first = &self.location.files[0];
        match self.format {
            Format::Parquet => {
                let mut options = state.default_table_options().parquet;
                options.global.coerce_int96.get_or_insert(INT96_UNIT.into());
                Arc::new(ParquetFormat::new().with_options(options))
            }
            Format::Arrow { .. } => Arc::new(ArrowFormat),
            Format::JsonLines { .. } => {
                Arc::new(JsonFormat::default().with_file_compression_type(first.compression))
            }
            Format::Delimited { delimiter, has_header, .. } => Arc::new(
                CsvFormat::default()
                    .with_file_compression_type(first.compression)
                    .with_delimiter(delimiter)
                    .with_has_header(has_header),
            ),
        }
    }
}

async fn infer(
    reader: &dyn FileFormat,
    urls: &[ListingTableUrl],
    state: &SessionState,
) -> Result<SchemaRef> {
    let (store, mut objects) = (state.runtime_env().object_store(&urls[0])?, vec![]);
    for url in urls {
        objects.push(store.head(url.prefix()).await?);
    }
    let schema = match reader.infer_schema(state, &store, &objects).await {
        Err(_) if objects.len() > 1 => {
            let mut schemas = vec![];
            for object in objects.chunks(1) {
                schemas.push(reader.infer_schema(state, &store, object).await?);
            }
            merged(schemas.iter().map(AsRef::as_ref)).map(Arc::new)
        }
        schema => schema,
    }?;
    #[cfg(feature = "shapes")]
    if super::geoparquet::may_have_geometries(&schema) {
        use datafusion::datasource::physical_plan::parquet::metadata::DFParquetMetadata;
        let cache = state.runtime_env().cache_manager.get_file_metadata_cache();
        let mut marked = vec![];
        for object in &objects {
            let file = DFParquetMetadata::new(&*store, object)
                .with_file_metadata_cache(Some(Arc::clone(&cache)));
            marked.push(super::geoparquet::with_geometries(
                &schema,
                file.fetch_metadata().await?.file_metadata(),
            ));
        }
        super::geoparquet::warn_if_systems_differ(&marked);
        return Ok(Arc::new(marked.swap_remove(0)));
    }
    Ok(schema)
}

/// For a table of several files, since one may lack a column that another requires.
pub fn nullable(schema: &Schema) -> Schema {
    let fields = schema.fields().iter().map(|field| Field::clone(field).with_nullable(true));
    Schema::new(fields.collect::<Vec<_>>())
}

/// Parsing the path as a URL would take its brackets for a glob.
pub fn url_of(path: &Path) -> Result<ListingTableUrl> {
    let path = path.canonicalize()?;
    let url =
        if path.is_dir() { Url::from_directory_path(&path) } else { Url::from_file_path(&path) };
    ListingTableUrl::try_new(url.map_err(|()| exec_datafusion_err!("it has no URL"))?, None)
}
