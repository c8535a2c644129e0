//! The limit on how long a broadcast side may take to arrive.

use std::time::Duration;

use datafusion::common::{Result, exec_err};
use datafusion::execution::TaskContext;

use crate::options::{BroadcastJoinOptions, Timeout};

pub(crate) fn timeout(context: &TaskContext) -> Option<Duration> {
    BroadcastJoinOptions::of(context.session_config().options()).timeout
}

pub(crate) async fn within<T>(
    timeout: Option<Duration>,
    arrival: impl Future<Output = Result<T>>,
) -> Result<T> {
    let Some(limit) = timeout else { return arrival.await };
    let start = tokio::time::Instant::now();
    // A source that blocks its thread gives the timer no chance to fire, so look at the clock too.
    match tokio::time::timeout(limit, arrival).await {
        Ok(arrived) if arrived.is_err() || start.elapsed() <= limit => arrived,
        _ => exec_err!(
            "the broadcast side of a join did not arrive within broadcast_join.timeout ({}). \
             Raise the timeout or set it to none, broadcast the other side, or avoid the broadcast \
             with a NO_BROADCAST hint or broadcast_join.mode = off",
            Timeout(timeout)
        ),
    }
}
