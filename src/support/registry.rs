//! The supports that a session or a join knows, and the guard around every call of one.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use datafusion::common::{Result, exec_err};

use super::JoinSupport;

#[derive(Clone, Debug)]
pub(crate) struct Registered {
    pub name: Arc<str>,
    pub support: Arc<dyn JoinSupport>,
    is_used: Arc<AtomicBool>,
}

impl Registered {
    /// Notes that the support has shaped a plan, so that other processes need it for the same plan.
    pub fn mark_as_used(&self) {
        self.is_used.store(true, Relaxed);
    }
}

/// Supports in the order in which they are asked, which is the latest first.
#[derive(Clone, Debug, Default)]
pub(crate) struct Supports(Vec<Registered>);

impl Supports {
    /// Adds a support in place of any other of its name.
    pub fn with(mut self, support: Arc<dyn JoinSupport>) -> Self {
        let name: Arc<str> = support.name().into();
        self.0.retain(|known| known.name != name);
        self.0.insert(0, Registered { name, support, is_used: Arc::default() });
        self
    }

    /// Adds a support with which another process has planned the join, after the others.
    #[cfg(feature = "ballista")]
    pub fn push_used(&mut self, support: Arc<dyn JoinSupport>) {
        let (name, is_used) = (support.name().into(), Arc::new(true.into()));
        self.0.push(Registered { name, support, is_used });
    }

    pub fn iter(&self) -> impl Iterator<Item = &Registered> {
        self.0.iter()
    }

    /// The names of those that have shaped the join's plan.
    pub fn used(&self) -> Vec<String> {
        self.iter().filter(|one| one.is_used.load(Relaxed)).map(|one| (*one.name).into()).collect()
    }
}

/// Runs a support's code. Its error or its panic becomes an error that names it.
pub(crate) fn guarded<T>(name: &str, call: impl FnOnce() -> Result<T>) -> Result<T> {
    let panicked = |panic: Box<dyn Any + Send>| {
        let message =
            panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
        exec_err!("the join support '{name}' panicked: {}", message.unwrap_or("no message"))
    };
    catch_unwind(AssertUnwindSafe(call)).map_or_else(panicked, |result| {
        result.map_err(|cause| cause.context(format!("the join support '{name}' failed")))
    })
}
