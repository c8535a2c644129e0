//! A kernel's steps, and their running on the pairs under check.

use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::arrow::buffer::{BooleanBuffer, Buffer, ScalarBuffer};

use super::lanes::{self, Arithmetic, LANES, Lanes, Unary};
use crate::condition::exact::input::Input;
use crate::native::vectorised;

/// Each step fills one register from an input or from earlier registers.
/// A float is held as its bits.
#[derive(Clone, Copy)]
pub(super) enum Step {
    Load(usize),
    Constant(i64),
    Unary(Unary, usize),
    Binary(Arithmetic, usize, usize),
}

/// The last step: `left = right` or `left < right`, perhaps negated.
pub(super) struct Comparison {
    pub(super) left: usize,
    pub(super) right: usize,
    pub(super) is_equality: bool,
    pub(super) negated: bool,
}

pub(crate) struct Kernel {
    pub(super) steps: Vec<Step>,
    pub(super) comparison: Comparison,
}

/// Aligned, so that no vector load straddles two cache lines.
#[derive(Clone)]
#[repr(align(64))]
struct Register(Lanes);

pub(super) enum Values {
    Narrow(ScalarBuffer<i32>),
    Wide(ScalarBuffer<i64>),
}

impl Values {
    pub(super) fn of(array: &ArrayRef) -> Self {
        let data = array.to_data();
        let (buffer, offset, len) = (data.buffers()[0].clone(), data.offset(), data.len());
        match array.data_type().primitive_width() {
            Some(4) => Self::Narrow(ScalarBuffer::new(buffer, offset, len)),
            _ => Self::Wide(ScalarBuffer::new(buffer, offset, len)),
        }
    }

    /// Lanes past the end repeat the first, which can be no more of an error than it is.
    #[inline(always)]
    pub(super) fn load(&self, start: usize, out: &mut Lanes) {
        let available = match self {
            Self::Narrow(all) => {
                out.iter_mut().zip(&all[start..]).for_each(|(to, &from)| *to = from.into());
                all.len() - start
            }
            Self::Wide(all) => {
                out.iter_mut().zip(&all[start..]).for_each(|(to, &from)| *to = from);
                all.len() - start
            }
        };
        let first = out[0];
        out[available.min(LANES)..].fill(first);
    }
}

impl Kernel {
    /// Those of the `live` pairs that pass, or `None` if DataFusion must decide.
    pub fn evaluate(&self, inputs: &[Input], live: &BooleanBuffer) -> Option<BooleanBuffer> {
        let mut valid = live.clone();
        let mut values = Vec::with_capacity(inputs.len());
        for input in inputs {
            let (Input::Each(array) | Input::Same(array)) = input;
            match (input, array.nulls().filter(|nulls| nulls.null_count() > 0)) {
                (Input::Same(_), Some(_)) => return Some(BooleanBuffer::new_unset(live.len())),
                (Input::Each(_), Some(nulls)) => valid = &valid & nulls.inner(),
                (_, None) => {}
            }
            values.push((Values::of(array), matches!(input, Input::Same(_))));
        }
        let words = vectorised(
            #[inline(always)]
            || self.run(&values, live.len()),
        )?;
        Some(&BooleanBuffer::new(Buffer::from_vec(words), 0, live.len()) & &valid)
    }

    #[inline(always)]
    fn run(&self, inputs: &[(Values, bool)], pairs: usize) -> Option<Vec<u64>> {
        let mut registers = vec![Register([0; LANES]); self.steps.len()];
        let mut words = Vec::with_capacity(pairs.next_multiple_of(LANES) / 64);
        for start in (0..pairs).step_by(LANES) {
            // A whole tile of 64-bit values is read where it lies.
            let in_place = |at: usize| match self.steps[at] {
                Step::Load(input) => match &inputs[input] {
                    (Values::Wide(all), false) => all[start..].first_chunk::<LANES>(),
                    _ => None,
                },
                _ => None,
            };
            for (at, &step) in self.steps.iter().enumerate() {
                let (earlier, later) = registers.split_at_mut(at);
                let (read, out) =
                    (|at: usize| in_place(at).unwrap_or(&earlier[at].0), &mut later[0].0);
                match step {
                    Step::Load(input) => match &inputs[input] {
                        (values, false) if in_place(at).is_none() => values.load(start, out),
                        (value, true) if start == 0 => value.load(0, out),
                        _ => {}
                    },
                    Step::Constant(value) if start == 0 => *out = [value; LANES],
                    Step::Constant(_) => {}
                    Step::Unary(unary, from) => unary.apply(read(from), out)?,
                    Step::Binary(binary, left, right) => {
                        binary.apply(read(left), read(right), out)?
                    }
                }
            }
            let Comparison { left, right, is_equality, negated } = self.comparison;
            let [left, right] = [left, right].map(|at| in_place(at).unwrap_or(&registers[at].0));
            let passed = if is_equality {
                lanes::compare(left, right, |left, right| left == right)
            } else {
                lanes::compare(left, right, |left, right| left < right)
            };
            words.extend(passed.map(|word| (if negated { !word } else { word }).to_le()));
        }
        Some(words)
    }
}
