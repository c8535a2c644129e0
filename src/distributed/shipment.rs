//! Decides whether a plan can go to the cluster, and encodes it.
//!
//! DataFusion's codec drops some details without an error, which would change the rows. So the
//! bytes are decoded again on the client, and compared in outline with the plan. A plan that would
//! not arrive whole runs on the client, with a warning.

use datafusion::physical_plan::joins::{
    CrossJoinExec, HashJoinExec, NestedLoopJoinExec, PiecewiseMergeJoinExec, SortMergeJoinExec,
    SymmetricHashJoinExec,
};
use std::sync::Arc;

use ballista_core::extension::SessionConfigExt;
use datafusion::catalog::Session;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion::physical_plan::limit::GlobalLimitExec;
use datafusion::physical_plan::memory::LazyMemoryExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_extension_codec, physical_plan_to_bytes_with_extension_codec,
};

use super::Plan;
use super::codec::PhysicalCodec;
use super::cuts::stages;
#[cfg(feature = "delta")]
use super::delta::DeltaScanExec;
use super::stages::{Limits, for_tasks};
use super::supports::Registry;
use super::tasks::task_join::TaskJoinExec;
use crate::exec::{BroadcastNestedLoopJoinExec, pool_limit};
use crate::options::BroadcastJoinOptions;
use crate::planner::{Notes, PinnedJoinExec, file_scan};

/// A plan that has been rewritten for tasks, and its encoding.
pub(super) struct Shipment {
    pub plan: Plan,
    pub bytes: Vec<u8>,
}

/// `None` if the client is to run the plan: it has no file and no join, or cannot be sent.
pub(super) fn pack(plan: &Plan, session: &dyn Session) -> Option<Shipment> {
    let is_join = |node: &Plan| {
        node.is::<BroadcastNestedLoopJoinExec>()
            || node.is::<PinnedJoinExec>()
            || node.is::<HashJoinExec>()
            || node.is::<SortMergeJoinExec>()
            || node.is::<NestedLoopJoinExec>()
            || node.is::<CrossJoinExec>()
            || node.is::<PiecewiseMergeJoinExec>()
            || node.is::<SymmetricHashJoinExec>()
            || node.is::<TaskJoinExec>()
    };
    let is_work = |node: &Plan| Ok(file_scan(node).is_some() || is_join(node));
    if !plan.exists(is_work).ok()? {
        return None;
    }
    let warn = |cause: &_| log::warn!("the client runs this statement, not the cluster: {cause}");
    try_to_pack(Arc::clone(plan), session)
        .map_err(|cause| cause.find_root().message().to_string())
        .inspect_err(warn)
        .ok()
}

/// Whether the node is a scan with an adapter or file extensions, other than a Delta table's.
/// DataFusion's codec would drop them without an error, and the scan would give other rows.
fn has_custom_reading(node: &Plan) -> bool {
    #[cfg(feature = "delta")]
    if DeltaScanExec::above(node).is_some() {
        return false;
    }
    file_scan(node).is_some_and(|scan| {
        let mut files = scan.file_groups.iter().flat_map(|group| group.iter());
        scan.expr_adapter_factory.is_some() || files.any(|file| !file.extensions.is_empty())
    })
}

/// The most that a plan may take. The scheduler may hand an executor two in one message.
pub(super) fn most_bytes(session: &dyn Session) -> usize {
    session.config().ballista_grpc_client_max_message_size() / 2
}

fn try_to_pack(plan: Plan, session: &dyn Session) -> Result<Shipment> {
    #[cfg(feature = "files")]
    if plan.exists(|node| {
        let store = file_scan(node).map(|scan| scan.object_store_url.as_str());
        Ok(store.is_some_and(|store| store.starts_with(crate::secrets::SIGNED_SCHEME)))
    })? {
        return exec_err!("the signature of a URL is not sent to executors");
    }
    if plan.exists(|node| Ok(has_custom_reading(node)))? {
        return exec_err!("Ballista cannot send a scan that adapts its files");
    }
    let memory = pool_limit(&session.task_ctx());
    let timeout = BroadcastJoinOptions::of(session.config_options()).timeout;
    let plan = for_tasks(plan, Limits { memory, timeout })?;
    #[cfg(feature = "delta")]
    let plan = crate::planner::trees::replace_nodes(plan, |node| {
        Ok(DeltaScanExec::above(node).map(|scan| Arc::new(scan) as Plan))
    })?;
    let codec = PhysicalCodec {
        inner: session.config().ballista_physical_extension_codec(),
        supports: Registry {
            supports: Notes::supports(session.config_options()),
            is_executor: false,
        },
    };
    let bytes =
        physical_plan_to_bytes_with_extension_codec(Arc::clone(&plan), &codec).map_err(|_| {
            match unsendable(&plan, &codec).name() {
                "StreamingTableExec" => exec_datafusion_err!(
                    "it reads a stream that only the client has, such as many rows that it computes once and reads twice"
                ),
                name => exec_datafusion_err!("Ballista cannot send {name}"),
            }
        })?;
    let most = most_bytes(session);
    if bytes.len() > most {
        return exec_err!(
            "its tables in memory are larger than {} MiB; save them as Parquet",
            most >> 20
        );
    }
    let received =
        physical_plan_from_bytes_with_extension_codec(&bytes, &session.task_ctx(), &codec);
    let received = received.map_err(|cause| match cause.message().contains("recursion limit") {
        true => {
            exec_datafusion_err!("its plan is deeper than Ballista's limit, of about 50 operators")
        }
        false => cause,
    })?;
    // The scheduler reports a plan that it cannot cut.
    for (_, stage) in stages(Arc::clone(&received), session.config()).unwrap_or_default() {
        if stage.exists(|node| Ok(node.is::<RepartitionExec>()))? {
            return exec_err!("Ballista would repartition within a stage, and lose rows");
        }
    }
    match first_change(&plan, &received) {
        Some(name) => exec_err!("Ballista cannot send {name} unchanged"),
        None => Ok(Shipment { plan, bytes: bytes.into() }),
    }
}

/// The lowest node that cannot be encoded.
fn unsendable<'a>(plan: &'a Plan, codec: &PhysicalCodec) -> &'a Plan {
    let fails = |input: &&Plan| {
        physical_plan_to_bytes_with_extension_codec(Arc::clone(input), codec).is_err()
    };
    plan.children().into_iter().find(fails).map_or(plan, |input| unsendable(input, codec))
}

/// The name of the first node that decoding has changed, such as by dropping an empty projection.
fn first_change<'a>(sent: &'a Plan, received: &Plan) -> Option<&'a str> {
    let outline = |plan: &Plan| {
        let types: Vec<_> = plan.schema().fields().iter().map(|f| f.data_type().clone()).collect();
        // The codec cuts these numbers to 32 bits.
        let limits = (plan.fetch(), plan.downcast_ref().map(GlobalLimitExec::skip));
        (plan.name().to_owned(), types, limits, plan.children().len(), window_details(plan))
    };
    // A series without columns arrives with the right schema, and then yields a column too many.
    let is_bare_series = sent.is::<LazyMemoryExec>() && sent.schema().fields().is_empty();
    let is_changed = is_bare_series || outline(sent) != outline(received);
    if is_changed {
        return Some(sent.name());
    }
    let mut inputs = sent.children().into_iter().zip(received.children());
    let is_union = sent.is::<UnionExec>();
    inputs.find_map(|(sent, received)| {
        let change = first_change(sent, received)?;
        // A decoded union may cast an input once more, to make it nullable.
        match received.downcast_ref::<ProjectionExec>().filter(|_| is_union) {
            Some(cast) => first_change(sent, cast.input()),
            None => Some(change),
        }
    })
}

/// Counts the window functions that are reversed, ignore NULLs or have a filter. Only their `Debug`
/// output shows these fields.
fn window_details(plan: &Plan) -> [usize; 3] {
    let whole = plan.downcast_ref().map(WindowAggExec::window_expr);
    let bounded = plan.downcast_ref().map(BoundedWindowAggExec::window_expr);
    let text = format!("{:?}", whole.or(bounded));
    ["is_reversed: true", "ignore_nulls: true", "filter: Some("].map(|it| text.matches(it).count())
}
