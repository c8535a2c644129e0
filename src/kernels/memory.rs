//! Measures allocations, for the sizes that indexes report.

pub(crate) fn vec_bytes<T>(items: &Vec<T>) -> usize {
    items.capacity() * size_of::<T>()
}
