//! A place in an object store.

use std::hash::{BuildHasher, RandomState};
use std::io::{BufRead, Cursor, Read};
use std::sync::{Arc, LazyLock};

use datafusion::common::{Result, exec_err};
use datafusion::execution::runtime_env::RuntimeEnv;
use object_store::buffered::BufWriter;
use object_store::path::Path;
use object_store::{ObjectStoreExt, PutPayload};
use tokio::io::AsyncWriteExt;
use tokio::runtime::Handle;
use url::{Position, Url};

use super::requests::Exact;
use super::stores::{Store, parse_url, store_at, web_store};
use crate::secrets::{SIGNED_SCHEME, is_http, public_url, split_credentials};

const BLOCK_BYTES: u64 = 8 << 20;

/// Its seed keeps a hash from telling anything about a signature.
static SIGNED_URLS: LazyLock<RandomState> = LazyLock::new(RandomState::new);

#[derive(Clone)]
pub struct Remote {
    pub store: Store,
    pub key: Path,
    /// The store's, without secrets.
    root: Url,
    /// Of a signed URL, whose store and key are made up.
    public_name: Option<String>,
    runtime: Handle,
}

impl std::fmt::Debug for Remote {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(&self.name())
    }
}

pub fn is_remote(path: &str) -> bool {
    path.contains("://") && !path.starts_with("file://")
}

fn exact(text: &str) -> Result<Exact> {
    let (scheme, rest) = text.split_once("://").unwrap_or_default();
    let (credentials, rest) = split_credentials(scheme, rest)
        .map_or((None, rest), |(own, rest)| (Some(own.into()), rest));
    Ok(Exact { url: parse_url(&format!("{scheme}://{rest}"))?, credentials })
}

impl Remote {
    /// In a bucket, the key is taken as it is written. Over HTTP it is percent-encoded.
    pub fn at(text: &str, runtime: &RuntimeEnv) -> Result<Self> {
        let public = public_url(text);
        let path = parse_url(&public)?.path().to_owned();
        // A key cannot hold an empty segment, nor tell `%2F` from a slash.
        let is_no_key = is_http(text)
            && (path.to_ascii_uppercase().contains("%2F") || Path::from_url_path(&path).is_err());
        Self::new(text, public != text || is_no_key, runtime)
    }

    /// Every request is for just this URL, over HTTP.
    pub fn exactly_at(text: &str, runtime: &RuntimeEnv) -> Result<Self> {
        Self::new(text, true, runtime)
    }

    fn new(text: &str, is_exact: bool, runtime: &RuntimeEnv) -> Result<Self> {
        let (public, mut public_name) = (public_url(text), None);
        let url = parse_url(&public)?;
        let mut root = parse_url(&url[..Position::BeforePath])?;
        let key = match (url.scheme().starts_with("http"), is_exact) {
            (true, true) => {
                // DataFusion remembers a file by its key alone.
                let tag = format!("{:x}", SIGNED_URLS.hash_one(text));
                (root, public_name) =
                    (parse_url(&format!("{SIGNED_SCHEME}://{tag}"))?, Some(public));
                Ok(Path::from_iter([&tag, url.path().rsplit('/').next().unwrap_or("")]))
            }
            (false, true) => {
                return exec_err!(
                    "a signature goes in an https:// URL, and a key in the environment"
                );
            }
            (true, false) => Path::from_url_path(url.path()),
            (false, false) => Path::parse(text.splitn(4, '/').nth(3).unwrap_or("")),
        };
        let store = runtime.object_store_registry.get_store(&root).or_else(|_| {
            let store = match public_name {
                Some(_) => web_store(&url[..Position::BeforePath], Some(exact(text)?))?,
                None => store_at(root.as_str())?,
            };
            runtime.register_object_store(&root, Arc::clone(&store));
            Result::<Store>::Ok(store)
        })?;
        let key = key.map_err(object_store::Error::from)?;
        Ok(Self { store, key, root, public_name, runtime: Handle::current() })
    }

    pub fn with_key(&self, key: Path) -> Self {
        Self { key, ..self.clone() }
    }

    /// Whether only the URL as it was given opens it.
    pub fn is_signed(&self) -> bool {
        self.public_name.is_some()
    }

    pub fn is_web(&self) -> bool {
        self.is_signed() || self.root.scheme().starts_with("http")
    }

    pub fn name(&self) -> String {
        let in_store = || format!("{}/{}", self.root.as_str().trim_end_matches('/'), self.key);
        self.public_name.clone().unwrap_or_else(in_store)
    }

    pub fn url(&self, is_folder: bool) -> Url {
        let mut url = self.root.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty().extend(self.key.parts()).extend(is_folder.then_some(""));
        }
        url
    }

    /// Only on a thread that may block.
    pub fn wait<T>(&self, work: impl Future<Output = T>) -> T {
        // In a forked process, the runtime that opened it is gone.
        Handle::try_current().as_ref().unwrap_or(&self.runtime).block_on(work)
    }

    /// `start` has its first bytes.
    pub fn reader(&self, start: Arc<[u8]>, size: u64) -> impl Read + Send + use<> {
        Blocks { remote: self.clone(), next: start.len() as u64, block: Cursor::new(start), size }
    }

    /// The object appears whole or not at all.
    pub async fn upload(&self, mut file: std::fs::File) -> Result<()> {
        let mut block = vec![];
        if self.is_web() {
            file.read_to_end(&mut block)?;
            return Ok(self.store.put(&self.key, PutPayload::from(block)).await.map(drop)?);
        }
        let mut writer = BufWriter::new(Arc::clone(&self.store), self.key.clone());
        let sent = async {
            while file.by_ref().take(BLOCK_BYTES).read_to_end(&mut block)? > 0 {
                writer.put(std::mem::take(&mut block).into()).await?;
            }
            Result::<()>::Ok(())
        };
        if let Err(cause) = sent.await {
            _ = writer.abort().await;
            return Err(cause);
        }
        Ok(writer.shutdown().await?)
    }
}

struct Blocks {
    remote: Remote,
    block: Cursor<Arc<[u8]>>,
    next: u64,
    size: u64,
}

impl Read for Blocks {
    fn read(&mut self, out: &mut [u8]) -> std::io::Result<usize> {
        if self.block.fill_buf()?.is_empty() && self.next < self.size {
            // Most readers want only the start, so blocks grow.
            let end = self.size.min(self.next + (4 * self.next).clamp(1 << 16, BLOCK_BYTES));
            let bytes =
                self.remote.wait(self.remote.store.get_range(&self.remote.key, self.next..end))?;
            if bytes.len() as u64 != end - self.next {
                return Err(std::io::Error::other("it has changed since it was opened"));
            }
            (self.block, self.next) = (Cursor::new(bytes.as_ref().into()), end);
        }
        self.block.read(out)
    }
}
