//! A vectorised evaluator for one comparison of integer or float arithmetic, such as
//! `abs(a.x - b.x) < 5`.
//!
//! DataFusion allocates an array for each operator. A kernel runs all operators on a *tile* of 256
//! pairs at a time, which stays in the first-level cache. Its results are DataFusion's, bit for
//! bit. Whatever could raise an error is left to DataFusion, at compile time or when such a value
//! turns up.
//!
//! `compile` makes the steps, `run` executes them, and `tile` has the inner loops.

mod compile;
pub(crate) mod run;
mod tile;
