//! Runs work without the interpreter's lock, and hands its warnings and errors to Python.

use std::sync::Mutex;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use datafusion_broadcast_join::datafusion::common::{DataFusionError, Result};
use datafusion_broadcast_join::front_end::{catching, describe, without_secrets};
use pyo3::exceptions::{PyException, PyUserWarning};
use pyo3::prelude::*;
use pyo3::{create_exception, intern};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::Notify;

use crate::keywords::with_keywords;

create_exception!(bjoin, Error, PyException, "A statement, a file or a flow has failed.");
create_exception!(
    bjoin,
    Warning,
    PyUserWarning,
    "A doubtful guess, an ignored hint or a slow join."
);

const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);
/// DataFusion recurses over expressions, some of it without a guard.
const STACK_BYTES: usize = 64 << 20;
/// Past the package's own method, to its caller.
const STACK_LEVEL: u8 = 2;

struct Warnings(Mutex<Vec<String>>);
static WARNINGS: Warnings = Warnings(Mutex::new(vec![]));

impl log::Log for Warnings {
    fn enabled(&self, metadata: &log::Metadata) -> bool {
        metadata.target().starts_with("datafusion_broadcast_join")
    }

    fn log(&self, record: &log::Record) {
        if self.enabled(record.metadata())
            && let Ok(mut pending) = self.0.lock()
        {
            let warning = with_keywords(&without_secrets(&record.args().to_string()));
            if !pending.contains(&warning) {
                pending.push(warning);
            }
        }
    }

    fn flush(&self) {}
}

pub fn failed(error: DataFusionError) -> PyErr {
    Error::new_err(with_keywords(&describe(&error)))
}

/// A forked process has none of its parent's threads, so it gets its own.
fn runtime() -> PyResult<&'static Runtime> {
    static RUNTIME: Mutex<Option<(u32, &Runtime)>> = Mutex::new(None);
    let mut known = RUNTIME.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
    if let Some((_, runtime)) = known.filter(|(process, _)| *process == std::process::id()) {
        return Ok(runtime);
    }
    if log::set_logger(&WARNINGS).is_ok() {
        log::set_max_level(log::LevelFilter::Warn);
    }
    let runtime =
        Builder::new_multi_thread().thread_stack_size(STACK_BYTES).enable_all().build()?;
    Ok(known.insert((std::process::id(), Box::leak(Box::new(runtime)))).1)
}

/// The work gets a thread of its own, since the caller's may have a small stack or be inside a runtime.
/// Ctrl-C drops the work, which cancels it.
pub fn run<T: Send, Work: Future<Output = Result<T>>>(
    python: Python,
    work: impl FnOnce() -> Work + Send,
) -> PyResult<T> {
    let (runtime, cancelled) = (runtime()?, &Notify::new());
    let outcome = python.detach(|| {
        std::thread::scope(|scope| {
            let (sender, outcome) = mpsc::channel();
            std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, move || {
                runtime.block_on(async {
                    tokio::select! {
                        outcome = Box::pin(catching(work())) => drop(sender.send(outcome)),
                        () = cancelled.notified() => {}
                    }
                });
            })?;
            loop {
                match outcome.recv_timeout(SIGNAL_INTERVAL) {
                    Ok(outcome) => return outcome.map_err(failed),
                    Err(RecvTimeoutError::Disconnected) => {
                        return Err(Error::new_err("the work has stopped"));
                    }
                    Err(RecvTimeoutError::Timeout) => {
                        Python::attach(|python| python.check_signals())
                            .inspect_err(|_| cancelled.notify_one())?;
                    }
                }
            }
        })
    });
    let warnings =
        WARNINGS.0.lock().map(|mut pending| std::mem::take(&mut *pending)).unwrap_or_default();
    for warning in warnings {
        let warn = python.import(intern!(python, "warnings"))?.getattr("warn")?;
        warn.call1((warning, python.get_type::<Warning>(), STACK_LEVEL))?;
    }
    outcome
}
