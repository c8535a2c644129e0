//! Finds the sets that overlap a probe set enough, by prefix filtering (AllPairs and PPJoin).
//!
//! With tokens in one order, the rarest first, two sets that share `n` tokens share one that is not
//! among the last `n - 1` of either. So only the inverted lists of a probe's first tokens are read,
//! and only a build set's first tokens are listed. Three more filters precede the exact count:
//!
//! - The length filter reads only the part of a list with sizes that can match.
//! - The position filter needs enough tokens to be left in the build set.
//! - The bitmap filter (Sandes and others, 2020) hashes each set to 64 bits. Each bit in which two
//!   bitmaps differ stands for a token that only one of the sets has.
//!
//! It knows no formula. A [`Judge`] says how large an overlap each [`Run`] of sets needs.

use std::ops::Range;

use datafusion::common::Result;

use super::tokens::{ProbeSet, Sets};
use crate::functions::scores::Best;
use crate::kernels::{Workers, prefetch, vec_bytes, vectorised};

/// What a run needs if no overlap will do.
pub(crate) const IMPOSSIBLE: u32 = u32::MAX;
/// A list up to this length is read whole, which is faster than a search for its sizes.
const SHORT_LIST: usize = 32;

/// The rows of one group whose sets have one size and one class.
pub(crate) struct Run {
    pub size: u32,
    places: Range<u32>,
}

#[derive(Clone, Copy, Default)]
struct Posting {
    bitmap: u64,
    row: u32,
    /// The run's place in its group.
    run: u16,
    /// The number of the set's tokens from this one on. It stops at the greatest value.
    left: u16,
}

/// Decides about the overlaps of one probe set. Runs are numbered within the group.
pub(crate) trait Judge {
    /// The least overlap that is wanted of each run. It may rise during a search.
    fn needs(&self) -> &[u32];
    fn found(&mut self, run: usize, overlap: u32, row: u32);
    /// Lets the needs catch up with what has been found.
    fn update(&mut self) {}
}

pub(crate) struct PrefixFilter {
    pub sets: Sets,
    /// The rows, run by run.
    rows: Vec<u32>,
    runs: Vec<Run>,
    /// The first run of each group, and the end of the last.
    first_runs: Vec<u32>,
    /// The inverted lists, each in the order of the runs, and where each starts.
    postings: Vec<Posting>,
    first_postings: Vec<usize>,
}

/// Space that one search after another uses. Its bits are all clear between searches.
pub(crate) struct Scratch {
    in_probe: Vec<u64>,
    is_counted: Vec<u64>,
    counted: Vec<u32>,
}

#[inline(always)]
fn bitmap(ranks: &[u32]) -> u64 {
    ranks.iter().fold(0, |bits, rank| bits ^ 1 << (rank.wrapping_mul(0x9e37_79b1) >> 26))
}

#[inline(always)]
fn bit(bits: &[u64], at: u32) -> u32 {
    (bits[at as usize / 64] >> (at % 64)) as u32 & 1
}

#[inline(always)]
fn flip(bits: &mut [u64], at: u32) {
    bits[at as usize / 64] ^= 1 << (at % 64);
}

impl PrefixFilter {
    /// `least_overlap` is what a set of some size needs with any probe set. `None` if a group has
    /// more runs than a posting can number.
    pub fn build(
        sets: Sets,
        class: impl Fn(usize) -> u32,
        groups: &[Range<usize>],
        mut least_overlap: impl FnMut(u32) -> u32,
        workers: &Workers,
    ) -> Result<Option<Self>> {
        let count = groups.last().map_or(0, |last| last.end);
        let (mut rows, mut runs, mut first_runs) = (vec![0; count], vec![], vec![0]);
        // For each row, its run's place in the group and the length of its prefix.
        let mut prefixes = vec![(0u16, 0u32); count];
        let mut first_postings = vec![0; sets.vocabulary() + 2];
        for group in groups {
            workers.check_cancelled()?;
            let kind = |row: usize| (sets.get(row).len() as u64) << 32 | u64::from(class(row));
            let mut order = Vec::from_iter(group.clone().map(|row| (kind(row), row as u32)));
            workers.sort(&mut order)?;
            let mut place = group.start as u32;
            for (nth, run) in order.chunk_by(|one, other| one.0 == other.0).enumerate() {
                let Ok(nth) = u16::try_from(nth) else { return Ok(None) };
                let size = (run[0].0 >> 32) as u32;
                let prefix = size.saturating_sub(least_overlap(size).saturating_sub(1));
                runs.push(Run { size, places: place..place + run.len() as u32 });
                for &(_, row) in run {
                    (rows[place as usize], prefixes[row as usize]) = (row, (nth, prefix));
                    place += 1;
                }
            }
            first_runs.push(runs.len() as u32);
        }
        let bitmaps = workers.collect(count, |some| some.map(|row| bitmap(sets.get(row))))?;
        for (row, &(_, prefix)) in prefixes.iter().enumerate() {
            sets.get(row)[..prefix as usize]
                .iter()
                .for_each(|&rank| first_postings[rank as usize + 2] += 1);
        }
        (2..first_postings.len()).for_each(|at| first_postings[at] += first_postings[at - 1]);
        let mut postings = vec![Posting::default(); first_postings[sets.vocabulary() + 1]];
        for &row in &rows {
            workers.check_cancelled()?;
            let (set, (run, prefix)) = (sets.get(row as usize), prefixes[row as usize]);
            for (place, &rank) in set[..prefix as usize].iter().enumerate() {
                let left = u16::try_from(set.len() - place).unwrap_or(u16::MAX);
                let next = &mut first_postings[rank as usize + 1];
                postings[*next] = Posting { bitmap: bitmaps[row as usize], row, run, left };
                *next += 1;
            }
        }
        Ok(Some(Self { sets, rows, runs, first_runs, postings, first_postings }))
    }

    pub fn bytes(&self) -> usize {
        let lists = vec_bytes(&self.postings) + vec_bytes(&self.first_postings);
        let runs = vec_bytes(&self.rows) + vec_bytes(&self.runs) + vec_bytes(&self.first_runs);
        self.sets.bytes() + lists + runs
    }

    /// The runs of a group, the smallest sets first.
    pub fn runs(&self, group: usize) -> &[Run] {
        &self.runs[self.first_runs[group] as usize..self.first_runs[group + 1] as usize]
    }

    pub fn rows(&self, run: &Run) -> &[u32] {
        &self.rows[run.places.start as usize..run.places.end as usize]
    }

    pub fn scratch(&self) -> Scratch {
        let bits = |count: usize| vec![0; count.div_ceil(64)];
        let (in_probe, is_counted) = (bits(self.sets.vocabulary()), bits(self.rows.len()));
        Scratch { in_probe, is_counted, counted: vec![] }
    }

    #[inline(always)]
    fn list(&self, rank: u32) -> &[Posting] {
        &self.postings[self.first_postings[rank as usize]..self.first_postings[rank as usize + 1]]
    }

    /// Tells the judge, once each, of every row of the group whose overlap is as large as it needs.
    pub fn search(
        &self,
        probe: &ProbeSet,
        group: usize,
        scratch: &mut Scratch,
        judge: &mut impl Judge,
    ) {
        let runs = self.runs(group);
        let rows = runs[0].places.start..runs[runs.len() - 1].places.end;
        let (own_bitmap, known) = (bitmap(&probe.ranks), probe.ranks.len() as u32);
        let Scratch { in_probe, is_counted, counted } = scratch;
        probe.ranks.iter().for_each(|&rank| flip(in_probe, rank));
        probe.ranks.iter().take(8).for_each(|&rank| prefetch(self.list(rank), 0));
        let mut open = 0..runs.len();
        vectorised(
            #[inline(always)]
            || {
                for (&rank, left) in probe.ranks.iter().zip((1..=known).rev()) {
                    let needs = &judge.needs()[open.clone()];
                    let Some(first) = needs.iter().position(|&need| need <= left) else { break };
                    let last = needs.iter().rposition(|&need| need <= left).unwrap_or(first);
                    open = open.start + first..open.start + last + 1;
                    let mut list = self.list(rank);
                    if list.len() > SHORT_LIST {
                        let before = |run: usize| {
                            list.partition_point(|own| {
                                own.row < rows.start
                                    || own.row < rows.end && usize::from(own.run) < run
                            })
                        };
                        list = &list[before(open.start)..before(open.end)];
                    }
                    for posting in list.iter().filter(|posting| rows.contains(&posting.row)) {
                        let run = usize::from(posting.run);
                        let differing = (posting.bitmap ^ own_bitmap).count_ones();
                        let theirs =
                            if posting.left == u16::MAX { left } else { posting.left.into() };
                        let most = ((known + runs[run].size - differing) / 2).min(left).min(theirs);
                        if most < judge.needs()[run] || bit(is_counted, posting.row) == 1 {
                            continue;
                        }
                        flip(is_counted, posting.row);
                        counted.push(posting.row);
                        let set = self.sets.get(posting.row as usize);
                        let overlap = set.iter().map(|&rank| bit(in_probe, rank)).sum();
                        if overlap >= judge.needs()[run] {
                            judge.found(run, overlap, posting.row);
                        }
                    }
                    judge.update();
                }
            },
        );
        // Sets that share nothing are in no list that was read.
        for (nth, run) in runs.iter().enumerate() {
            for &row in self.rows(run) {
                if judge.needs()[nth] > 0 {
                    break;
                }
                if bit(is_counted, row) == 0 {
                    judge.found(nth, 0, row);
                }
            }
        }
        probe.ranks.iter().for_each(|&rank| flip(in_probe, rank));
        counted.drain(..).for_each(|row| flip(is_counted, row));
    }
}

/// Judges by a score of the run and the overlap. An infinite score makes a row a candidate without
/// counting it among a top k.
pub(crate) struct ByScore<'a, 'b, Score> {
    pub runs: &'a [Run],
    pub probe: &'a ProbeSet,
    /// They may start too low.
    pub needs: &'a mut [u32],
    pub best: &'a mut Best<'b>,
    pub score: Score,
    /// The least score for which all needs were last raised, or NaN.
    pub updated_for: f64,
}

impl<Score: Fn(usize, u32) -> f64> ByScore<'_, '_, Score> {
    fn raise(&mut self, run: usize) {
        let most = self.runs[run].size.min(self.probe.ranks.len() as u32);
        let enough = |&overlap: &u32| (self.score)(run, overlap) >= self.best.least();
        self.needs[run] = (self.needs[run]..=most).find(enough).unwrap_or(IMPOSSIBLE);
    }
}

impl<Score: Fn(usize, u32) -> f64> Judge for ByScore<'_, '_, Score> {
    #[inline(always)]
    fn needs(&self) -> &[u32] {
        self.needs
    }

    fn found(&mut self, run: usize, overlap: u32, row: u32) {
        match (self.score)(run, overlap) {
            f64::INFINITY => self.best.keep(row),
            score => self.best.offer(score, score, row),
        }
        if self.updated_for != self.best.least() {
            self.raise(run);
        }
    }

    fn update(&mut self) {
        if self.updated_for != self.best.least() {
            self.updated_for = self.best.least();
            (0..self.runs.len()).for_each(|run| self.raise(run));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::prelude::*;

    use super::super::tokens::{Token, Tokens};
    use super::*;
    use crate::functions::scores::oracle::{assert_complete, request};

    struct Words(Vec<Vec<String>>);

    impl Tokens for Words {
        fn for_each<'a>(&'a self, row: usize, each: impl FnMut(Token<'a>)) {
            self.0[row].iter().map(|word| Token::of(word.as_bytes())).for_each(each);
        }
    }

    fn words(random: &mut StdRng, rows: usize, vocabulary: usize) -> Words {
        let row = |_| {
            let (size, among) = (random.random_range(0..14), random.random_range(4..vocabulary));
            let numbers = (0..size).map(|_| random.random_range(0..among));
            numbers.map(|number| "\0".repeat(number % 11) + &"x".repeat(number / 11)).collect()
        };
        Words((0..rows).map(row).collect())
    }

    #[test]
    fn the_filters_drop_no_match_whatever_the_formula() {
        // These are Jaccard, containment either way, and one that does not grow with the overlap.
        let formulas: [fn(f64, f64, f64) -> f64; 4] = [
            |shared, one, other| shared / (one + other - shared).max(1.0),
            |shared, one, _| shared / one.max(1.0),
            |shared, _, other| shared / other.max(1.0),
            |shared, _, _| shared % 3.0,
        ];
        let (random, workers) = (&mut StdRng::seed_from_u64(3), &Workers::new(2));
        let (build, probes) = (words(random, 500, 30), words(random, 240, 40));
        let (groups, mut probe) = ([0..5, 5..400, 400..500], ProbeSet::default());
        for (nth, own) in probes.0.iter().enumerate() {
            let (formula, group, own) = (formulas[nth % 4], nth % 3, BTreeSet::from_iter(own));
            let score = |shared, size| formula(shared as f64, own.len() as f64, size as f64);
            let scores = Vec::from_iter(build.0[groups[group].clone()].iter().map(|other| {
                let other = BTreeSet::from_iter(other);
                score(own.intersection(&other).count() as u32, other.len() as u32)
            }));
            let (mut best, mut found) = (request(random, &scores), vec![]);
            let least = best.least();
            let least_overlap = |size| {
                (0..=size).find(|&shared| score(shared, size) >= least).unwrap_or(IMPOSSIBLE)
            };
            let sets = Sets::new(&build, 500, workers).unwrap();
            let filter =
                PrefixFilter::build(sets, |row| row as u32 % 2, &groups, least_overlap, workers);
            let filter = filter.unwrap().unwrap();
            filter.sets.look_up(&probes, nth, &mut probe);
            assert_eq!(probe.size, own.len());
            let runs = filter.runs(group);
            let mut judge = ByScore {
                runs,
                probe: &probe,
                needs: &mut vec![0; runs.len()],
                best: &mut best,
                score: |run: usize, shared| score(shared, runs[run].size),
                updated_for: f64::NAN,
            };
            judge.update();
            filter.search(&probe, group, &mut filter.scratch(), &mut judge);
            best.drain(|row| found.push(row - groups[group].start));
            assert_complete(&found, &scores, least, best.top_k());
            assert!(found.iter().all(|&row| scores[row] >= least));
        }
    }
}
