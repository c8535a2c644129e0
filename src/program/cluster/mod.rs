//! `--cluster`, `bjoin scheduler` and `bjoin executor`.

#[cfg(not(feature = "ballista"))]
mod absent;
#[cfg(feature = "ballista")]
mod client;
#[cfg(feature = "ballista")]
mod servers;

#[cfg(not(feature = "ballista"))]
pub use absent::*;
#[cfg(feature = "ballista")]
pub use {client::*, servers::*};
