//! An application's support on a cluster whose servers run in this process, on loopback.

use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use ballista_executor::executor_process::{ExecutorProcessConfig, start_executor_process};
use ballista_scheduler::cluster::BallistaCluster;
use ballista_scheduler::config::SchedulerConfig;
use ballista_scheduler::scheduler_process::{create_scheduler, start_grpc_service_with_listener};
use datafusion::prelude::SessionContext;
use datafusion_broadcast_join::prelude::*;
use datafusion_broadcast_join::{ClusterConfigExt, Networks, connect_to_cluster};
use datafusion_proto::protobuf::{LogicalPlanNode, PhysicalPlanNode};
use tempfile::TempDir;

use crate::gaps::Gaps;
use crate::support::{run, session};

const LOOPBACK: &str = "127.0.0.1";

async fn client_of(executor: ExecutorProcessConfig, folder: &TempDir) -> SessionContext {
    let listener = tokio::net::TcpListener::bind((LOOPBACK, 0)).await.unwrap();
    let address = listener.local_addr().unwrap();
    let config = SchedulerConfig {
        bind_host: LOOPBACK.into(),
        external_host: LOOPBACK.into(),
        bind_port: address.port(),
        ..SchedulerConfig::default()
    };
    let config = Arc::new(config.with_broadcast_join().with_join_support(Arc::new(Gaps)));
    let cluster = BallistaCluster::new_from_config(&config).await.unwrap().with_broadcast_join();
    let scheduler = create_scheduler::<LogicalPlanNode, PhysicalPlanNode>(cluster, config).await;
    tokio::spawn(start_grpc_service_with_listener(listener, scheduler.unwrap()));

    let free = [(); 2].map(|()| TcpListener::bind((LOOPBACK, 0)).unwrap());
    let [port, grpc_port] = free.map(|listener| listener.local_addr().unwrap().port());
    tokio::spawn(start_executor_process(Arc::new(ExecutorProcessConfig {
        bind_host: LOOPBACK.into(),
        external_host: Some(LOOPBACK.into()),
        scheduler_host: LOOPBACK.into(),
        scheduler_port: address.port(),
        port,
        grpc_port,
        work_dir: Some(folder.path().to_string_lossy().into()),
        ..executor
    })));
    let local = session();
    local.register_join_support(Arc::new(Networks::default()));
    let client = connect_to_cluster(local.state(), &address.to_string()).await.unwrap();
    client.register_join_support(Arc::new(Gaps));
    while tokio::net::TcpStream::connect((LOOPBACK, port)).await.is_err() {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    client
}

const TABLES: &str = "range(0, 3000, 10) a(x) FULL JOIN range(0, 3000, 7) b(y)";

#[tokio::test(flavor = "multi_thread")]
async fn a_support_runs_on_executors_that_have_it() {
    let folder = tempfile::tempdir().unwrap();
    let executor = ExecutorProcessConfig::default().with_join_support(Arc::new(Gaps));
    let (client, local) = (client_of(executor.with_broadcast_join(), &folder).await, session());
    local.register_join_support(Arc::new(Gaps));
    for hint in ["", "/*+ NO_BROADCAST(a, b) */"] {
        for term in ["gap(x, y) < 2", "is_close(x, y)"] {
            let sql = format!("SELECT {hint} * FROM {TABLES} ON {term}");
            assert_eq!(run(&client, &sql).await, run(&local, &sql).await, "{sql}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_executor_that_lacks_a_support_names_it() {
    let folder = tempfile::tempdir().unwrap();
    let client = client_of(ExecutorProcessConfig::default().with_broadcast_join(), &folder).await;
    let frame = client.sql(&format!("SELECT * FROM {TABLES} ON gap(x, y) < 2")).await.unwrap();
    let error = frame.collect().await.unwrap_err().to_string();
    assert!(error.contains("'gaps'") && error.contains("is not registered"), "{error}");
    // Every server has our own supports, and a join needs only those that it uses.
    let term = "ip_in_network('1.0.0.' || x, '1.0.0.' || y)";
    let sql = format!("SELECT count(*) FILTER (WHERE x = y) FROM {TABLES} ON {term}");
    assert_eq!(run(&client, &sql).await, ["4"]);
}
