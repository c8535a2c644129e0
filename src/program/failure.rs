//! How a run ends early: an error, a panic, Ctrl-C or a closed pipe.

use std::error::Error;
use std::io::ErrorKind;

use crate::front_end::{catching, describe};
use datafusion::common::{DataFusionError, Result};

use crate::program::notices::say;
use crate::program::signals;

/// Ctrl-C, SIGTERM and SIGHUP drop the work, which cancels it.
pub async fn interruptible(work: impl Future<Output = Result<()>>) -> Result<()> {
    let cancelled = || Err(std::io::Error::new(ErrorKind::Interrupted, "cancelled").into());
    tokio::select! {
        biased;
        Ok(()) = tokio::signal::ctrl_c() => cancelled(),
        () = signals::ending() => cancelled(),
        outcome = catching(work) => outcome,
    }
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
