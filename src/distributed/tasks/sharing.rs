//! Lets all tasks of a stage on one executor share one build side, which is fetched and indexed
//! once.
//!
//! Each task decodes its own copy of the plan, so the side lives in a process-wide cache, keyed by
//! the shuffle files that it is read from. A side that failed to load is loaded again, and an idle
//! one is freed by a timer.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ballista_core::execution_plans::ShuffleReaderExec;
use parking_lot::Mutex;

use crate::distributed::Plan;
use crate::exec::{LoadBuildSide, SharedBuildSide};

/// A side is freed after two checks in a row find it unused. That outlasts the gap between
/// one task and the next, and an executor is not told when a stage ends.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// The job, the stage, and the executor, file ID and partition of each file that the stage wrote. A
/// stage that has run again thus has another key.
type Key = (String, usize, Vec<(String, Option<u64>, usize)>);

struct Entry {
    side: Arc<SharedBuildSide>,
    was_idle: bool,
}

static SIDES: Mutex<BTreeMap<Key, Entry>> = Mutex::new(BTreeMap::new());

/// Each stage is read by one join, so the files that `input` reads identify that join too.
fn key_of(input: &Plan) -> Option<Key> {
    let Some(reader) = input.downcast_ref::<ShuffleReaderExec>() else {
        let [only] = input.children()[..] else { return None };
        return key_of(only);
    };
    let files = reader.partition.iter().flatten();
    let job = files.clone().next()?.partition_id.job_id.to_string();
    let files = files.map(|at| (at.executor_meta.id.clone(), at.file_id, at.map_partition_id));
    Some((job, reader.stage_id, files.collect()))
}

pub(crate) fn shared_side(input: &Plan, load: LoadBuildSide) -> Arc<SharedBuildSide> {
    let Some(key) = key_of(input) else { return Arc::new(load()) };
    let mut sides = SIDES.lock();
    if let Some(entry) = sides.get_mut(&key).filter(|entry| !entry.side.has_failed()) {
        entry.was_idle = false;
        return Arc::clone(&entry.side);
    }
    let side = Arc::new(load());
    if sides.insert(key.clone(), Entry { side: Arc::clone(&side), was_idle: false }).is_none() {
        tokio::spawn(free_when_idle(key));
    }
    side
}

async fn free_when_idle(key: Key) {
    loop {
        tokio::time::sleep(CHECK_INTERVAL).await;
        let mut sides = SIDES.lock();
        let Some(entry) = sides.get_mut(&key) else { return };
        let is_idle = Arc::strong_count(&entry.side) == 1 && !entry.side.is_probed();
        if is_idle && entry.was_idle {
            sides.remove(&key);
            log::debug!("freed the broadcast side from stage {} of job {}", key.1, key.0);
            return;
        }
        entry.was_idle = is_idle;
    }
}
