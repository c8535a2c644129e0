//! Fork-join parallelism for building an index, with cancellation.
//!
//! [`Workers`] is a budget of threads, not a pool. [`Workers::join`] starts a scoped thread and
//! splits the budget between two tasks, and everything else is built on that, so nested calls never
//! use more threads than the budget. Each task first checks a shared flag, which stops the build
//! soon after its [`CancelOnDrop`] is dropped.

use std::ops::Range;
use std::panic::resume_unwind;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use datafusion::common::{Result, exec_err};
use parking_lot::Mutex;

use super::native::prefetch::{NEAR_BYTES, far_items};
use super::native::unwritten::{Piece, Unwritten};
use crate::tuning::{ShortCut, Threshold, inherited};

/// Below this many rows, starting a thread costs more than it saves.
const PARALLEL_ROWS: Threshold = Threshold::new(1 << 15, 24);
/// The number of rows that a thread takes at a time.
pub(crate) const PIECE_ROWS: Threshold = Threshold::new(1 << 15, 16);
/// The longest piece that is sorted without looking for cancellation.
const UNINTERRUPTED_ROWS: Threshold = Threshold::new(1 << 20, 16);

/// A budget of threads, and the flag that cancels their work.
#[derive(Clone)]
pub(crate) struct Workers {
    threads: usize,
    cancelled: Arc<AtomicBool>,
}

/// Cancels the work when dropped.
pub(crate) struct CancelOnDrop(Arc<AtomicBool>);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl Workers {
    pub fn new(threads: usize) -> Self {
        Self { threads, cancelled: Arc::default() }
    }

    pub fn cancel_on_drop(&self) -> CancelOnDrop {
        CancelOnDrop(Arc::clone(&self.cancelled))
    }

    pub fn check_cancelled(&self) -> Result<()> {
        if self.cancelled.load(Ordering::Relaxed) {
            return exec_err!("the broadcast join was cancelled");
        }
        Ok(())
    }

    /// These workers, or a single thread if `rows` are too few to be worth sharing.
    pub fn for_rows(&self, rows: usize) -> Self {
        let is_shared = rows >= PARALLEL_ROWS.get() && ShortCut::ParallelBuild.is_taken();
        self.with_threads(if is_shared { self.threads } else { 1 })
    }

    pub fn are_several(&self) -> bool {
        self.threads > 1
    }

    fn with_threads(&self, threads: usize) -> Self {
        Self { threads, cancelled: Arc::clone(&self.cancelled) }
    }

    /// Runs both tasks, each with half of the threads.
    pub fn join<A: Send, B>(
        &self,
        first: impl FnOnce(&Self) -> Result<A> + Send,
        second: impl FnOnce(&Self) -> Result<B>,
    ) -> Result<(A, B)> {
        self.check_cancelled()?;
        if self.threads < 2 {
            return Ok((first(self)?, second(self)?));
        }
        let half = self.threads / 2;
        std::thread::scope(|scope| {
            let first = std::thread::Builder::new()
                .spawn_scoped(scope, inherited(|| first(&self.with_threads(half))))?;
            let second = second(&self.with_threads(self.threads - half));
            let first = first.join().unwrap_or_else(|panic| resume_unwind(panic));
            Ok((first?, second?))
        })
    }

    /// Applies `task` to every item and keeps their order.
    pub fn map<T: Send, R: Send>(
        &self,
        items: Vec<T>,
        task: &(impl Fn(T, &Self) -> Result<R> + Sync),
    ) -> Result<Vec<R>> {
        let (takers, queue) =
            (self.threads.min(items.len()), Mutex::new(items.into_iter().enumerate()));
        let mut results = self.drain(takers, &|| queue.lock().next(), task)?;
        results.sort_by_key(|(nth, _)| *nth);
        Ok(results.into_iter().map(|(_, result)| result).collect())
    }

    /// Runs `task` on `takers` threads. Each takes the next item when it is free, because a thread
    /// may start late or run slowly.
    fn drain<T, R: Send>(
        &self,
        takers: usize,
        next: &(dyn Fn() -> Option<(usize, T)> + Sync),
        task: &(impl Fn(T, &Self) -> Result<R> + Sync),
    ) -> Result<Vec<(usize, R)>> {
        if takers < 2 {
            let run =
                |(nth, item)| self.check_cancelled().and_then(|()| Ok((nth, task(item, self)?)));
            return std::iter::from_fn(next).map(run).collect();
        }
        let (mut results, others) = self.join(
            |workers| workers.drain(takers / 2, next, task),
            |workers| workers.drain(takers - takers / 2, next, task),
        )?;
        results.extend(others);
        Ok(results)
    }

    /// Builds one vector from parts that are written in parallel. Each part comes with the number
    /// of items that `write` must produce for it.
    pub fn joined<P: Send, T: Copy + Send>(
        &self,
        parts: Vec<(P, usize)>,
        write: impl Fn(P, &mut Piece<T>) -> Result<()> + Sync,
    ) -> Result<Vec<T>> {
        let len = parts.iter().map(|(_, len)| len).sum();
        let mut all = Unwritten::new(len);
        let mut rest = all.whole();
        let pieces = parts.into_iter().map(|(part, len)| (part, rest.split_front(len))).collect();
        drop(rest);
        self.for_rows(len).map(pieces, &|(part, mut piece), _| write(part, &mut piece))?;
        all.finish()
    }

    /// Builds a vector of `len` items in parallel. `items` gives the items for a range of indices.
    pub fn collect<T: Copy + Send, Items: Iterator<Item = T>>(
        &self,
        len: usize,
        items: impl Fn(Range<usize>) -> Items + Sync,
    ) -> Result<Vec<T>> {
        let part = |start: usize| {
            (start..len.min(start + PIECE_ROWS.get()), PIECE_ROWS.get().min(len - start))
        };
        self.joined((0..len).step_by(PIECE_ROWS.get()).map(part).collect(), |places, piece| {
            piece.extend(items(places));
            Ok(())
        })
    }

    /// As [`Self::joined`], where `write` produces one item for each item of its input.
    fn joined_from<P: Sync, T: Copy + Send>(
        &self,
        parts: &[&[P]],
        write: impl Fn(&[P], &mut Piece<T>) + Sync,
    ) -> Result<Vec<T>> {
        let parts = parts.iter().flat_map(|part| part.chunks(PIECE_ROWS.get()));
        self.joined(parts.map(|part| (part, part.len())).collect(), |part, piece| {
            write(part, piece);
            Ok(())
        })
    }

    pub fn concat<T: Copy + Send + Sync>(&self, parts: Vec<&[T]>) -> Result<Vec<T>> {
        self.joined_from(&parts, |part, piece| piece.extend(part.iter().copied()))
    }

    /// The items at all of `places`, in order.
    pub fn gather<T: Copy + Send + Sync>(&self, items: &[T], places: &[&[u32]]) -> Result<Vec<T>> {
        self.joined_from(places, |places, piece| match size_of_val(items) > NEAR_BYTES.get() {
            true => piece.extend(far_items(items, places)),
            false => piece.extend(places.iter().map(move |&at| items[at as usize])),
        })
    }

    /// An unstable comparison sort. It splits at the median, to share the work and to check for
    /// cancellation.
    pub fn sort<T: Ord + Send>(&self, items: &mut [T]) -> Result<()> {
        let workers = self.for_rows(items.len());
        if workers.threads < 2 && items.len() <= UNINTERRUPTED_ROWS.get() {
            items.sort_unstable();
            return Ok(());
        }
        if items.is_sorted() {
            return Ok(());
        }
        let middle = items.len() / 2;
        items.select_nth_unstable(middle);
        let (lower, upper) = items.split_at_mut(middle);
        workers.join(|workers| workers.sort(lower), |workers| workers.sort(upper))?;
        Ok(())
    }
}
