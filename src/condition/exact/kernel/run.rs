//! Runs a kernel: a small register machine in which each register holds one value for each pair of
//! a tile.
//!
//! Registers hold no NULLs. Every step is NULL where an input is, so the pairs with a NULL input
//! are masked out at the end. Constants, and values that all pairs share, are loaded only for the
//! first tile.

use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::arrow::buffer::{BooleanBuffer, Buffer, ScalarBuffer};

use super::tile;
use super::tile::{Arithmetic, TILE_PAIRS, Tile, Unary};
use crate::condition::exact::input::SlotValues;
use crate::kernels::{native_values, vectorised};

/// Each step fills one register from an input or from earlier registers.
/// A float is held as its bits.
#[derive(Clone, Copy)]
pub(crate) enum KernelStep {
    Load(usize),
    Constant(i64),
    Unary(Unary, usize),
    Binary(Arithmetic, usize, usize),
}

/// Some steps, and then `left = right` or `left < right` on two registers, perhaps negated.
pub(crate) struct Kernel {
    pub steps: Vec<KernelStep>,
    pub left: usize,
    pub right: usize,
    pub is_equality: bool,
    pub negated: bool,
}

/// Aligned, so that no vector load straddles two cache lines.
#[derive(Clone)]
#[repr(align(64))]
struct Register(Tile);

pub(crate) enum KernelColumn {
    Narrow(ScalarBuffer<i32>),
    Wide(ScalarBuffer<i64>),
}

impl KernelColumn {
    pub fn of(array: &ArrayRef) -> Self {
        match array.data_type().primitive_width() {
            Some(4) => Self::Narrow(native_values(array)),
            _ => Self::Wide(native_values(array)),
        }
    }

    /// Lanes past the end repeat the first value, so that the padding adds no value that could
    /// fail.
    #[inline(always)]
    pub fn load(&self, start: usize, out: &mut Tile) {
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
        out[available.min(TILE_PAIRS)..].fill(first);
    }
}

impl Kernel {
    /// The `live` pairs that pass. `None` if a step might fail, so that DataFusion must decide.
    pub fn evaluate(&self, inputs: &[SlotValues], live: &BooleanBuffer) -> Option<BooleanBuffer> {
        let mut valid = live.clone();
        let mut values = Vec::with_capacity(inputs.len());
        for input in inputs {
            let (SlotValues::Each(array) | SlotValues::Same(array)) = input;
            match (input, array.nulls().filter(|nulls| nulls.null_count() > 0)) {
                (SlotValues::Same(_), Some(_)) => {
                    return Some(BooleanBuffer::new_unset(live.len()));
                }
                (SlotValues::Each(_), Some(nulls)) => valid = &valid & nulls.inner(),
                (_, None) => {}
            }
            values.push((KernelColumn::of(array), matches!(input, SlotValues::Same(_))));
        }
        let words = vectorised(
            #[inline(always)]
            || self.run(&values, live.len()),
        )?;
        Some(&BooleanBuffer::new(Buffer::from_vec(words), 0, live.len()) & &valid)
    }

    /// One bit for each pair. An input's flag says that all pairs share its value.
    #[inline(always)]
    fn run(&self, inputs: &[(KernelColumn, bool)], pairs: usize) -> Option<Vec<u64>> {
        let mut registers = vec![Register([0; TILE_PAIRS]); self.steps.len()];
        let mut words = Vec::with_capacity(pairs.next_multiple_of(TILE_PAIRS) / 64);
        for start in (0..pairs).step_by(TILE_PAIRS) {
            // A full tile of 64-bit values is read straight from its array, without a copy.
            let in_place = |at: usize| match self.steps[at] {
                KernelStep::Load(input) => match &inputs[input] {
                    (KernelColumn::Wide(all), false) => all[start..].first_chunk::<TILE_PAIRS>(),
                    _ => None,
                },
                _ => None,
            };
            for (at, &step) in self.steps.iter().enumerate() {
                let (earlier, later) = registers.split_at_mut(at);
                let (read, out) =
                    (|at: usize| in_place(at).unwrap_or(&earlier[at].0), &mut later[0].0);
                match step {
                    KernelStep::Load(input) => match &inputs[input] {
                        (values, false) if in_place(at).is_none() => values.load(start, out),
                        (value, true) if start == 0 => value.load(0, out),
                        _ => {}
                    },
                    KernelStep::Constant(value) if start == 0 => *out = [value; TILE_PAIRS],
                    KernelStep::Constant(_) => {}
                    KernelStep::Unary(unary, from) => unary.apply(read(from), out)?,
                    KernelStep::Binary(binary, left, right) => {
                        binary.apply(read(left), read(right), out)?
                    }
                }
            }
            let Self { left, right, is_equality, negated, .. } = *self;
            let [left, right] = [left, right].map(|at| in_place(at).unwrap_or(&registers[at].0));
            let passed = if is_equality {
                tile::compare(left, right, |left, right| left == right)
            } else {
                tile::compare(left, right, |left, right| left < right)
            };
            words.extend(passed.map(|word| (if negated { !word } else { word }).to_le()));
        }
        Some(words)
    }
}
