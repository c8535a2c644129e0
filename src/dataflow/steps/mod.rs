//! The steps of a flow.

mod aggregate;
mod arguments;
mod columns;
mod joining;
mod kinds;
pub(super) mod lowering;
mod marks;
mod reshape;
mod rows;
mod rules;
pub(super) mod source;
mod step;
mod window;
