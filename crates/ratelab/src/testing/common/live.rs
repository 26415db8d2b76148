//! A real-time pipeline. Tests wait on conditions, never for a fixed duration.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use gst::prelude::*;

const WAIT_TIMEOUT: Duration = Duration::from_secs(90);

/// A pipeline that stays in the `Playing` state until it is dropped.
pub struct LivePipeline {
    pub pipeline: gst::Pipeline,
}

/// The bytes and buffers that have passed a pad.
#[derive(Clone, Default)]
pub struct PadCounter(Arc<[AtomicUsize; 2]>);

impl PadCounter {
    pub fn bytes(&self) -> usize {
        self.0[0].load(Ordering::Relaxed)
    }

    pub fn buffers(&self) -> usize {
        self.0[1].load(Ordering::Relaxed)
    }
}

impl LivePipeline {
    pub fn new(description: &str) -> Self {
        let pipeline = super::launch(description);
        // A failed start also posts its error on the bus.
        let _ = pipeline.set_state(gst::State::Playing);
        Self { pipeline }
    }

    pub fn element(&self, name: &str) -> gst::Element {
        self.pipeline.by_name(name).unwrap()
    }

    pub fn stats(&self, element: &str) -> gst::Structure {
        self.element(element).property("stats")
    }

    /// Counts subsequent buffers on the first sink pad of `element`.
    pub fn attach_counter(&self, element: &str) -> PadCounter {
        let counter = PadCounter::default();
        let counts = counter.0.clone();
        self.element(element).sink_pads()[0].add_probe(
            gst::PadProbeType::BUFFER,
            move |_, info| {
                counts[0].fetch_add(info.buffer().unwrap().size(), Ordering::Relaxed);
                counts[1].fetch_add(1, Ordering::Relaxed);
                gst::PadProbeReturn::Ok
            },
        );
        counter
    }

    /// Polls `condition` until it is true. Panics on a bus error or after `WAIT_TIMEOUT`.
    #[track_caller]
    pub fn wait_until(&self, mut condition: impl FnMut() -> bool) {
        let (bus, start) = (self.pipeline.bus().unwrap(), Instant::now());
        while !condition() {
            let poll_interval = gst::ClockTime::from_mseconds(10);
            let error = bus.timed_pop_filtered(poll_interval, &[gst::MessageType::Error]);
            assert!(error.is_none(), "{error:?}");
            assert!(
                start.elapsed() < WAIT_TIMEOUT,
                "condition still false after {WAIT_TIMEOUT:?}"
            );
        }
    }

    #[track_caller]
    pub fn wait_for_buffers(&self, element: &str, buffer_count: usize) {
        let counter = self.attach_counter(element);
        self.wait_until(|| counter.buffers() >= buffer_count);
    }

    #[track_caller]
    pub fn wait_for_feedback(&self, element: &str, kind: &str) {
        self.wait_until(|| self.stats(element).get("feedback") == Ok(kind));
    }
}

impl Drop for LivePipeline {
    fn drop(&mut self) {
        let result = self.pipeline.set_state(gst::State::Null);
        assert!(result.is_ok() || std::thread::panicking());
    }
}
