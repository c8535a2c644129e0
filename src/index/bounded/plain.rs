//! A program's short form, for values on which no step can give NULL, NaN or infinity, or wrap.
//!
//! One run of the program over the whole range of every input shows whether that is so.

use super::function::Function;
use super::program::{Place, Program, Step, on_chord};
use super::spans::{
    EXACT_INTEGERS, HUGE, Lanes, Mask, ROUNDING, Spans, each_lane, greater, lanes_where, lesser,
};
use crate::index::role::{PerRole, Role};

pub(super) struct Plain<'a> {
    program: &'a Program,
    /// The steps that are left, each with its number and the places of its operands.
    steps: Vec<(usize, Step, [Place; 2])>,
    /// Where each of the program's steps has its result.
    places: Vec<Place>,
    numbers: Vec<Spans>,
    /// For a test, where it may be true and where it may be false.
    truths: Vec<[Mask; 2]>,
}

fn is_plain(value: &Spans) -> bool {
    let kinds = value.kinds;
    (kinds.nan() | kinds.null | !kinds.number) & 1 == 0
        && greater(-value.least[0], value.greatest[0]) < HUGE
}

impl<'a> Plain<'a> {
    pub fn new(program: &'a Program, whole: PerRole<&[Spans]>) -> Option<Self> {
        let mut results = program.registers();
        program.run(whole, &mut results);
        let (mut steps, mut places, mut are_tests) = (vec![], Vec::<Place>::new(), vec![]);
        for (nth, step) in program.steps.iter().enumerate() {
            let whole_of = |place| program.at(place, whole, &results);
            let is_test = |place| matches!(place, Place::Result(step) if are_tests[step]);
            let mut step = step.clone();
            let (operands, gives_truth) = match step {
                Step::Wrap(value, least, greatest) => {
                    let whole = whole_of(value).widened(ROUNDING, 0.0);
                    (whole.least[0] >= least && whole.greatest[0] <= greatest).then_some(())?;
                    let is_exact = greater(-whole.least[0], whole.greatest[0]) < EXACT_INTEGERS;
                    step = Step::Widen(value, if is_exact { 0.0 } else { ROUNDING }, 0.0);
                    ([value; 2], false)
                }
                Step::Square(value)
                | Step::Negate(value)
                | Step::Magnitude(value)
                | Step::Call(_, value)
                | Step::Widen(value, ..) => ([value; 2], false),
                Step::Add(one, other)
                | Step::Subtract(one, other)
                | Step::Multiply(one, other)
                | Step::Greatest(one, other)
                | Step::Least(one, other) => ([one, other], false),
                Step::Divide(one, by, _) if whole_of(by).least[0] > 0.0 => ([one, by], false),
                Step::Chord { first, .. } => ([Place::Input(Role::Probe, first.probe); 2], false),
                Step::Within(value, _) | Step::Not(value) => ([value; 2], true),
                Step::Below(one, other, _) | Step::Equal(one, other) | Step::And(one, other) => {
                    ([one, other], true)
                }
                _ => return None,
            };
            let takes_truths = matches!(step, Step::And(..) | Step::Not(_));
            let suits = |&place: &Place| {
                is_test(place) == takes_truths && (takes_truths || is_plain(whole_of(place)))
            };
            (operands.iter().all(suits) && (gives_truth || is_plain(&results[nth])))
                .then_some(())?;
            let operands = operands.map(|place| {
                if let Place::Result(earlier) = place { places[earlier] } else { place }
            });
            are_tests.push(gives_truth);
            match step {
                Step::Widen(_, 0.0, 0.0) => places.push(operands[0]),
                _ => {
                    places.push(Place::Result(nth));
                    steps.push((nth, step, operands));
                }
            }
        }
        let count = places.len();
        Some(Self {
            program,
            steps,
            places,
            numbers: vec![Spans::numbers(0.0, 0.0); count],
            truths: vec![[Mask::MAX; 2]; count],
        })
    }

    #[inline(always)]
    pub fn truth(&self, step: usize) -> [Mask; 2] {
        self.truths[step]
    }

    #[inline(always)]
    pub fn result<'b>(&'b self, inputs: PerRole<&'b [Spans]>) -> &'b Spans {
        self.program.at(self.places[self.places.len() - 1], inputs, &self.numbers)
    }

    #[inline(always)]
    pub fn run(&mut self, inputs: PerRole<&[Spans]>) {
        for (nth, step, [first, second]) in &self.steps {
            let (results, free) = self.numbers.split_at_mut(*nth);
            let (one, other, out) = (
                self.program.at(*first, inputs, results),
                self.program.at(*second, inputs, results),
                &mut free[0],
            );
            let truth = |place: &Place| {
                if let Place::Result(step) = place { self.truths[*step] } else { [Mask::MAX; 2] }
            };
            macro_rules! set {
                (|$lane:ident| $least:expr, $greatest:expr) => {{
                    let least: Lanes = each_lane(
                        #[inline(always)]
                        |$lane| $least,
                    );
                    let greatest: Lanes = each_lane(
                        #[inline(always)]
                        |$lane| $greatest,
                    );
                    (out.least, out.greatest) = (least, greatest);
                }};
            }
            let (low, high) = (&one.least, &one.greatest);
            let nearest = |lane: usize| greater(greater(low[lane], -high[lane]), 0.0);
            let farthest = |lane: usize| greater(-low[lane], high[lane]);
            match step {
                Step::Add(..) => {
                    set!(|lane| low[lane] + other.least[lane], high[lane] + other.greatest[lane])
                }
                Step::Subtract(..) => {
                    set!(|lane| low[lane] - other.greatest[lane], high[lane] - other.least[lane])
                }
                Step::Negate(_) => set!(|lane| -high[lane], -low[lane]),
                Step::Magnitude(_) => set!(|lane| nearest(lane), farthest(lane)),
                Step::Square(_) => {
                    set!(|lane| nearest(lane) * nearest(lane), farthest(lane) * farthest(lane))
                }
                Step::Greatest(..) => set!(
                    |lane| greater(low[lane], other.least[lane]),
                    greater(high[lane], other.greatest[lane])
                ),
                Step::Least(..) => set!(
                    |lane| lesser(low[lane], other.least[lane]),
                    lesser(high[lane], other.greatest[lane])
                ),
                Step::Divide(..) => set!(
                    |lane| low[lane]
                        / if low[lane] < 0.0 { other.least[lane] } else { other.greatest[lane] },
                    high[lane]
                        / if high[lane] < 0.0 { other.greatest[lane] } else { other.least[lane] }
                ),
                Step::Widen(_, share, amount) => {
                    set!(
                        |lane| low[lane] - (low[lane].abs() * share + amount),
                        high[lane] + (high[lane].abs() * share + amount)
                    );
                }
                Step::Call(Function::SquareRoot, _) => {
                    set!(|lane| low[lane].sqrt(), high[lane].sqrt())
                }
                Step::Call(function, _) => {
                    *out = function.of(&Spans { kinds: Spans::numbers(0.0, 0.0).kinds, ..*one })
                }
                Step::Multiply(..) => {
                    let product = one.at_corners(
                        other,
                        #[inline(always)]
                        |one, other| one * other,
                    );
                    (out.least, out.greatest) = (product.least, product.greatest);
                }
                Step::Chord { first, line } => {
                    (out.least, out.greatest) = on_chord(*first, *line, inputs)
                }
                Step::Within(_, passing) => self.truths[*nth] = passing.of_numbers(one),
                Step::Below(_, _, true) => {
                    self.truths[*nth] = [
                        lanes_where(|lane| low[lane] <= other.greatest[lane]),
                        lanes_where(|lane| high[lane] > other.least[lane]),
                    ];
                }
                Step::Below(_, _, false) => {
                    self.truths[*nth] = [
                        lanes_where(|lane| low[lane] < other.greatest[lane]),
                        lanes_where(|lane| high[lane] >= other.least[lane]),
                    ];
                }
                Step::Equal(..) => {
                    let meets = lanes_where(|lane| {
                        (low[lane] <= other.greatest[lane]) & (other.least[lane] <= high[lane])
                    });
                    self.truths[*nth] = [
                        meets,
                        lanes_where(|lane| {
                            (low[lane] < other.greatest[lane]) | (other.least[lane] < high[lane])
                        }),
                    ];
                }
                Step::Not(_) => self.truths[*nth] = [truth(first)[1], truth(first)[0]],
                _ => {
                    self.truths[*nth] =
                        [truth(first)[0] & truth(second)[0], truth(first)[1] | truth(second)[1]]
                }
            }
        }
    }
}
