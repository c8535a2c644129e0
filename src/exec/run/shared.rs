//! Work that all partitions need and that runs only once, such as the build.
//!
//! It is a shared future, which any partition can drive. So no partition depends on another one
//! being polled. All of them get the same result, or the same error.

use std::any::Any;
use std::future::poll_fn;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::task::Poll;

use datafusion::common::{DataFusionError, Result, SharedResult, exec_datafusion_err};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};

pub(crate) struct SharedWork<T>(Shared<BoxFuture<'static, SharedResult<Arc<T>>>>);

impl<T: 'static> SharedWork<T> {
    pub fn new(work: impl Future<Output = Result<T>> + Send + 'static) -> Self {
        Self(catching(work).map(|result| result.map(Arc::new).map_err(Arc::new)).boxed().shared())
    }

    pub async fn get(&self) -> Result<Arc<T>> {
        let was_done = self.peek().is_some();
        let result = self.0.clone().await.map_err(DataFusionError::Shared);
        if !was_done {
            requeue().await;
        }
        result
    }

    /// The result, or `None` if the work has not ended.
    pub fn peek(&self) -> Option<&SharedResult<Arc<T>>> {
        self.0.peek()
    }
}

/// Lets the partitions that were woken together spread over the threads. Tokio keeps a task that
/// another has woken on the waker's thread, where no idle thread can steal it, and `yield_now` does
/// the same to its caller. A task that wakes itself can be stolen.
async fn requeue() {
    let mut is_queued = false;
    poll_fn(|context| {
        if std::mem::replace(&mut is_queued, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}

/// Turns a panic into an error, which can be passed to the other partitions.
pub(crate) async fn catching<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    AssertUnwindSafe(work).catch_unwind().await.unwrap_or_else(|panic: Box<dyn Any + Send>| {
        let message =
            panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
        Err(exec_datafusion_err!(
            "a broadcast join stopped on a panic: {}",
            message.unwrap_or("no message")
        ))
    })
}
