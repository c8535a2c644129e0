//! The building blocks of the indexes. They know nothing of conditions or plans.
//!
//! - `normalized_keys` and `floats` turn Arrow arrays into 64-bit words, byte strings or floats.
//! - `radix_sort` sorts words and `rank_index` searches them. Both handle skew by
//!   `radix_partitions`.
//! - `group_offsets` is a counting sort of rows by group, and `top_k_heap` keeps a search's best rows.
//! - `role` names the build and probe sides, `workers` runs build threads, and `memory` counts
//!   bytes.
//! - `native` has SIMD, prefetching and all other `unsafe` code.

mod floats;
mod group_offsets;
mod memory;
mod native;
mod normalized_keys;
mod radix_partitions;
mod radix_sort;
mod rank_index;
mod role;
mod top_k_heap;
mod workers;

pub(crate) use floats::{as_floats, integer_range, unit};
pub(crate) use group_offsets::{GroupOffsets, NO_GROUP};
pub(crate) use memory::vec_bytes;
pub(crate) use native::dot_products;
pub(crate) use native::prefetch::{
    AHEAD, CACHED_BYTES, FAR_AHEAD, NEAR_BYTES, far_items, prefetch, prefetch_all, prefetch_far,
};
pub(crate) use native::simd::{
    bits_where, lanes_where, lanes_within, least_step, map_in_place, map_onto, vectorised,
};
#[cfg(feature = "shapes")]
pub(crate) use native::simd::{lanes_overlapping, outcode};
pub(crate) use normalized_keys::{
    KeyBatch, byte_strings, clamped_words, fit_words, for_each_null, is_hashable, is_narrow,
    is_ordered, longest_view, native_values, ordered_words, signed, strings, total_order,
    valid_ends, value_type, words,
};
pub(crate) use radix_sort::{Sorted, radix_sorted};
pub(crate) use rank_index::RankIndex;
pub(crate) use rank_index::sorted_words::SortedWords;
pub(crate) use role::{PerRole, Role};
pub(crate) use top_k_heap::TopKHeap;
pub(crate) use workers::{PIECE_ROWS, Workers};

#[cfg(feature = "cli")]
pub(crate) use native::return_memory_promptly;
