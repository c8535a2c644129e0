//! Keeps the scheduler's count of free cores true.
//!
//! Ballista never gets back the cores of tasks whose job has failed or whose stage was rolled back.
//! After a few errors, or one lost executor, it has none left and every job waits for ever. So
//! before tasks are handed out, this wrapper counts the cores of the running tasks, and frees all
//! others.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use async_trait::async_trait;
use ballista_core::JobId;
use ballista_core::error::Result;
use ballista_core::serde::protobuf::ExecutorHeartbeat;
use ballista_core::serde::scheduler::{ExecutorData, ExecutorMetadata};
use ballista_scheduler::cluster::{BoundTask, ClusterState, ClusterStateEventStream, ExecutorSlot};
use ballista_scheduler::config::TaskDistributionPolicy;
use ballista_scheduler::state::task_manager::JobInfoCache;
use tokio::sync::Mutex;

type Cores = HashMap<String, u32>;

pub(super) struct CountedCores {
    inner: Arc<dyn ClusterState>,
    /// For each executor, the cores that `inner` takes to be busy.
    lent: Mutex<Cores>,
}

impl CountedCores {
    pub fn new(inner: Arc<dyn ClusterState>) -> Self {
        Self { inner, lent: Mutex::default() }
    }
}

async fn busy_cores(jobs: &HashMap<JobId, JobInfoCache>) -> Cores {
    let mut busy = Cores::new();
    for job in jobs.values() {
        let graph = job.execution_graph.read().await;
        for task in graph.running_tasks() {
            let cores = graph.task_vcores(task.stage_id, task.task_id).unwrap_or(1);
            *busy.entry(task.executor_id).or_default() += cores;
        }
    }
    busy
}

#[async_trait]
impl ClusterState for CountedCores {
    async fn bind_schedulable_tasks(
        &self,
        distribution: TaskDistributionPolicy,
        jobs: Arc<HashMap<JobId, JobInfoCache>>,
        executors: Option<HashSet<String>>,
    ) -> Result<Vec<BoundTask>> {
        let mut lent = self.lent.lock().await;
        let busy = busy_cores(&jobs).await;
        let freed = lent.iter_mut().map(|(executor, lent)| {
            let freed = lent.saturating_sub(busy.get(executor).copied().unwrap_or(0));
            *lent -= freed;
            (executor.clone(), freed)
        });
        self.inner.unbind_tasks(freed.collect()).await?;
        let tasks = self.inner.bind_schedulable_tasks(distribution, jobs, executors).await?;
        for (executor, task) in &tasks {
            *lent.entry(executor.clone()).or_default() += task.vcores_consumed;
        }
        Ok(tasks)
    }

    /// Does nothing, since the next `bind_schedulable_tasks` frees these cores.
    async fn unbind_tasks(&self, _: Vec<ExecutorSlot>) -> Result<()> {
        Ok(())
    }

    async fn remove_executor(&self, executor: &str) -> Result<()> {
        self.lent.lock().await.remove(executor);
        self.inner.remove_executor(executor).await
    }

    async fn init(&self) -> Result<()> {
        self.inner.init().await
    }

    async fn register_executor(
        &self,
        metadata: ExecutorMetadata,
        data: ExecutorData,
    ) -> Result<()> {
        self.inner.register_executor(metadata, data).await
    }

    async fn save_executor_metadata(&self, metadata: ExecutorMetadata) -> Result<()> {
        self.inner.save_executor_metadata(metadata).await
    }

    async fn get_executor_metadata(&self, executor: &str) -> Result<ExecutorMetadata> {
        self.inner.get_executor_metadata(executor).await
    }

    async fn registered_executor_metadata(&self) -> Vec<ExecutorMetadata> {
        self.inner.registered_executor_metadata().await
    }

    async fn save_executor_heartbeat(&self, heartbeat: ExecutorHeartbeat) -> Result<()> {
        self.inner.save_executor_heartbeat(heartbeat).await
    }

    fn executor_heartbeats(&self) -> HashMap<String, ExecutorHeartbeat> {
        self.inner.executor_heartbeats()
    }

    fn get_executor_heartbeat(&self, executor: &str) -> Option<ExecutorHeartbeat> {
        self.inner.get_executor_heartbeat(executor)
    }

    async fn cluster_state_events(&self) -> Result<ClusterStateEventStream> {
        self.inner.cluster_state_events().await
    }
}
