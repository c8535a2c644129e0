//! Makes held rows ready for probing.

mod checks;
pub(super) mod effort;
pub(super) mod finder;
pub(super) mod footprint;
mod grouped;
pub(super) mod material;
pub(super) mod sampling;
mod store;
pub(super) mod table;
