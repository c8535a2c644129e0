//! Object stores, each made from the environment when a URL first names it.

use std::sync::Arc;
use std::time::Duration;

use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion::execution::object_store::{DefaultObjectStoreRegistry, ObjectStoreRegistry};
use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpRequest, HttpResponse, HttpService, ReqwestConnector,
};
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::http::HttpBuilder;
use object_store::{ClientOptions, ObjectStore, RetryConfig};
use parking_lot::Mutex;
use url::{Position, Url};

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
    let retry = RetryConfig { max_retries: RETRIES, ..RetryConfig::default() };
    Ok(match parse_url(root)?.scheme() {
        "s3" | "s3a" => Arc::new(
            AmazonS3Builder::from_env()
                .with_http_connector(Lenient(()))
                .with_url(root)
                .with_retry(retry)
                .build()?,
        ),
        "az" | "azure" | "adl" | "abfs" | "abfss" => {
            Arc::new(MicrosoftAzureBuilder::from_env().with_url(root).with_retry(retry).build()?)
        }
        "gs" => Arc::new(
            GoogleCloudStorageBuilder::from_env().with_url(root).with_retry(retry).build()?,
        ),
        "http" | "https" => {
            let client = ClientOptions::new().with_allow_http(true).with_timeout(DOWNLOAD_TIME);
            Arc::new(
                HttpBuilder::new()
                    .with_url(root)
                    .with_client_options(client)
                    .with_retry(retry)
                    .build()?,
            )
        }
        other => {
            return exec_err!("{other}:// is not supported; use s3, az, abfss, gs, http or https");
        }
    })
}

/// Some servers, rclone's among them, send a range with the status of a whole object.
#[derive(Debug)]
struct Lenient<Client>(Client);

impl HttpConnector for Lenient<()> {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(Lenient(ReqwestConnector::default().connect(options)?)))
    }
}

#[async_trait::async_trait]
impl HttpService for Lenient<HttpClient> {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        const WHOLE: u16 = 200;
        const PART: u16 = 206;
        let mut response = self.0.execute(request).await?;
        if response.status() == WHOLE && response.headers().contains_key("content-range") {
            *response.status_mut() = PART.try_into().unwrap_or(response.status());
        }
        Ok(response)
    }
}
