//! Shows the planner the size of the memory pool, which DataFusion's rules are not given.

use std::any::Any;

use datafusion::common::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};
use datafusion::common::{Result, config_err};
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::execution::runtime_env::RuntimeEnv;

#[derive(Clone, Debug)]
pub(crate) struct PoolLimit(Option<usize>);

impl PoolLimit {
    pub fn record(runtime: &RuntimeEnv, config: &mut ConfigOptions) {
        config.extensions.insert(Self(match runtime.memory_pool.memory_limit() {
            MemoryLimit::Finite(bytes) => Some(bytes),
            _ => None,
        }));
    }

    pub(super) fn of(config: &ConfigOptions) -> Option<usize> {
        config.extensions.get::<Self>()?.0
    }
}

impl ConfigExtension for PoolLimit {
    const PREFIX: &'static str = "broadcast_join_pool";
}

impl ExtensionOptions for PoolLimit {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, _: &str, _: &str) -> Result<()> {
        config_err!("set datafusion.runtime.memory_limit instead")
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        vec![]
    }
}
