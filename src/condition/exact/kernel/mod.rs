//! Comparisons of integer and float arithmetic, run a tile at a time in vector registers.
//!
//! The results are DataFusion's, bit for bit. Whatever could raise an error is
//! left to DataFusion, at compile time or when such a value turns up.

mod compile;
pub(crate) mod run;
mod tile;
