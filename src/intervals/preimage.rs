//! Solves a predicate for one variable: finds ranges outside which it cannot be true.
//!
//! No function needs an inverse. The number line is cut at zero and at powers of two, and interval
//! arithmetic tells in which pieces the predicate may be true. Adjacent pieces are merged, and the
//! ends of each range are tightened by a search like bisection, 16 parts at a time. The result
//! always contains the true preimage.
//!
//! ```text
//! round(abs(d) / 60) < 2    ->    d in about [-90, 90]
//! ```

use super::arithmetic::{Intervals, LANES, Mask, ValueClasses, each_lane, has};
use super::program::{Preimage, Program};
use crate::kernels::PerRole;

/// The first ranges tried run from one power of two to the next, between these exponents.
const EXPONENTS: std::ops::RangeInclusive<i32> = -44..=66;
/// The rounds of tightening. Each makes the end of a range 16 times as precise.
const REFINEMENTS: usize = 10;
/// Further ranges are merged into the last one, together with the gaps between them.
const MAX_RANGES: usize = 4;

/// Evaluates a program on sets of values. Its variables are the program's build-side inputs.
pub(crate) struct PreimageSolver<'a> {
    program: &'a Program,
    registers: Vec<Intervals>,
}

impl<'a> PreimageSolver<'a> {
    pub fn new(program: &'a Program) -> Self {
        Self { program, registers: program.registers() }
    }

    pub fn result(&mut self, values: &[Intervals]) -> &Intervals {
        self.program.run(PerRole { build: values, probe: &[] }, &mut self.registers)
    }

    fn passes(&mut self, range_in: impl Fn(usize) -> (f64, f64)) -> Mask {
        let (least, greatest) =
            (each_lane(|lane| range_in(lane).0), each_lane(|lane| range_in(lane).1));
        self.result(&[Intervals { least, greatest, ..Intervals::numbers(0.0, 0.0) }]).may_be_true()
    }

    /// Solves a program with one input, whose numbers lie in `domain`.
    pub fn preimage(&mut self, domain: (f64, f64)) -> Preimage {
        let sizes = EXPONENTS.map(|exponent| 2f64.powi(exponent));
        let inner = sizes.clone().rev().map(|size| -size).chain([0.0]).chain(sizes);
        let mut ends = vec![domain.0];
        ends.extend(inner.filter(|&end| domain.0 < end && end < domain.1).chain([domain.1]));
        let pieces: Vec<(f64, f64)> = ends.windows(2).map(|pair| (pair[0], pair[1])).collect();

        // Each run of adjacent pieces that may pass is kept as its first and its last piece.
        let (mut runs, mut is_open) = (Vec::<[(f64, f64); 2]>::new(), false);
        for some in pieces.chunks(LANES) {
            let passes = self.passes(|lane| some[lane.min(some.len() - 1)]);
            for (lane, &piece) in some.iter().enumerate() {
                let is_full = runs.len() == MAX_RANGES;
                match runs.last_mut() {
                    _ if !has(passes, lane) => {}
                    Some(run) if is_open || is_full => run[1] = piece,
                    _ => runs.push([piece; 2]),
                }
                is_open = has(passes, lane);
            }
        }
        let ranges = runs.into_iter().map(|[first, last]| {
            (self.first_in_preimage(first.0, first.1), self.first_in_preimage(last.1, last.0))
        });
        let ranges = ranges.filter(|(least, greatest)| least <= greatest).collect();
        // The two NaNs and NULL are tried in lanes 0, 1 and 2.
        let classes = ValueClasses { number: 0, least_nan: 1, greatest_nan: 2, null: 4 };
        let special = self.result(&[Intervals { classes, ..Intervals::default() }]).may_be_true();
        Preimage {
            ranges,
            least_nan: has(special, 0),
            greatest_nan: has(special, 1),
            null: has(special, 2),
        }
    }

    /// Moves `start` towards `end`, which may be on either side of it, past values that cannot
    /// pass. The two must not have opposite signs, because the search divides their bit patterns.
    fn first_in_preimage(&mut self, mut start: f64, mut end: f64) -> f64 {
        let sign = if start + end < 0.0 { -1.0 } else { 1.0 };
        for _ in 0..REFINEMENTS {
            let (from, to) = (i128::from(start.abs().to_bits()), i128::from(end.abs().to_bits()));
            let cut = |nth: usize| {
                sign * f64::from_bits((from + (to - from) * nth as i128 / LANES as i128) as u64)
            };
            let passes =
                self.passes(|lane| (cut(lane).min(cut(lane + 1)), cut(lane).max(cut(lane + 1))));
            if passes == 0 {
                return end;
            }
            let lane = passes.trailing_zeros() as usize;
            (start, end) = (cut(lane), cut(lane + 1));
        }
        start
    }
}
