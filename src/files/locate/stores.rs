//! Object stores, each made from the environment when a URL first names it.

use std::sync::Arc;
use std::time::Duration;

use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion::execution::object_store::{DefaultObjectStoreRegistry, ObjectStoreRegistry};
use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::http::HttpBuilder;
use object_store::{ClientOptions, ObjectStore, RetryConfig};
use parking_lot::Mutex;
use url::{Position, Url};

use super::requests::Connector;

pub type Store = Arc<dyn ObjectStore>;

/// With the default of ten, a wrong address takes long to fail.
const RETRIES: usize = 4;
/// Some servers give a file only whole, in one request.
const DOWNLOAD_TIME: Duration = Duration::from_secs(1800);

#[derive(Debug, Default)]
pub struct Stores {
    registered: DefaultObjectStoreRegistry,
    /// DataFusion's registry would take two containers of an Azure account for one store.
    made: Mutex<Vec<(String, Store)>>,
}

impl ObjectStoreRegistry for Stores {
    fn register_store(&self, url: &Url, store: Store) -> Option<Store> {
        self.registered.register_store(url, store)
    }

    fn deregister_store(&self, url: &Url) -> Result<Store> {
        self.registered.deregister_store(url)
    }

    fn get_store(&self, url: &Url) -> Result<Store> {
        self.registered.get_store(url).or_else(|_| {
            let (root, mut made) = (&url[..Position::BeforePath], self.made.lock());
            if let Some((_, store)) = made.iter().find(|(known, _)| known == root) {
                return Ok(Arc::clone(store));
            }
            let store = store_at(root)?;
            made.push((root.into(), Arc::clone(&store)));
            Ok(store)
        })
    }
}

pub fn parse_url(text: &str) -> Result<Url> {
    Url::parse(text).map_err(|cause| exec_datafusion_err!("it is not a URL: {cause}"))
}

pub fn store_at(root: &str) -> Result<Store> {
    Ok(match parse_url(root)?.scheme() {
        "s3" | "s3a" => Arc::new(
            AmazonS3Builder::from_env()
                .with_http_connector(Connector::default())
                .with_url(root)
                .with_retry(retry())
                .build()?,
        ),
        "az" | "azure" | "adl" | "abfs" | "abfss" => {
            Arc::new(MicrosoftAzureBuilder::from_env().with_url(root).with_retry(retry()).build()?)
        }
        "gs" => Arc::new(
            GoogleCloudStorageBuilder::from_env().with_url(root).with_retry(retry()).build()?,
        ),
        "http" | "https" => web_store(root, None)?,
        other => {
            return exec_err!("{other}:// is not supported; use s3, az, abfss, gs, http or https");
        }
    })
}

/// With `signed`, all of its keys stand for that one URL.
pub fn web_store(root: &str, signed: Option<Url>) -> Result<Store> {
    let client = ClientOptions::new().with_allow_http(true).with_timeout(DOWNLOAD_TIME);
    let builder = HttpBuilder::new().with_http_connector(Connector { signed }).with_url(root);
    Ok(Arc::new(builder.with_client_options(client).with_retry(retry()).build()?))
}

fn retry() -> RetryConfig {
    RetryConfig { max_retries: RETRIES, ..RetryConfig::default() }
}
