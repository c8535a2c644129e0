//! Mends HTTP requests and answers where a server and `object_store` would not agree.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use http_body::{Body, Frame, SizeHint};
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService, ReqwestConnector,
};
use object_store::{ClientConfigKey, ClientOptions};
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use tokio::time::{Sleep, sleep, timeout};
use url::Url;

const WHOLE: u16 = 200;
const PART: u16 = 206;

/// A URL that is asked for as it is written, with the `user:password` that it had.
#[derive(Clone)]
pub struct Exact {
    pub url: Url,
    pub credentials: Option<String>,
}

#[derive(Clone, Default)]
pub struct Connector {
    /// Every request goes here, whatever its key.
    pub exact: Option<Exact>,
}

impl std::fmt::Debug for Connector {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("Connector").finish_non_exhaustive()
    }
}

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let patience = options.get_config_value(&ClientConfigKey::Timeout);
        let patience = patience.map(|text| humantime::parse_duration(&text)).transpose();
        let patience = patience.map_err(|cause| object_store::Error::Generic {
            store: "timeout",
            source: cause.into(),
        })?;
        let options = options.clone().with_timeout_disabled();
        Ok(HttpClient::new(Service {
            connector: self.clone(),
            client: Mutex::new((
                std::process::id(),
                ReqwestConnector::default().connect(&options)?,
            )),
            options,
            patience: patience.unwrap_or(Duration::MAX),
        }))
    }
}

#[derive(Debug)]
struct Service {
    connector: Connector,
    options: ClientOptions,
    /// With the process that has made it.
    client: Mutex<(u32, HttpClient)>,
    /// For each wait. A limit for the whole answer would also count the time that its reader takes.
    patience: Duration,
}

impl Service {
    /// A forked process must neither use nor close its parent's connections.
    fn client(&self) -> Result<HttpClient, HttpError> {
        let mut known = self.client.lock();
        if known.0 != std::process::id() {
            let own = ReqwestConnector::default().connect(&self.options);
            let own = own.map_err(|cause| HttpError::new(HttpErrorKind::Connect, cause))?;
            std::mem::forget(std::mem::replace(&mut *known, (std::process::id(), own)));
        }
        Ok(known.1.clone())
    }

    async fn send(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let response = timeout(self.patience, self.client()?.execute(request)).await;
        let response = response.map_err(|_| timed_out())??;
        let patience = self.patience;
        Ok(response.map(|body| HttpResponseBody::new(Watched { body, patience, wait: None })))
    }
}

fn timed_out() -> HttpError {
    HttpError::new(HttpErrorKind::Timeout, std::io::Error::from(std::io::ErrorKind::TimedOut))
}

/// A body that fails once the server has been silent for too long.
struct Watched {
    body: HttpResponseBody,
    patience: Duration,
    wait: Option<Pin<Box<Sleep>>>,
}

impl Body for Watched {
    type Data = <HttpResponseBody as Body>::Data;
    type Error = HttpError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Self::Data>, HttpError>>> {
        let (frame, patience) = (Pin::new(&mut self.body).poll_frame(context), self.patience);
        if frame.is_ready() {
            self.wait = None;
            return frame;
        }
        ready!(self.wait.get_or_insert_with(|| Box::pin(sleep(patience))).as_mut().poll(context));
        Poll::Ready(Some(Err(timed_out())))
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// An error page may echo the request, signature and all, so only its code is kept.
async fn without_page(response: HttpResponse) -> HttpResponse {
    let (head, body) = response.into_parts();
    let page = body.bytes().await.unwrap_or_default();
    let page = String::from_utf8_lossy(&page);
    let code = page.split_once("<Code>").and_then(|(_, rest)| rest.split_once("</Code>"));
    let code = code.map(|(code, _)| code).filter(|code| code.chars().all(char::is_alphanumeric));
    HttpResponse::from_parts(head, code.unwrap_or_default().to_owned().into())
}

/// `object_store` refuses a chunked answer, which states no length.
async fn with_length(response: HttpResponse) -> Result<HttpResponse, HttpError> {
    let (mut head, body) = response.into_parts();
    let bytes = body.bytes().await?;
    head.headers.insert("content-length", bytes.len().into());
    Ok(HttpResponse::from_parts(head, bytes.into()))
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
        if let Some(Exact { url, credentials }) = &self.connector.exact {
            *request.uri_mut() = converted(url.as_str())?;
            if let Some(credentials) = credentials {
                let mut plain: Vec<u8> = percent_decode_str(credentials).collect();
                plain.extend((!credentials.contains(':')).then_some(b':'));
                let basic = format!("Basic {}", BASE64_STANDARD.encode(plain));
                request.headers_mut().insert("authorization", converted(basic)?);
            }
        }
        let asks_contents = request.method() == "GET";
        // A signature is for one method, so the size must come from the answer to a GET.
        let asks_size = self.connector.exact.is_some() && request.method() == "HEAD";
        if asks_size {
            *request.method_mut() = converted("GET")?;
            request.headers_mut().insert("range", converted("bytes=0-0")?);
        }
        let mut response = self.send(request).await?;
        if response.status().is_client_error() || response.status().is_server_error() {
            return Ok(without_page(response).await);
        }
        if asks_contents && !response.headers().contains_key("content-length") {
            response = with_length(response).await?;
        }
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
