//! Interval arithmetic: bounds the value of a SQL expression, given bounds on its inputs.
//!
//! Indexes use it to skip build rows that cannot match, and the planner to solve a predicate for
//! one of its parts. A result may be too wide, but must contain every value that DataFusion could
//! compute, with its rounding, overflow, NaN and NULL.
//!
//! - `arithmetic` has the sets of values and their basic operations, and `function` the
//!   mathematical functions.
//! - `program` represents an expression as a list of steps, and interprets it.
//! - `inputs` converts Arrow columns to intervals.
//! - `preimage` finds the input values for which a predicate may be true.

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
