//! The per-frame inputs from the application.

use std::time::Duration;

use super::error::Error;
use ratecontrol_core::buffer_model::LinkState;
use ratecontrol_core::control::frame::FrameContext;
use ratecontrol_core::units::{BitRate, Bits, QuantizerRange};

/// The link's state when a frame arrives. Rate and backlog both exclude packet headers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link(LinkState);

impl Link {
    /// `backlog` is the data that must be transmitted before the frame's first bit.
    pub fn new(rate: BitRate, backlog: Bits) -> Self {
        const MAX_VALUE: u64 = 1 << 40;
        Self(LinkState {
            backlog: backlog.min(Bits(MAX_VALUE)),
            ..LinkState::idle(rate.clamp(BitRate(1), BitRate(MAX_VALUE)))
        })
    }
}

/// The frame interval and the delay bound of a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    interval: Duration,
    max_delay: Duration,
}

impl Timing {
    /// `interval` is the nominal time between frames. `max_delay` is measured from a frame's time
    /// until its last bit is transmitted; the first picture is exempt. Both must be from 1 ms to 60
    /// s.
    pub fn new(interval: Duration, max_delay: Duration) -> Result<Self, Error> {
        let limits = Duration::from_millis(1)..=Duration::from_secs(60);
        match [interval, max_delay]
            .into_iter()
            .find(|time| !limits.contains(time))
        {
            Some(time) => Err(Error::Timing(time)),
            None => Ok(Self {
                interval,
                max_delay,
            }),
        }
    }
}

/// Checks that frame times increase, and builds each frame's [`FrameContext`].
#[derive(Debug)]
pub(super) struct FrameSequencer {
    timing: Timing,
    last_frame_time: Option<Duration>,
}

impl FrameSequencer {
    pub fn new(timing: Timing) -> Self {
        Self {
            timing,
            last_frame_time: None,
        }
    }

    pub fn next_context(&mut self, time: Duration, link: Link) -> Result<FrameContext, Error> {
        if self.last_frame_time >= Some(time) {
            return Err(Error::Order(time));
        }
        self.last_frame_time = Some(time);
        Ok(FrameContext {
            time,
            interval: self.timing.interval,
            link: link.0,
            max_delay: self.timing.max_delay,
            quantizers: QuantizerRange::FULL,
        })
    }
}
