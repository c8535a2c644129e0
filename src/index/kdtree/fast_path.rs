//! Compiles an interval program to a cheaper form for finite values.
//!
//! The general interpreter (`Program::run`) tracks NULL, NaN, infinity and integer wrap-around at
//! every step. Here it runs once, over the whole range of every input's finite values. If no step
//! can give any of those, none can on a narrower range either, and plain arithmetic on the bounds
//! is enough. Common sequences are also fused:
//!
//! ```text
//! Subtract(b.x, a.x), then Square    ->    Difference(b.x, a.x, Square)
//! ```
//!
//! The result is valid only for probe rows and tree nodes whose own values are all finite.

use super::block::{BLOCK, BlockRegister, Difference, LowHigh, Operation, VisitBlock};
use crate::intervals::{Function, HUGE, Intervals, Operand, Program, Step, greater};
use crate::kernels::{PerRole, Role};

#[derive(Default)]
pub(crate) struct FiniteFastPath {
    /// Operation `n` writes register `n`.
    operations: Vec<Operation>,
    registers: Vec<BlockRegister>,
    /// The register of each of the program's steps.
    results: Vec<usize>,
    /// Whether each step is a predicate, which fills its register's `truths` and not its `ends`.
    pub are_tests: Vec<bool>,
}

/// The operations to run, in order, and which halves (lower and upper bound) of each are needed.
pub(crate) type Schedule = Vec<(usize, LowHigh<bool>)>;

fn is_finite(value: &Intervals) -> bool {
    let classes = value.classes;
    (classes.nan() | classes.null | !classes.number) & 1 == 0
        && greater(-value.least[0], value.greatest[0]) < HUGE
}

impl FiniteFastPath {
    /// `whole` has the range of each input. Returns `None` if a step has no fast form, or may give
    /// anything but a finite number or a truth value within those ranges.
    pub fn new(program: &Program, whole: PerRole<&[Intervals]>) -> Option<Self> {
        let mut results = program.registers();
        program.run(whole, &mut results);
        let (mut finite, mut are_tests) = (Self::default(), vec![]);
        for (nth, step) in program.steps.iter().enumerate() {
            let whole_of = |place| program.at(place, whole, &results);
            let is_test = |place| matches!(place, Operand::Result(step) if are_tests[step]);
            let mut step = step.clone();
            let (operands, gives_truth) = match step {
                Step::Wrap(value, least, greatest) => {
                    step =
                        Step::Widen(value, whole_of(value).unwrapped_share(least, greatest)?, 0.0);
                    ([value; 2], false)
                }
                Step::Overflow(value, _) => {
                    // An overflow would show in the result, which then is not finite.
                    step = Step::Widen(value, 0.0, 0.0);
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
                Step::Chord { first, .. } => ([Operand::Input(Role::Probe, first.probe); 2], false),
                Step::Within(value, _) | Step::Not(value) => ([value; 2], true),
                Step::Below(one, other, _) | Step::Equal(one, other) | Step::And(one, other) => {
                    ([one, other], true)
                }
                _ => return None,
            };
            let takes_truths = matches!(step, Step::And(..) | Step::Not(_));
            let suits = |&place: &Operand| {
                is_test(place) == takes_truths && (takes_truths || is_finite(whole_of(place)))
            };
            (operands.iter().all(suits) && (gives_truth || is_finite(&results[nth])))
                .then_some(())?;
            if let Step::Within(value, preimage) = &mut step {
                let whole = whole_of(*value);
                preimage.ranges.retain(|&(least, greatest)| {
                    least <= whole.greatest[0] && whole.least[0] <= greatest
                });
            }
            are_tests.push(gives_truth);
            let registers = operands.map(|place| finite.register_of(place, program));
            let result = finite.add_step(step, registers, whole_of(operands[0]));
            finite.results.push(result);
        }
        Some(Self { are_tests, ..finite })
    }

    fn add(&mut self, operation: Operation) -> usize {
        self.operations.push(operation);
        self.registers.push(BlockRegister::default());
        self.operations.len() - 1
    }

    fn add_constant(&mut self, value: &Intervals) -> usize {
        let register = self.add(Operation::Constant);
        self.registers[register].ends = [[value.least; BLOCK], [value.greatest; BLOCK]];
        register
    }

    fn register_of(&mut self, place: Operand, program: &Program) -> usize {
        match place {
            Operand::Input(Role::Build, input) => self.add(Operation::BuildInput(input)),
            Operand::Input(Role::Probe, input) => self.add(Operation::Probe(input)),
            Operand::Constant(constant) => self.add_constant(&program.constants[constant]),
            Operand::Result(step) => self.results[step],
        }
    }

    /// Adds a step, fused with its operands where one operation can do both, and returns its
    /// register. `whole` is the range of the first operand.
    fn add_step(&mut self, step: Step, [one, other]: [usize; 2], whole: &Intervals) -> usize {
        use Operation::{BuildInput, Probe};
        let operation = match (&step, &self.operations[one], &self.operations[other]) {
            (Step::Widen(_, 0.0, 0.0), ..) => return one,
            (&Step::Chord { first, line }, ..) => Operation::Chord(first, line),
            (Step::Subtract(..), &BuildInput(build), &Probe(probe)) => {
                Operation::Difference(PerRole { build, probe }, Difference::Itself)
            }
            (Step::Subtract(..), &Probe(probe), &BuildInput(build)) => {
                Operation::Difference(PerRole { build, probe }, Difference::Negated)
            }
            (Step::Magnitude(_), &Operation::Difference(inputs, gap), _)
                if gap != Difference::Square =>
            {
                Operation::Difference(inputs, Difference::Magnitude)
            }
            (Step::Square(_), &Operation::Difference(inputs, gap), _)
                if gap != Difference::Square =>
            {
                Operation::Difference(inputs, Difference::Square)
            }
            (Step::Within(place, preimage), ..)
                if preimage.ranges.len() == 1 && preimage.ranges[0].0 <= whole.least[0] =>
            {
                let greatest = preimage.ranges[0].1;
                let limit = self.add_constant(&Intervals::numbers(greatest, greatest));
                Operation::Step(Step::Below(*place, *place, true), [one, limit])
            }
            _ => Operation::Step(step, [one, other]),
        };
        self.add(operation)
    }

    /// Whether inputs that are single values give a single value, because no operation widens.
    pub fn is_exact(&self) -> bool {
        self.operations.iter().zip(&self.registers).all(|(operation, register)| match operation {
            Operation::Constant => register.ends[0][0] == register.ends[1][0],
            Operation::Step(Step::Call(Function::SquareRoot, _), _) => true,
            Operation::Chord(..) | Operation::Step(Step::Widen(..) | Step::Call(..), _) => false,
            _ => true,
        })
    }

    /// Works backwards from `goals`, the wanted halves of some program steps, to the operations and
    /// halves that they depend on.
    pub fn schedule(&self, goals: impl IntoIterator<Item = (usize, LowHigh<bool>)>) -> Schedule {
        let mut wanted = vec![[false; 2]; self.operations.len()];
        let want = |known: &mut LowHigh<bool>, more: LowHigh<bool>| {
            *known = [known[0] | more[0], known[1] | more[1]]
        };
        goals.into_iter().for_each(|(step, halves)| want(&mut wanted[self.results[step]], halves));
        for (nth, operation) in self.operations.iter().enumerate().rev() {
            let Operation::Step(step, [one, other]) = operation else { continue };
            let same = wanted[nth];
            let (opposite, both) = ([same[1], same[0]], [same[0] | same[1]; 2]);
            let of_operands = match step {
                Step::Add(..)
                | Step::Greatest(..)
                | Step::Least(..)
                | Step::And(..)
                | Step::Widen(..)
                | Step::Call(Function::SquareRoot | Function::Rounded, _) => [same, same],
                Step::Subtract(..) | Step::Below(..) => [same, opposite],
                Step::Negate(_) | Step::Not(_) => [opposite, opposite],
                _ => [both, both],
            };
            want(&mut wanted[*one], of_operands[0]);
            want(&mut wanted[*other], of_operands[1]);
        }
        wanted.into_iter().enumerate().filter(|(_, halves)| halves.contains(&true)).collect()
    }

    #[inline(always)]
    pub fn run(&mut self, schedule: &Schedule, block: VisitBlock) {
        for &(nth, wanted) in schedule {
            let (earlier, free) = self.registers.split_at_mut(nth);
            block.run(&self.operations[nth], wanted, earlier, &mut free[0]);
        }
    }

    #[inline(always)]
    pub fn result(&self, step: usize) -> &BlockRegister {
        &self.registers[self.results[step]]
    }
}
