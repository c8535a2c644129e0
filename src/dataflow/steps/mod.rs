//! The steps of a flow.

mod aggregate;
mod arguments;
mod columns;
mod join;
mod kinds;
mod lookup;
pub(super) mod lowering;
mod marks;
mod reshape;
mod rows;
mod rules;
mod sides;
pub(super) mod source;
mod step;
mod window;
