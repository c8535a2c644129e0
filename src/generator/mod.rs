//! Differential testing: seeded random queries, each compared with a brute force.
//!
//! A seed decides the tables, the query, the session's settings and the [`Tuning`]. The query is
//! written twice: as a user would write it, and in plain SQL for a session without this crate and
//! without an optimizer, which evaluates every condition on every pair of rows.

#[path = "../../tests/common/data.rs"]
mod data;
#[path = "../../tests/common/conditions.rs"]
mod listed;

mod conditions;
mod expressions;
mod queries;
mod sessions;
mod tables;
mod writer;

use std::env;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use datafusion::common::utils::get_available_parallelism;
use rand::prelude::*;
use sessions::{Sessions, Verdict};
use writer::Writer;

use crate::tuning::{Branch, ShortCut, Tuning};

const QUERIES: u64 = 1500;
/// DataFusion's planner needs far more stack for deep expressions in a debug build.
const STACK_BYTES: usize = 64 << 20;

fn check(seed: u64) -> (Verdict, Arc<Tuning>) {
    let mut random = StdRng::seed_from_u64(seed);
    let lowered = *[0.0, 0.5, 0.9, 1.0].choose(&mut random).unwrap();
    let share_off = *[0.0, 0.0, 0.0, 0.1, 0.5].choose(&mut random).unwrap();
    let off: Vec<_> =
        ShortCut::ALL.iter().copied().filter(|_| random.random_bool(share_off)).collect();
    let tuning = Tuning::new(seed, lowered, off.clone());
    tuning.install();
    let on_threads = Arc::clone(&tuning);
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .thread_stack_size(STACK_BYTES)
        .on_thread_start(move || on_threads.install())
        .enable_time()
        .build()
        .unwrap();
    let mut writer = Writer::new(random);
    let query = writer.query();
    let verdict = runtime.block_on(async { Sessions::new(writer, &query).await.compare().await });
    if let Verdict::Fault(report) = &verdict {
        println!("seed {seed}, {lowered} of thresholds lowered, without {off:?}\n{report}\n");
    }
    (verdict, tuning)
}

fn unreached(tunings: &[&Tuning]) -> Vec<String> {
    let mut names = vec![];
    for (at, short_cut) in ShortCut::ALL.iter().enumerate() {
        // Only x86-64 has code of its own to switch off.
        let exists = *short_cut != ShortCut::Simd || cfg!(target_arch = "x86_64");
        for (is_on, state) in ["off", "on"].into_iter().enumerate().filter(|_| exists) {
            if tunings.iter().all(|tuning| tuning.short_cuts[at][is_on].load(Relaxed) == 0) {
                names.push(format!("{short_cut:?} {state}"));
            }
        }
    }
    for (at, branch) in Branch::ALL.iter().enumerate() {
        if tunings.iter().all(|tuning| tuning.branches[at].load(Relaxed) == 0) {
            names.push(format!("{branch:?}"));
        }
    }
    names
}

#[test]
fn random_queries_give_the_rows_of_a_brute_force() {
    let seeds = env::var("BJOIN_TEST_SEEDS").map_or(0..QUERIES, |text| {
        let number = |text: &str| text.parse::<u64>().expect("a seed, or two around ..");
        match text.split_once("..") {
            Some((first, end)) => number(first)..number(end),
            None => number(&text)..number(&text) + 1,
        }
    });
    let next = AtomicU64::new(seeds.start);
    let work = || {
        let own = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
        own.take_while(|seed| seeds.contains(seed)).map(|seed| (seed, check(seed))).collect()
    };
    let results: Vec<(u64, (Verdict, Arc<Tuning>))> = std::thread::scope(|scope| {
        let spawn =
            |_| std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, work);
        let threads: Vec<_> = (0..get_available_parallelism()).map(spawn).collect();
        threads
            .into_iter()
            .flat_map(|thread| -> Vec<_> { thread.unwrap().join().unwrap() })
            .collect()
    });

    let those = |test: fn(&Verdict) -> bool| -> Vec<u64> {
        results.iter().filter(|(_, (verdict, _))| test(verdict)).map(|(seed, _)| *seed).collect()
    };
    let same = those(|verdict| matches!(verdict, Verdict::Same)).len();
    let as_stock = those(|verdict| matches!(verdict, Verdict::AsStock)).len();
    let faults = those(|verdict| matches!(verdict, Verdict::Fault(_)));
    let unreached = unreached(&Vec::from_iter(results.iter().map(|(_, (_, tuning))| &**tuning)));
    println!("{} queries: {same} right, {as_stock} as DataFusion alone", results.len());
    println!("not reached: {unreached:?}");
    assert!(faults.is_empty(), "faults with the seeds {faults:?}");
    if results.len() as u64 >= QUERIES {
        assert!(same * 10 > results.len() * 8, "too few queries have an answer");
        assert!(unreached.is_empty(), "no query reached {unreached:?}");
    }
}
