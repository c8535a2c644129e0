//! Errors, as one line each unless they quote a script.

use std::error::Error;
use std::io::ErrorKind;

use datafusion::common::DataFusionError;

pub fn report(error: &DataFusionError) {
    eprintln!("error: {}", describe(error));
}

pub fn describe(error: &DataFusionError) -> String {
    let text = match error.find_root() {
        DataFusionError::Plan(report) if report.contains("--> ") => return report.clone(),
        DataFusionError::SQL(cause, _) => cause.to_string(),
        DataFusionError::Execution(message) | DataFusionError::Plan(message) => message.clone(),
        other => other.strip_backtrace(),
    };
    text.lines().map(str::trim).filter(|line| !line.is_empty()).collect::<Vec<_>>().join(" ")
}

/// Whether the reader of our output has had enough, as `head` does.
pub fn is_closed_pipe(error: &DataFusionError) -> bool {
    let mut causes = std::iter::successors(Some(error as &dyn Error), |&cause| cause.source());
    causes.any(|cause| {
        cause.downcast_ref::<std::io::Error>().is_some_and(|io| io.kind() == ErrorKind::BrokenPipe)
    })
}
