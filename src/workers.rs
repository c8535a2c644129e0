//! Spreads the building of an index over threads, and stops it on request.

use std::panic::resume_unwind;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use datafusion::common::{Result, exec_err};

/// Below this many rows, starting a thread costs more than it saves.
const PARALLEL_ROWS: usize = 1 << 15;
/// The longest piece that is sorted or filled without looking for cancellation.
const UNINTERRUPTED_ROWS: usize = 1 << 20;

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

    /// These workers, or one of them if `rows` are too few to share.
    pub fn for_rows(&self, rows: usize) -> Self {
        self.with_threads(if rows < PARALLEL_ROWS { 1 } else { self.threads })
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
                .spawn_scoped(scope, || first(&self.with_threads(half)))?;
            let second = second(&self.with_threads(self.threads - half));
            let first = first.join().unwrap_or_else(|panic| resume_unwind(panic));
            Ok((first?, second?))
        })
    }

    /// Applies `task` to every item and keeps their order.
    pub fn map<T: Send, R: Send>(
        &self,
        mut items: Vec<T>,
        task: &(impl Fn(T, &Self) -> Result<R> + Sync),
    ) -> Result<Vec<R>> {
        if self.threads < 2 || items.len() < 2 {
            let run = |item| self.check_cancelled().and_then(|()| task(item, self));
            return items.into_iter().map(run).collect();
        }
        let later = items.split_off(items.len() / 2);
        let (mut results, later) =
            self.join(|workers| workers.map(items, task), |workers| workers.map(later, task))?;
        results.extend(later);
        Ok(results)
    }

    /// Sets each item to the value for its place, which counts from `first`.
    pub fn fill<T: Send>(
        &self,
        items: &mut [T],
        first: usize,
        value: &(impl Fn(usize) -> T + Sync),
    ) -> Result<()> {
        let workers = self.for_rows(items.len());
        if workers.threads < 2 && items.len() <= UNINTERRUPTED_ROWS {
            items.iter_mut().enumerate().for_each(|(at, item)| *item = value(first + at));
            return Ok(());
        }
        let middle = items.len() / 2;
        let (lower, upper) = items.split_at_mut(middle);
        workers.join(
            |workers| workers.fill(lower, first, value),
            |workers| workers.fill(upper, first + middle, value),
        )?;
        Ok(())
    }

    pub fn sort<T: Ord + Send>(&self, items: &mut [T]) -> Result<()> {
        let workers = self.for_rows(items.len());
        if workers.threads < 2 && items.len() <= UNINTERRUPTED_ROWS {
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
