//! Provides the running time in every pipeline state.
//!
//! A pipeline's running time does not advance until every sink has prerolled, and a sink behind a
//! decoder needs many packets to preroll. So a fallback clock runs during preroll only. Packets
//! then neither block the preroll nor enter a downstream queue unpaced.

use std::time::{Duration, Instant};

use gst::prelude::*;

use crate::elements::base::clocked_pad::RunningClock;

/// Interval at which a paused pipeline is polled for a new preroll.
const PAUSED_POLL_INTERVAL: Duration = Duration::from_millis(50);

/// How to wait for a running time.
pub(crate) enum WaitMethod {
    Clock(RunningClock),
    Sleep(Duration),
}

#[derive(Debug, Default)]
pub(crate) struct RunningTime {
    pub playing: bool,
    /// After a flushing seek the base time is stale until the pipeline has prerolled again.
    flushed: bool,
    has_started: bool,
    /// The running time returned by the latest `read`.
    now: Duration,
    read_at: Option<Instant>,
}

impl RunningTime {
    pub fn last_reading(&self) -> Duration {
        self.now
    }

    pub fn read(&mut self, element: &gst::Element) -> Duration {
        let instant = Instant::now();
        let previous_instant = self.read_at.replace(instant).unwrap_or(instant);
        if let Some(clock) = self.clock(element) {
            self.now = clock.now();
        } else if self.is_fallback_clock_running(element) {
            self.now += instant - previous_instant;
        }
        self.now
    }

    /// Starts the fallback clock at `time`, the running time of the stream's first packet.
    pub fn start_at(&mut self, time: Duration) {
        (self.now, self.read_at, self.has_started) = (time, None, true);
    }

    /// Like [`Self::start_at`], for an encoder's first link query. Later queries must not advance
    /// the clock, or a non-live source would run unpaced while its first packet is in transit.
    pub fn start_once_at(&mut self, time: Duration) {
        if !self.has_started {
            self.start_at(time);
        }
    }

    pub fn flush(&mut self) {
        *self = Self {
            playing: self.playing,
            flushed: true,
            ..Self::default()
        };
    }

    pub fn wait_method(&mut self, element: &gst::Element, time: Duration) -> WaitMethod {
        match self.clock(element) {
            Some(clock) => WaitMethod::Clock(clock),
            None if self.is_fallback_clock_running(element) => {
                WaitMethod::Sleep(time.saturating_sub(self.now).min(PAUSED_POLL_INTERVAL))
            }
            None => WaitMethod::Sleep(PAUSED_POLL_INTERVAL),
        }
    }

    fn clock(&mut self, element: &gst::Element) -> Option<RunningClock> {
        self.flushed = self.flushed && is_prerolling(element);
        RunningClock::from_element(element).filter(|_| self.playing && !self.flushed)
    }

    /// The fallback clock also runs in a pipeline that plays without a clock.
    fn is_fallback_clock_running(&self, element: &gst::Element) -> bool {
        self.playing || is_prerolling(element)
    }
}

fn is_prerolling(element: &gst::Element) -> bool {
    std::iter::successors(element.parent(), |bin| bin.parent())
        .last()
        .and_downcast::<gst::Element>()
        .is_some_and(|pipeline| pipeline.pending_state() != gst::State::VoidPending)
}
