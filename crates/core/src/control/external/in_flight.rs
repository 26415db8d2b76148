//! Tracks the frames submitted to an encoder and not yet output.

use std::collections::VecDeque;
use std::time::Duration;

use super::backlog::is_link_idle;
use super::controller::FramePlan;
use crate::control::frame::FrameContext;
use crate::units::Bits;

/// Larger than any encoder's lookahead; beyond it the oldest frame is assumed dropped.
const MAX_FRAMES_IN_FLIGHT: usize = 512;

/// The parameters with which a frame was submitted.
#[derive(Clone, Copy, Debug)]
pub struct SubmittedFrame {
    pub time: Duration,
    pub plan: FramePlan,
    pub has_new_rate: bool,
    pub is_key_frame_requested: bool,
}

#[derive(Clone, Copy, Debug)]
struct Entry {
    /// The running time on the buffer, which may be missing or repeated.
    timestamp: Option<Duration>,
    frame: SubmittedFrame,
}

#[derive(Debug, Default)]
pub struct InFlightFrames {
    entries: VecDeque<Entry>,
    /// The number of frames submitted after the one that was output last.
    lag: u32,
}

impl InFlightFrames {
    pub fn lag(&self) -> u32 {
        self.lag
    }

    pub fn frame_count(&self) -> usize {
        self.entries.len()
    }

    pub fn push_frame(&mut self, timestamp: Option<Duration>, frame: SubmittedFrame) {
        if self.entries.len() == MAX_FRAMES_IN_FLIGHT {
            self.entries.pop_front();
        }
        self.entries.push_back(Entry { timestamp, frame });
    }

    /// Removes and returns the frame with `timestamp`, and discards earlier ones as dropped.
    /// Returns `None` for a continuation buffer of a frame, or a reordered frame.
    pub fn pop_frame(&mut self, timestamp: Option<Duration>) -> Option<SubmittedFrame> {
        let is_match = |entry: &Entry| match (entry.timestamp, timestamp) {
            (Some(input_time), Some(output_time)) => {
                input_time.abs_diff(output_time) < Duration::from_millis(1)
            }
            _ => true,
        };
        let position = self.entries.iter().position(is_match).or_else(|| {
            // Some encoders rewrite timestamps.
            (self.entries.front()?.timestamp < timestamp || self.entries.len() > self.lag as usize)
                .then_some(0)
        })?;
        let entry = self.entries.drain(..=position).next_back()?;
        self.lag = self.entries.len() as u32;
        Some(entry.frame)
    }

    /// Predicts the backlog and the remaining `max_delay` at the time the next frame is output.
    pub fn predict_context(&self, mut context: FrameContext) -> FrameContext {
        let encoder_delay = context.interval * self.lag;
        // Buffered frames are output only when new ones are submitted, so they must not cause a
        // skip on an idle link.
        if !is_link_idle(&context) {
            let pending_entries = self.entries.iter().rev().take(self.lag as usize);
            let pending_bits: Bits = pending_entries
                .map(|entry| entry.frame.plan.expected_bits)
                .sum();
            context.link.backlog = (context.link.backlog + pending_bits)
                .saturating_sub(context.link.rate.bits_in(encoder_delay));
        }
        context.max_delay = context
            .max_delay
            .saturating_sub(encoder_delay)
            .max(context.max_delay / 2);
        context
    }
}
