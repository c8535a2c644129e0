//! Object stores, each made from the environment when a URL first names it.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion::execution::cache::cache_manager::CacheManager;
use datafusion::execution::object_store::{DefaultObjectStoreRegistry, ObjectStoreRegistry};
use datafusion::execution::runtime_env::RuntimeEnv;
use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::http::HttpBuilder;
use object_store::{ClientOptions, ObjectStore, RetryConfig};
use parking_lot::Mutex;
use url::{Position, Url};

use super::requests::{Connector, Exact};

pub type Store = Arc<dyn ObjectStore>;

/// With the default of ten, a wrong address takes long to fail.
const RETRIES: usize = 4;
/// A server may compute a whole export before it answers.
const LONGEST_SILENCE: Duration = Duration::from_secs(1800);

#[derive(Debug, Default)]
pub struct Stores {
    registered: DefaultObjectStoreRegistry,
    /// DataFusion's registry would take two containers of an Azure account for one store.
    made: Mutex<Vec<(String, Store)>>,
    caches: OnceLock<Arc<CacheManager>>,
}

/// DataFusion knows a file's footer and statistics by its key, its size and its time, which a store
/// gives only to the second.
impl Stores {
    pub fn watch(&self, runtime: &RuntimeEnv) {
        self.caches.get_or_init(|| Arc::clone(&runtime.cache_manager));
    }

    /// For the start of a statement.
    pub fn forget_remote_files(&self) {
        if let Some(caches) = self.caches.get().filter(|_| !self.made.lock().is_empty()) {
            caches.get_file_metadata_cache().clear();
            caches.get_file_statistic_cache().inspect(|cache| cache.clear());
        }
    }

    /// Two stores may have the same keys.
    fn stop_caching(&self) {
        if let Some(caches) = self.caches.get() {
            caches.get_file_metadata_cache().update_cache_limit(0);
            caches.get_file_statistic_cache().inspect(|cache| cache.update_cache_limit(0));
        }
    }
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
            if !made.is_empty() {
                self.stop_caching();
            }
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
        "az" | "azure" | "adl" | "abfs" | "abfss" => Arc::new(
            MicrosoftAzureBuilder::from_env()
                .with_http_connector(Connector::default())
                .with_url(root)
                .with_retry(retry())
                .build()?,
        ),
        "gs" => Arc::new(
            GoogleCloudStorageBuilder::from_env()
                .with_http_connector(Connector::default())
                .with_url(root)
                .with_retry(retry())
                .build()?,
        ),
        "http" | "https" => web_store(root, None)?,
        other => {
            return exec_err!("{other}:// is not supported; use s3, az, abfss, gs, http or https");
        }
    })
}

/// With `exact`, all of its keys stand for that one URL.
pub fn web_store(root: &str, exact: Option<Exact>) -> Result<Store> {
    let client = ClientOptions::new().with_allow_http(true).with_timeout(LONGEST_SILENCE);
    let builder = HttpBuilder::new().with_http_connector(Connector { exact }).with_url(root);
    Ok(Arc::new(builder.with_client_options(client).with_retry(retry()).build()?))
}

fn retry() -> RetryConfig {
    RetryConfig { max_retries: RETRIES, ..RetryConfig::default() }
}
