//! Mends HTTP requests and answers where a server and `object_store` would not agree.

use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
    ReqwestConnector,
};
use url::Url;

const WHOLE: u16 = 200;
const PART: u16 = 206;

#[derive(Clone, Default)]
pub struct Connector {
    /// Every request goes here, whatever its key.
    pub signed: Option<Url>,
}

impl std::fmt::Debug for Connector {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("Connector").finish_non_exhaustive()
    }
}

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let client = ReqwestConnector::default().connect(options)?;
        Ok(HttpClient::new(Service { connector: self.clone(), client }))
    }
}

#[derive(Debug)]
struct Service {
    connector: Connector,
    client: HttpClient,
}

fn converted<From, To>(value: From) -> Result<To, HttpError>
where
    To: TryFrom<From, Error: std::error::Error + Send + Sync + 'static>,
{
    value.try_into().map_err(|cause| HttpError::new(HttpErrorKind::Unknown, cause))
}

#[async_trait::async_trait]
impl HttpService for Service {
    async fn call(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        if let Some(url) = &self.connector.signed {
            *request.uri_mut() = converted(url.as_str())?;
        }
        // A signature is for one method, so the size must come from the answer to a GET.
        let asks_size = self.connector.signed.is_some() && request.method() == "HEAD";
        if asks_size {
            *request.method_mut() = converted("GET")?;
            request.headers_mut().insert("range", converted("bytes=0-0")?);
        }
        let mut response = self.client.execute(request).await?;
        let range = response.headers().get("content-range").and_then(|range| range.to_str().ok());
        let Some((_, size)) = range.and_then(|range| range.rsplit_once('/')) else {
            return Ok(response);
        };
        if asks_size {
            let size = converted(size)?;
            response.headers_mut().insert("content-length", size);
        } else if response.status() == WHOLE {
            // Some servers, rclone's among them, send a range with the status of a whole object.
            *response.status_mut() = converted(PART)?;
        }
        Ok(response)
    }
}
