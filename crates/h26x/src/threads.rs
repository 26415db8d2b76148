//! Parallel processing of parts of a picture, on threads that the caller owns.

use std::sync::{Mutex, PoisonError};

pub trait Threads: Send + Sync {
    /// Calls `work` on one thread or more, and returns when all have finished.
    fn run_on_each(&self, work: &(dyn Fn() + Sync));
}

pub(super) fn run_jobs<J>(
    threads: Option<&dyn Threads>,
    jobs: impl Iterator<Item = J> + Send,
    work: impl Fn(J) + Sync,
) {
    let Some(threads) = threads else {
        return jobs.for_each(work);
    };
    let jobs = Mutex::new(jobs);
    let next = || jobs.lock().unwrap_or_else(PoisonError::into_inner).next();
    threads.run_on_each(&|| std::iter::from_fn(next).for_each(&work));
}
