//! Asks for memory before it is needed.

#[cfg(target_arch = "x86_64")]
use std::arch::x86_64::{_MM_HINT_T0, _MM_HINT_T1, _mm_prefetch};

use crate::tuning::Threshold;

/// A loop asks for memory this many items before it needs it.
pub(crate) const AHEAD: usize = 32;
/// A table larger than this is fetched ahead.
pub(crate) const CACHED_BYTES: Threshold = Threshold::new(1 << 19, 64);
/// One larger than this mostly misses the last cache too, and is fetched further ahead.
pub(crate) const NEAR_BYTES: Threshold = Threshold::new(1 << 23, 64);
pub(crate) const FAR_AHEAD: usize = 96;

/// Starts to bring an item into the cache. It need not exist.
#[inline(always)]
pub(crate) fn prefetch<T>(items: &[T], at: usize) {
    fetch::<false, T>(items, at);
}

/// The same from [`FAR_AHEAD`], into the second-level cache, which can wait for more lines at once.
#[inline(always)]
pub(crate) fn prefetch_far<T>(items: &[T], at: usize) {
    fetch::<true, T>(items, at);
}

#[inline(always)]
fn fetch<const IS_FAR: bool, T>(items: &[T], at: usize) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the instruction is a hint that faults on no address, and every x86-64 processor has it.
    unsafe {
        let address = items.as_ptr().wrapping_add(at).cast();
        if IS_FAR {
            _mm_prefetch::<_MM_HINT_T1>(address)
        } else {
            _mm_prefetch::<_MM_HINT_T0>(address)
        }
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = (items, at);
}

/// The items at these places, for a table of over [`NEAR_BYTES`].
#[inline(always)]
pub(crate) fn far_items<'a, T: Copy>(
    items: &'a [T],
    places: &'a [u32],
) -> impl Iterator<Item = T> + 'a {
    (0..places.len()).map(move |nth| {
        prefetch_far(items, places.get(nth + FAR_AHEAD).map_or(0, |&later| later as usize));
        items[places[nth] as usize]
    })
}
