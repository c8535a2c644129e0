//! Makes held rows ready for probing.

pub(super) mod footprint;
pub(super) mod layout;
pub(super) mod material;
pub(super) mod sampling;
pub(super) mod store;
pub(super) mod table;
