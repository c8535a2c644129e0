//! A place in an object store.

use std::io::{BufRead, Cursor, Read};
use std::sync::Arc;

use datafusion::common::{Result, exec_err};
use datafusion::execution::runtime_env::RuntimeEnv;
use object_store::buffered::BufWriter;
use object_store::path::Path;
use object_store::{ObjectStoreExt, PutPayload};
use tokio::io::AsyncWriteExt;
use tokio::runtime::Handle;
use url::{Position, Url};

use super::stores::{Store, parse_url, store_at};
use crate::secrets::public_url;

const BLOCK_BYTES: u64 = 8 << 20;

#[derive(Clone)]
pub struct Remote {
    pub store: Store,
    pub key: Path,
    /// The store's, without secrets.
    root: Url,
    /// Whether only the URL as it was given opens it.
    pub is_signed: bool,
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

impl Remote {
    /// In a bucket, the key is taken as it is written. Over HTTP it is percent-encoded.
    pub fn at(text: &str, runtime: &RuntimeEnv) -> Result<Self> {
        let url = parse_url(&public_url(text))?;
        let (root, is_signed) =
            (parse_url(&url[..Position::BeforePath])?, public_url(text) != text);
        let is_web = url.scheme().starts_with("http");
        let key = match (is_web, is_signed) {
            (true, true) => {
                return Ok(Self {
                    store: store_at(text)?,
                    key: Path::default(),
                    root: url,
                    is_signed,
                    runtime: Handle::current(),
                });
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
            let store = store_at(root.as_str())?;
            runtime.register_object_store(&root, Arc::clone(&store));
            Result::<Store>::Ok(store)
        })?;
        Ok(Self {
            store,
            key: key.map_err(object_store::Error::from)?,
            root,
            is_signed,
            runtime: Handle::current(),
        })
    }

    pub fn with_key(&self, key: Path) -> Self {
        Self { key, ..self.clone() }
    }

    pub fn is_web(&self) -> bool {
        self.root.scheme().starts_with("http")
    }

    pub fn name(&self) -> String {
        if self.is_signed {
            self.root.to_string()
        } else {
            format!("{}/{}", self.root.as_str().trim_end_matches('/'), self.key)
        }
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
        self.runtime.block_on(work)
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
