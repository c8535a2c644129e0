//! Finds the rank of a *word* (a 64-bit key) among sorted words, usually with one cache miss where
//! a binary search would have many.
//!
//! As in an interpolation search, the value of a word predicts its place. The words are split into
//! radix partitions, in each of which they are about evenly spread. Each partition gets a *level*:
//! a linear map onto small buckets, which `buckets` describes. A bucket that overflows even so
//! points to a level of its own in the next *tier*.
//!
//! The index keeps only 16 bits of each word, so it gives a *floor*: a position at or shortly
//! before the rank. `sorted_words` keeps the words too, and gives exact ranks.

mod buckets;
pub(crate) mod sorted_words;

use std::ops::Range;

use datafusion::common::Result;
use parking_lot::Mutex;

use super::memory::vec_bytes;
use super::native::prefetch::{FAR_AHEAD, prefetch_far};
use super::native::simd::{bits_where, map_onto, vectorised};
use super::radix_partitions::RadixPartitions;
use super::workers::Workers;
use crate::tuning::{Branch, Threshold};
use buckets::{BucketRange, RankBucket, Scaled};

/// Marks a bucket's position as the number of a level in the next tier.
const NESTED: u32 = 1 << 31;
const BUCKETS_PER_TASK: Threshold = Threshold::new(1 << 11, 4);

struct Tier {
    levels: Vec<BucketRange>,
    buckets: Vec<RankBucket>,
}

impl Tier {
    /// Makes a level for each range of positions in `parts`. Also returns the ranges of the buckets
    /// that overflow, which are the parts of the next tier.
    fn new(
        sorted: &[u64],
        parts: &[Range<usize>],
        workers: &Workers,
    ) -> Result<(Self, Vec<Range<usize>>)> {
        let (mut levels, mut tasks, mut end) = (Vec::with_capacity(parts.len()), vec![], 0);
        for part in parts {
            let level = BucketRange::new(&sorted[part.clone()], end);
            end = level.buckets().end;
            tasks.extend(level.buckets().step_by(BUCKETS_PER_TASK.get()).map(|first| {
                let len = BUCKETS_PER_TASK.get().min(end - first);
                ((levels.len(), first, len), len)
            }));
            levels.push(level);
        }
        let crowded = Mutex::new(vec![]);
        let mut buckets = workers.joined(tasks, |(nth, first, len), piece| {
            let (mut buckets, part) = (vec![RankBucket::EMPTY; len], &parts[nth]);
            let own = levels[nth].fill(&mut buckets, first, &sorted[part.clone()], part.start);
            crowded.lock().extend(own);
            piece.extend(buckets.iter().copied());
            Ok(())
        })?;
        let nested = crowded.into_inner().into_iter().zip(NESTED..).map(|((at, part), level)| {
            Branch::NestedDirectory.count();
            buckets[at] = RankBucket::EMPTY;
            buckets[at].set_position(level);
            part
        });
        let nested = nested.collect();
        Ok((Self { levels, buckets }, nested))
    }

    #[inline(always)]
    fn look_at_all<const TIES: bool>(&self, mut scaled: Vec<Scaled>) -> Floors {
        let (buckets, len) = (self.buckets.as_slice(), scaled.len());
        scaled.extend([Scaled::default(); FAR_AHEAD]);
        let (mut positions, mut ties) = (vec![0; len], vec![false; if TIES { len } else { 0 }]);
        let (scaled, floors, flags) = (&scaled[..], &mut positions[..], &mut ties[..]);
        vectorised(
            #[inline(always)]
            move || {
                let (own, later) = (&scaled[..floors.len()], &scaled[FAR_AHEAD..][..floors.len()]);
                let flags = &mut flags[..if TIES { floors.len() } else { 0 }];
                for nth in 0..floors.len() {
                    prefetch_far(buckets, later[nth].bucket());
                    let (position, is_tied) = buckets[own[nth].bucket()].look(own[nth]);
                    floors[nth] = position;
                    if TIES {
                        flags[nth] = is_tied;
                    }
                }
            },
        );
        Floors { positions, ties }
    }
}

pub(crate) struct Floors {
    positions: Vec<u32>,
    /// For each word searched for, whether the word at its floor may have the same bucket and
    /// suffix. Only then can the floor be short of the rank. Empty unless asked for.
    ties: Vec<bool>,
}

pub(crate) struct RankIndex {
    partitions: RadixPartitions,
    /// There is always at least one tier.
    tiers: Vec<Tier>,
}

impl RankIndex {
    pub fn new(sorted: &[u64], workers: &Workers) -> Result<Self> {
        let (partitions, mut parts) =
            RadixPartitions::new(sorted, sorted.len(), BucketRange::suits);
        let mut tiers = vec![];
        while !parts.is_empty() {
            let tier;
            (tier, parts) = Tier::new(sorted, &parts, workers)?;
            tiers.push(tier);
        }
        Ok(Self { partitions, tiers })
    }

    fn is_coarse(&self) -> bool {
        self.tiers.iter().flat_map(|tier| &tier.levels).any(BucketRange::is_coarse)
    }

    /// A position before which every word is below `word`, and from which at most a few are.
    #[inline(always)]
    fn floor(&self, word: u64) -> usize {
        let mut position = NESTED + self.partitions.partition_of()(word) as u32;
        for tier in &self.tiers {
            let Some(level) = position.checked_sub(NESTED) else { break };
            let scaled = tier.levels[level as usize].scale(word);
            (position, _) = tier.buckets[scaled.bucket()].look(scaled);
        }
        position as usize
    }

    /// [`Self::floor`] of many words, a tier at a time, so that their cache misses overlap.
    pub fn floors(&self, words: &[u64]) -> Vec<u32> {
        self.search::<false>(words).positions
    }

    fn search<const TIES: bool>(&self, words: &[u64]) -> Floors {
        let (levels, mut scaled) =
            (self.tiers[0].levels.as_slice(), Vec::with_capacity(words.len() + FAR_AHEAD));
        match *levels {
            [only] => map_onto(words, &mut scaled, move |word| only.scale(word)),
            _ => {
                let partition_of = self.partitions.partition_of();
                map_onto(words, &mut scaled, move |word| levels[partition_of(word)].scale(word));
            }
        }
        let mut floors = self.tiers[0].look_at_all::<TIES>(scaled);
        for tier in &self.tiers[1..] {
            let is_open = bits_where(&floors.positions, |position| position >= NESTED);
            let mut open = Vec::with_capacity(is_open.count_set_bits());
            is_open.set_indices().for_each(|nth| open.push(nth));
            if open.is_empty() {
                break;
            }
            let (levels, above) = (tier.levels.as_slice(), floors.positions.as_slice());
            let mut scaled = Vec::with_capacity(open.len() + FAR_AHEAD);
            map_onto(&open, &mut scaled, move |nth| {
                levels[(above[nth] - NESTED) as usize].scale(words[nth])
            });
            let below = tier.look_at_all::<TIES>(scaled);
            open.iter().zip(below.positions).for_each(|(&nth, own)| floors.positions[nth] = own);
            open.iter().zip(below.ties).for_each(|(&nth, own)| floors.ties[nth] = own);
        }
        floors
    }

    pub fn bytes(&self) -> usize {
        let of_tier = |tier: &Tier| vec_bytes(&tier.levels) + vec_bytes(&tier.buckets);
        self.partitions.bytes() + self.tiers.iter().map(of_tier).sum::<usize>()
    }
}
