//! What one cell says.

mod clock;
mod dates;
pub mod notation;
mod numbers;
pub mod value;
