//! Lets the kernel, whose calls block, use an object store.

use std::fmt::Display;
use std::sync::Arc;

use datafusion::common::DataFusionError;
use delta_kernel::{KernelError, KernelResult};
use delta_kernel_default_engine::DefaultEngine;
use delta_kernel_default_engine::executor::TaskExecutor;
use futures::future::BoxFuture;
use tokio::runtime::{EnterGuard, Handle};

use crate::files::locate::stores::Store;

/// Only on a thread that may block.
pub fn engine(store: &Store) -> DefaultEngine<CurrentRuntime> {
    let executor = Arc::new(CurrentRuntime(Handle::current()));
    DefaultEngine::builder(Arc::clone(store)).with_task_executor(executor).build()
}

pub fn failure(cause: impl Display) -> DataFusionError {
    DataFusionError::Execution(format!("in its Delta log: {cause}"))
}

/// The kernel's own executors start a thread, or need a runtime of several.
#[derive(Debug)]
pub struct CurrentRuntime(Handle);

impl TaskExecutor for CurrentRuntime {
    type Guard<'a> = EnterGuard<'a>;

    fn block_on<T: Future>(&self, task: T) -> T::Output {
        self.0.block_on(task)
    }

    fn spawn<F: Future<Output = ()> + Send + 'static>(&self, task: F) {
        self.0.spawn(task);
    }

    fn spawn_blocking<T, R>(&self, task: T) -> BoxFuture<'_, KernelResult<R>>
    where
        T: FnOnce() -> R + Send + 'static,
        R: Send + 'static,
    {
        Box::pin(async { self.0.spawn_blocking(task).await.map_err(KernelError::join_failure) })
    }

    fn enter(&self) -> EnterGuard<'_> {
        self.0.enter()
    }
}
