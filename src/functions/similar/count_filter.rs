//! Finds similar strings by a length filter and a count filter on their characters.
//!
//! Every [`Measure`] is bounded by the two lengths and by the number of characters that the strings
//! have in common, in any order. The distinct strings of a group are sorted by length. For each
//! length, the bound says how many of the probe's characters a string may lack. That number is
//! computed for 128 strings at a time, and only the strings that pass are scored.
//!
//! ```text
//! counts of   a  e  n            probe "anna" lacks
//! "anne"      1  1  2            1
//! "nana"      2  0  2            0
//! ```
//!
//! Characters are merged into 32 classes and counts stop at 255, which can only hide a lack. A top k
//! first scores the strings with nearly the probe's counts, so that its threshold rises early.

use std::borrow::Cow;
use std::ops::Range;

use datafusion::common::Result;

use super::measures::{Measure, Pattern};
use crate::functions::scores::Best;
use crate::kernels::{PIECE_ROWS, Workers, lanes_where, vec_bytes, vectorised};

const CLASSES: usize = 32;
const LANES: usize = 128;
/// A top k starts with the strings whose counts differ from the probe's by at most this in all.
const NEAR: usize = 2;

fn class(character: char) -> usize {
    character as usize % CLASSES
}

/// The low byte of the first character, on which Winkler's bonus depends.
fn initial(chars: &[char]) -> u8 {
    chars.first().map_or(0, |&first| first as u8)
}

/// The distinct strings of one length in one group.
struct Run {
    length: usize,
    strings: Range<usize>,
    first_char: usize,
}

pub(crate) struct CountFilter {
    measure: Measure,
    /// Whether a bound on the score will do, because each candidate is scored again.
    is_rechecked: bool,
    runs: Vec<Run>,
    /// The first run of each group, and the end of the last.
    first_runs: Vec<u32>,
    chars: Vec<char>,
    /// The rows, string by string, and where each string's rows start.
    rows: Vec<u32>,
    first_rows: Vec<u32>,
    /// A column of counts for each class, and then one of initials. Each has `LANES` spare bytes.
    columns: Vec<u8>,
    column_length: usize,
}

/// A probe string, and space that is reused for the next.
#[derive(Default)]
pub(crate) struct Probe {
    pattern: Pattern,
    /// For each class that the string has, the start of its column and its count.
    counts: Vec<(usize, u8)>,
}

impl CountFilter {
    pub fn peak_bytes(rows: usize, text_bytes: usize) -> usize {
        rows * (CLASSES + 96) + text_bytes * (size_of::<char>() + 1)
    }

    pub fn build<'a>(
        measure: Measure,
        is_rechecked: bool,
        text: impl Fn(usize) -> &'a str + Sync,
        groups: &[Range<usize>],
        workers: &Workers,
    ) -> Result<Self> {
        let (count, piece) = (groups.last().map_or(0, |last| last.end), PIECE_ROWS.get());
        let pieces = workers.map((0..count).step_by(piece).collect(), &|first: usize, _| {
            let rows = first..count.min(first + piece);
            Ok(Vec::from_iter(rows.map(|row| measure.prepared(text(row)))))
        })?;
        let texts: Vec<Cow<str>> = pieces.into_iter().flatten().collect();
        // A hash brings equal strings together, and sorts faster than they do.
        let mut order = workers.collect(count, |rows| {
            rows.map(|row| {
                let mix = |hash: u32, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
                let (length, hash) = (texts[row].chars().count(), texts[row].bytes().fold(1, mix));
                ((length as u64) << 32 | u64::from(hash), row as u32)
            })
        })?;
        let (mut runs, mut first_runs, mut first_rows) = (vec![], vec![0], vec![]);
        let mut chars = Vec::with_capacity(order.iter().map(|(key, _)| (key >> 32) as usize).sum());
        let mut place = 0;
        for group in groups {
            workers.check_cancelled()?;
            workers.sort(&mut order[group.clone()])?;
            for run in order[group.clone()].chunk_by(|one, other| one.0 >> 32 == other.0 >> 32) {
                let (first, first_char) = (first_rows.len(), chars.len());
                let text = |entry: &(u64, u32)| &texts[entry.1 as usize];
                for equal in run.chunk_by(|one, other| one.0 == other.0 && text(one) == text(other))
                {
                    chars.extend(text(&equal[0]).chars());
                    first_rows.push(place);
                    place += equal.len() as u32;
                }
                let length = (run[0].0 >> 32) as usize;
                runs.push(Run { length, strings: first..first_rows.len(), first_char });
            }
            first_runs.push(runs.len() as u32);
        }
        let column_length = first_rows.len() + LANES;
        let mut columns = vec![0u8; (CLASSES + 1) * column_length];
        for run in &runs {
            for string in run.strings.clone() {
                let own = run.chars(string, &chars);
                for &character in own {
                    let count = &mut columns[class(character) * column_length + string];
                    *count = count.saturating_add(1);
                }
                columns[CLASSES * column_length + string] = initial(own);
            }
        }
        first_rows.push(place);
        chars.shrink_to_fit();
        let rows = order.iter().map(|&(_, row)| row).collect();
        Ok(Self {
            measure,
            is_rechecked,
            runs,
            first_runs,
            chars,
            rows,
            first_rows,
            columns,
            column_length,
        })
    }

    pub fn bytes(&self) -> usize {
        let numbers: usize =
            [&self.first_runs, &self.rows, &self.first_rows].map(vec_bytes).iter().sum();
        numbers + vec_bytes(&self.runs) + vec_bytes(&self.chars) + vec_bytes(&self.columns)
    }

    /// Offers `best` every row of the group that it may want, with its score.
    pub fn search(&self, text: &str, group: usize, probe: &mut Probe, best: &mut Best) {
        probe.pattern.set(&self.measure.prepared(text));
        let mut counts = [0u8; CLASSES];
        for &character in probe.pattern.chars() {
            counts[class(character)] = counts[class(character)].saturating_add(1);
        }
        let columns = (0..).step_by(self.column_length).zip(counts);
        probe.counts.clear();
        probe.counts.extend(columns.filter(|&(_, count)| count > 0));

        let runs = &self.runs[self.first_runs[group] as usize..self.first_runs[group + 1] as usize];
        let (length, is_top_k) = (probe.pattern.chars().len(), best.top_k().is_some());
        let near = |run: &Run| match is_top_k && run.length.abs_diff(length) <= NEAR {
            true => (NEAR + length - run.length) / 2 + 1,
            false => 0,
        };
        let (shorter, longer) = runs.split_at(runs.partition_point(|run| run.length < length));
        let close = shorter.len().saturating_sub(NEAR)..runs.len().min(shorter.len() + NEAR + 1);
        for run in runs[close].iter().filter(|run| near(run) > 0) {
            self.scan(run, 0..near(run), probe, best);
        }
        // The bound falls with the difference in length, so each direction ends at its first failure.
        let (mut shorter, mut longer) = (shorter.iter().rev(), longer.iter());
        let mut is_open = [true; 2];
        while is_open != [false; 2] {
            for (is_open, run) in is_open.iter_mut().zip([longer.next(), shorter.next()]) {
                *is_open = *is_open
                    && run.is_some_and(|run| self.scan(run, near(run)..usize::MAX, probe, best));
            }
        }
    }

    /// The fewest of the probe's characters that a string must lack to fall short of `least`, or
    /// zero if its length alone rules it out.
    fn too_many(&self, lengths: [usize; 2], starts_alike: bool, least: f64) -> usize {
        let commons = (0..=lengths[0].min(lengths[1])).rev();
        let enough = commons
            .take_while(|&common| self.measure.bound(lengths, common, starts_alike) >= least);
        enough.last().map_or(0, |common| lengths[0] - common + 1)
    }

    /// Scores the strings of a run that pass the filter and whose lack is in `lacks`. Returns false
    /// if their length rules them out.
    fn scan(&self, run: &Run, lacks: Range<usize>, probe: &Probe, best: &mut Best) -> bool {
        let lengths = [probe.pattern.chars().len(), run.length];
        let own_initial = initial(probe.pattern.chars());
        let (mut least, mut limits) = (f64::NAN, [0u8; 2]);
        vectorised(
            #[inline(always)]
            || {
                for first in run.strings.clone().step_by(LANES) {
                    if best.least() != least {
                        least = best.least();
                        let alike = self.too_many(lengths, true, least);
                        if alike <= lacks.start {
                            return alike > 0;
                        }
                        let unlike = match self.measure {
                            Measure::JaroWinkler => self.too_many(lengths, false, least),
                            _ => alike,
                        };
                        limits = [alike, unlike].map(|own| own.min(lacks.end).min(255) as u8);
                    }
                    let (lacking, initials) = (
                        self.lacking(first, probe),
                        self.column(CLASSES * self.column_length, first),
                    );
                    let (mut spare, mut any) = ([0u8; LANES], 0);
                    for lane in 0..LANES {
                        let limit =
                            if initials[lane] == own_initial { limits[0] } else { limits[1] };
                        spare[lane] = limit.saturating_sub(lacking[lane].min(254));
                        any |= spare[lane];
                    }
                    if any == 0 {
                        continue;
                    }
                    let mut passed = 0u128;
                    for (nth, some) in spare.as_chunks::<16>().0.iter().enumerate() {
                        passed |= u128::from(lanes_where(|lane| some[lane] > 0)) << (16 * nth);
                    }
                    passed &= u128::MAX >> (first + LANES).saturating_sub(run.strings.end);
                    while passed != 0 {
                        let lane = passed.trailing_zeros() as usize;
                        passed &= passed - 1;
                        if usize::from(lacking[lane]) >= lacks.start {
                            self.score(run, first + lane, &probe.pattern, best);
                        }
                    }
                }
                true
            },
        )
    }

    #[inline(always)]
    fn column(&self, start: usize, first: usize) -> &[u8; LANES] {
        &self.columns[start + first..][..LANES].as_chunks().0[0]
    }

    /// How many of the probe's characters each string from `first` on lacks, at least.
    #[inline(always)]
    fn lacking(&self, first: usize, probe: &Probe) -> [u8; LANES] {
        let mut lacking = [0u8; LANES];
        for &(start, count) in &probe.counts {
            let theirs = self.column(start, first);
            for lane in 0..LANES {
                lacking[lane] = lacking[lane].saturating_add(count.saturating_sub(theirs[lane]));
            }
        }
        lacking
    }

    #[inline(always)]
    fn score(&self, run: &Run, string: usize, pattern: &Pattern, best: &mut Best) {
        let chars = run.chars(string, &self.chars);
        // This distance fills a whole matrix, so a bit-parallel bound goes first.
        let bound = (self.measure == Measure::Damerau).then(|| {
            let lengths = [pattern.chars().len(), chars.len()];
            self.measure.bound(lengths, pattern.common_subsequence(chars), false)
        });
        let score = match bound {
            Some(bound) if self.is_rechecked || bound < best.least() => bound,
            _ => self.measure.score(pattern, chars),
        };
        if score >= best.least() {
            let rows = self.first_rows[string] as usize..self.first_rows[string + 1] as usize;
            for &row in &self.rows[rows] {
                best.offer(score, score, row);
                if score < best.least() {
                    break;
                }
            }
        }
    }
}

impl Run {
    #[inline(always)]
    fn chars<'a>(&self, string: usize, all: &'a [char]) -> &'a [char] {
        &all[self.first_char + (string - self.strings.start) * self.length..][..self.length]
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::super::measures::tests::{score, text};
    use super::*;
    use crate::functions::scores::oracle::{assert_complete, request};

    #[test]
    fn the_filter_drops_no_match_and_a_threshold_finds_nothing_else() {
        use Measure::*;
        let (random, probe) = (&mut StdRng::seed_from_u64(2), &mut Probe::default());
        for measure in [Jaro, JaroWinkler, Damerau, Ratio, TokenSortRatio] {
            let mut texts = Vec::from_iter((0..400).map(|_| text(random)));
            // These fill more than one set of lanes with strings of one length.
            texts.extend(
                (0..300).map(|_| String::from_iter((0..6).map(|_| random.random_range('a'..'e')))),
            );
            let groups = [0..3, 3..texts.len()];
            let filter =
                CountFilter::build(measure, false, |row| &texts[row], &groups, &Workers::new(2))
                    .unwrap();
            for nth in 0..90 {
                let own =
                    if nth % 2 == 0 { text(random) } else { texts.choose(random).unwrap().clone() };
                let group = usize::from(nth % 9 > 0);
                let rows = groups[group].clone();
                let scores =
                    Vec::from_iter(rows.clone().map(|row| score(measure, &own, &texts[row])));
                let (mut best, mut found) = (request(random, &scores), vec![]);
                let least = best.least();
                filter.search(&own, group, probe, &mut best);
                best.drain(|row| found.push(row - rows.start));
                assert_complete(&found, &scores, least, best.top_k());
                assert!(found.iter().all(|&row| scores[row] >= least));
            }
        }
    }
}
