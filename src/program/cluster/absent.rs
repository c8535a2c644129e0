//! Stands in for the cluster commands in a build without Ballista.

use datafusion::common::{Result, exec_err};
use datafusion::execution::SessionState;
use datafusion::prelude::SessionContext;

use crate::program::arguments::{ExecutorArguments, SchedulerArguments};

fn missing<T>() -> Result<T> {
    exec_err!(
        "this bjoin was built without cluster support; \
         build it with `cargo install --path . --features ballista`"
    )
}

pub async fn connect(_: SessionState, _: &str) -> Result<SessionContext> {
    missing()
}

pub async fn while_it_has_executors(_: &str, _: impl Future<Output = Result<()>>) -> Result<()> {
    missing()
}

pub async fn run_scheduler(_: &SchedulerArguments) -> Result<()> {
    missing()
}

pub async fn run_executor(_: &ExecutorArguments, _: Option<usize>) -> Result<()> {
    missing()
}
