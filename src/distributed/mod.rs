//! Runs the same joins on a Ballista cluster.
//!
//! ```text
//! client:    SQL ─► physical plan ─ stages ─► plan for tasks ─ codec ─► a job
//! scheduler: takes the job's plan as it is, and cuts it at each shuffle
//! executor:  task_join (one index, in `sharing`) ─ for preserved rows ─► merge
//! ```
//!
//! The client plans, because Ballista's adaptive planner drops a session's physical rules, and its
//! static one overrules hints.
//!
//! - `client`, `servers`: registration on each kind of process. `tls`: mutual TLS between them.
//! - `stages`, `partitioned`: rewrite the plan for a broadcast, or for a shuffle of both sides.
//! - `shipment`, `codec`, `wire`, `prepared`, `job`, `scheduler`: encode the plan and submit it.
//! - `closures`, `delta`, `shared_rows`, `scalar_subqueries`, `deferred`: send what DataFusion's codec cannot.
//! - `tasks`: the join on an executor. `supports`: the supports that a server has or lacks.
//! - `cores`, `cuts`, `leaves`, `orders`, `stage_guard`: work around faults of Ballista.

mod client;
mod closures;
mod codec;
mod cores;
mod cuts;
mod deferred;
#[cfg(feature = "delta")]
mod delta;
mod job;
mod leaves;
mod orders;
mod partitioned;
mod prepared;
mod scalar_subqueries;
mod scheduler;
mod servers;
mod shared_rows;
mod shipment;
mod stage_guard;
mod stages;
mod supports;
mod tasks;
mod tls;
mod wire;

use std::sync::Arc;

#[cfg(feature = "files")]
pub(crate) use client::plan_on_cluster;
pub use client::{connect_to_cluster, connect_to_cluster_with_tls};
use datafusion::logical_expr::ScalarUDF;
pub use servers::ClusterConfigExt;
pub use tls::{ClusterTls, serve_scheduler_with_tls};
#[cfg(feature = "cli")]
pub(crate) use {client::NeedsExecutors, scheduler::Scheduler, tls::secure_session};

use crate::exec::unary::Plan;
use crate::functions::intervals;
use crate::hint::JoinHints;
use crate::planner::single_row;

/// Writes trait methods that pass their arguments on to `self.inner`.
macro_rules! delegate {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
        fn $name(&self, $($argument: $type),*) -> Result<$result> {
            self.inner.$name($($argument),*)
        }
    )*};
}
use delegate;

/// The function of this name, if it is one that our rewrites put into plans.
fn internal_function(name: &str) -> Option<Arc<ScalarUDF>> {
    let single_row = (name == single_row::NAME).then(single_row::single_row);
    intervals::named(name).or(single_row).or_else(|| JoinHints::spent_tag(name)).map(Arc::new)
}

/// Delegates the methods for functions other than scalar ones, which both codec traits have.
macro_rules! delegate_functions {
    () => {
        $crate::distributed::delegate! {
            fn try_decode_udaf(name: &str, bytes: &[u8]) -> Arc<AggregateUDF>;
            fn try_encode_udaf(function: &AggregateUDF, bytes: &mut Vec<u8>) -> ();
            fn try_decode_udwf(name: &str, bytes: &[u8]) -> Arc<WindowUDF>;
            fn try_encode_udwf(function: &WindowUDF, bytes: &mut Vec<u8>) -> ();
            fn try_decode_higher_order_function(name: &str, bytes: &[u8]) -> Arc<HigherOrderUDF>;
            fn try_encode_higher_order_function(function: &HigherOrderUDF, bytes: &mut Vec<u8>) -> ();
        }
    };
}
use delegate_functions;

/// Starts every node that we encode. Bytes without it go to the deployment's own codec.
const PREFIX: &[u8] = b"\0broadcast-join 1\0";
