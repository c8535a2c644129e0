//! Errors, as one line each unless they quote a script.

use std::error::Error;
use std::io::ErrorKind;
use std::panic::AssertUnwindSafe;

use datafusion::common::{DataFusionError, Result, exec_err};
use futures::FutureExt;

use crate::notices::say;

/// Ctrl-C drops the work, which cancels it.
pub async fn interruptible(work: impl Future<Output = Result<()>>) -> Result<()> {
    tokio::select! {
        biased;
        Ok(()) = tokio::signal::ctrl_c() => Err(std::io::Error::new(ErrorKind::Interrupted, "cancelled").into()),
        outcome = catching(work) => outcome,
    }
}

/// Arrow's and Parquet's readers panic on some damaged files.
pub async fn catching<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    AssertUnwindSafe(work).catch_unwind().await.unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let check = text.or(panic.downcast_ref().copied()).unwrap_or("no message");
        exec_err!("a file is damaged, or this is a bug; an internal check failed: {check}")
    })
}

/// Leaves it to [`catching`] to report a panic, unless a backtrace is asked for.
pub fn quieten_panics() {
    if std::env::var_os("RUST_BACKTRACE").is_none_or(|wanted| wanted == "0") {
        std::panic::set_hook(Box::new(|_| {}));
    }
}

pub fn report(error: &DataFusionError) {
    say(&format!("error: {}", describe(error)));
}

pub fn describe(error: &DataFusionError) -> String {
    let text = match error.find_root() {
        DataFusionError::Plan(report) if report.contains("--> ") => return report.clone(),
        DataFusionError::SQL(cause, _) => cause.to_string(),
        DataFusionError::Execution(message) | DataFusionError::Plan(message) => message.clone(),
        DataFusionError::IoError(cause) => cause.to_string(),
        other => other.strip_backtrace(),
    };
    text.lines().map(str::trim).filter(|line| !line.is_empty()).collect::<Vec<_>>().join(" ")
}

/// Whether the reader of our output has had enough, as `head` does.
pub fn is_closed_pipe(error: &DataFusionError) -> bool {
    is_caused_by(error, ErrorKind::BrokenPipe)
}

pub fn is_interrupt(error: &DataFusionError) -> bool {
    is_caused_by(error, ErrorKind::Interrupted)
}

fn is_caused_by(error: &DataFusionError, kind: ErrorKind) -> bool {
    let mut causes = std::iter::successors(Some(error as &dyn Error), |&cause| cause.source());
    causes.any(|cause| cause.downcast_ref::<std::io::Error>().is_some_and(|io| io.kind() == kind))
}
