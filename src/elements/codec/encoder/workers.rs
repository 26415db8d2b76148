//! The threads that code the bands of a large picture.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use ratecontrol_h26x::Threads;

/// A worker with a longer wake-up latency is assumed to be waiting for a busy CPU. Empirical.
const MAX_WAKE_UP_LATENCY: Duration = Duration::from_micros(500);
/// Jobs that the streaming thread then runs alone, which is faster: about ten pictures.
const SERIAL_JOB_COUNT: u32 = 30;

/// Worker threads that run each job together with the streaming thread.
struct WorkerPool {
    pool: rayon::ThreadPool,
    remaining_serial_jobs: AtomicU32,
}

impl Threads for WorkerPool {
    fn run_on_each(&self, work: &(dyn Fn() + Sync)) {
        if (self
            .remaining_serial_jobs
            .fetch_update(Relaxed, Relaxed, |jobs| jobs.checked_sub(1)))
        .is_ok()
        {
            return work();
        }
        let start = Instant::now();
        let caller_duration = self.pool.in_place_scope(|scope| {
            scope.spawn_broadcast(|_, _| work());
            work();
            start.elapsed()
        });
        if start.elapsed() > caller_duration + caller_duration.max(MAX_WAKE_UP_LATENCY) {
            self.remaining_serial_jobs.store(SERIAL_JOB_COUNT, Relaxed);
        }
    }
}

/// Starts a pool for `thread_count` threads including the caller (0 = one per CPU), at most
/// `band_count`. Returns `None` for a single thread.
pub(super) fn start_pool(
    thread_count: u32,
    band_count: usize,
) -> Result<Option<Arc<dyn Threads>>, rayon::ThreadPoolBuildError> {
    let thread_count = NonZeroUsize::new(thread_count as usize)
        .or_else(|| std::thread::available_parallelism().ok());
    let worker_count = thread_count.map_or(1, NonZeroUsize::get).min(band_count) - 1;
    if worker_count == 0 {
        return Ok(None);
    }
    let pool = rayon::ThreadPoolBuilder::new()
        .num_threads(worker_count)
        .thread_name(|index| format!("x263enc-{index}"))
        .build()?;
    Ok(Some(Arc::new(WorkerPool {
        pool,
        remaining_serial_jobs: AtomicU32::new(0),
    })))
}
