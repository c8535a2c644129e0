//! Software prefetching, for loops that read a large table at scattered places.
//!
//! Such a loop asks for the item that it will need some iterations later, so that its cache misses
//! overlap: two million intervals over 16 million take 45 ms for 155. Prefetching does nothing on
//! processors other than x86-64.
//!
//! It hides cache misses, but not address translation. So a random read still costs several times
//! as much in a table of tens of megabytes, and a large index should make few for each row.

#[cfg(target_arch = "x86_64")]
use std::arch::x86_64::{_MM_HINT_T0, _MM_HINT_T1, _mm_prefetch};

use crate::tuning::{Branch, Threshold};

/// A loop asks for memory this many items before it needs it.
pub(crate) const AHEAD: usize = 32;
/// A table of more bytes than this is worth prefetching.
pub(crate) const CACHED_BYTES: Threshold = Threshold::new(1 << 19, 64);
/// A table that mostly misses the last-level cache too is prefetched this many items ahead.
pub(crate) const FAR_AHEAD: usize = 96;
/// Reads at scattered places of a larger table mostly miss the processor's own caches.
pub(crate) const NEAR_BYTES: Threshold = Threshold::new(4 << 20, 256);

/// Starts to bring an item into the cache. `at` may be out of bounds.
#[inline(always)]
pub(crate) fn prefetch<T>(items: &[T], at: usize) {
    fetch::<false, T>(items.as_ptr(), at);
}

/// Starts to bring a short slice into the cache.
#[inline(always)]
pub(crate) fn prefetch_all<T>(items: &[T]) {
    const LINE: usize = 64;
    (0..size_of_val(items).div_ceil(LINE))
        .for_each(|line| fetch::<false, _>(items.as_ptr().cast::<[u8; LINE]>(), line));
}

/// As [`prefetch`], for an item that is [`FAR_AHEAD`] iterations away. It fetches into the
/// second-level cache, which can wait for more lines at once.
#[inline(always)]
pub(crate) fn prefetch_far<T>(items: &[T], at: usize) {
    fetch::<true, T>(items.as_ptr(), at);
}

/// The items at these places, for a table of over [`NEAR_BYTES`].
#[inline(always)]
pub(crate) fn far_items<'a, T: Copy>(items: &'a [T], places: &'a [u32]) -> impl Iterator<Item = T> {
    Branch::FarGather.count();
    places.iter().enumerate().map(move |(nth, &place)| {
        prefetch_far(items, places.get(nth + FAR_AHEAD).map_or(0, |&later| later as usize));
        items[place as usize]
    })
}

#[inline(always)]
fn fetch<const IS_FAR: bool, T>(items: *const T, at: usize) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the instruction is a hint that never faults, and every x86-64 processor has it.
    unsafe {
        let address = items.wrapping_add(at).cast();
        if IS_FAR {
            _mm_prefetch::<_MM_HINT_T1>(address)
        } else {
            _mm_prefetch::<_MM_HINT_T0>(address)
        }
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = (items, at);
}
