//! Interval arithmetic.

mod arithmetic;
mod function;
mod inputs;
mod preimage;
mod program;

pub(crate) use arithmetic::{
    HUGE, Intervals, LANES, Lanes, Mask, ROUNDING, ValueClasses, each_lane, greater, has, lesser,
};
pub(crate) use function::{Function, TINY};
pub(crate) use inputs::{InputColumn, Interval, MAX_COORDINATE, ProgramInput};
pub(crate) use preimage::PreimageSolver;
pub(crate) use program::{Line, Operand, Preimage, Program, Step};
