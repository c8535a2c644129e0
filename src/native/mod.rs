//! What safe Rust cannot ask of the processor or the allocator. This is the crate's only `unsafe` code.
#![allow(unsafe_code)]

mod cache;
mod lanes;
mod unwritten;

pub(crate) use cache::{
    AHEAD, CACHED_BYTES, FAR_AHEAD, NEAR_BYTES, far_items, prefetch, prefetch_far,
};
pub(crate) use lanes::{
    bits_where, lanes_where, lanes_within, least_step, map_in_place, map_onto, vectorised,
};
pub(crate) use unwritten::{Piece, Unwritten};

/// Makes mimalloc return freed memory at once, and not after a second.
#[cfg(feature = "cli")]
pub(crate) fn return_memory_promptly() {
    use std::ffi::{c_int, c_long};

    use mimalloc as _;

    /// `mi_option_purge_delay`, in its versions 2 and 3.
    const PURGE_DELAY: c_int = 15;
    // SAFETY: this is its signature in mimalloc.h, and it ignores an option that it does not know.
    unsafe extern "C" {
        safe fn mi_option_set(option: c_int, value: c_long);
    }
    mi_option_set(PURGE_DELAY, 0);
}
