//! `--cluster`.

use std::time::Duration;

use crate::distributed::connect_to_cluster;
use datafusion::common::{Result, exec_err};
use datafusion::execution::SessionState;
use datafusion::prelude::SessionContext;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

/// Ballista's default. The client's cores say nothing about the cluster's.
const PARTITIONS: usize = 16;
const SECONDS_WITHOUT_EXECUTORS: usize = 10;

pub async fn connect(mut state: SessionState, scheduler: &str) -> Result<SessionContext> {
    if std::env::var_os("DATAFUSION_EXECUTION_TARGET_PARTITIONS").is_none() {
        state.config_mut().options_mut().execution.target_partitions = PARTITIONS;
    }
    connect_to_cluster(state, scheduler).await
}

/// Ballista would keep the job in its queue until an executor comes.
pub async fn while_it_has_executors(
    scheduler: &str,
    work: impl Future<Output = Result<()>>,
) -> Result<()> {
    let deserted = async {
        let mut seconds = 0;
        while seconds < SECONDS_WITHOUT_EXECUTORS {
            tokio::time::sleep(Duration::from_secs(1)).await;
            seconds =
                if lacks_executors(scheduler).await.unwrap_or(false) { seconds + 1 } else { 0 };
        }
    };
    tokio::select! {
        outcome = work => outcome,
        () = deserted => exec_err!(
            "the cluster has no executor; start one with `bjoin executor --scheduler {scheduler}`"
        ),
    }
}

async fn lacks_executors(scheduler: &str) -> std::io::Result<bool> {
    let mut connection = TcpStream::connect(scheduler).await?;
    connection.write_all(b"GET /readyz HTTP/1.0\r\n\r\n").await?;
    let mut answer = String::new();
    connection.take(4096).read_to_string(&mut answer).await?;
    Ok(answer.contains("not ready: 0/"))
}
