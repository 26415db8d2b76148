//! Sources that follow the estimate exactly, so that a test measures the estimator and not the encoder.

use std::time::Duration;

use ratecontrol_core::units::BitRate;
use ratecontrol_netsim::simulation::transport::{EncodedFrame, FrameTransport, TransportEvent};
use ratecontrol_netsim::simulation::{Source, TIME_STEP};

const MAX_DELAY: Duration = Duration::from_millis(150);
const FRAME_INTERVAL: Duration = Duration::from_millis(33);
/// Size of consecutive predicted frames relative to their target.
const SIZE_FACTORS: [f64; 7] = [1.0, 0.8, 1.25, 0.9, 1.1, 0.7, 1.25];

/// Returns the target bitrate, and the part of `MAX_DELAY` that the backlog leaves.
fn query_budget(now: Duration, transport: &mut impl FrameTransport) -> (BitRate, Duration) {
    let report = transport.query_link(now, 0);
    let rate = report.rate.unwrap();
    (
        rate,
        MAX_DELAY.saturating_sub(rate.time_for(report.backlog)),
    )
}

/// Sends at the target bitrate in every step, and pauses while the backlog exceeds `MAX_DELAY`.
#[derive(Default)]
pub struct FluidSource {
    frame_count: usize,
}

impl<T: FrameTransport> Source<T> for FluidSource {
    fn capture(&mut self, now: Duration, _: Duration, stream: usize, transport: &mut T) {
        let (rate, available_time) = query_budget(now, transport);
        if !available_time.is_zero() {
            let frame = EncodedFrame {
                index: self.frame_count,
                capture_time: now,
                bits: rate.bits_in(TIME_STEP),
                is_key: false,
            };
            self.frame_count += 1;
            transport.send_frame(now, stream, frame);
        }
    }

    fn handle_event(&mut self, _: Duration, _: TransportEvent) {}
}

/// Video whose frame sizes cycle through `SIZE_FACTORS`. A frame is skipped if the backlog leaves
/// less than one frame interval of `MAX_DELAY`, or less than four for a key frame.
#[derive(Default)]
pub struct PeriodicVideoSource {
    next_capture_time: Duration,
    frame_count: usize,
    key_frame_requested: bool,
}

impl<T: FrameTransport> Source<T> for PeriodicVideoSource {
    fn capture(&mut self, now: Duration, _: Duration, stream: usize, transport: &mut T) {
        if now < self.next_capture_time {
            return;
        }
        self.next_capture_time += FRAME_INTERVAL;
        let (rate, available_time) = query_budget(now, transport);
        if available_time < FRAME_INTERVAL * if self.key_frame_requested { 4 } else { 1 } {
            return;
        }
        let is_key = std::mem::take(&mut self.key_frame_requested);
        let bits = rate.bits_in(match is_key {
            true => available_time,
            // Corrects a tenth of the backlog's distance from 15% of `MAX_DELAY` per frame.
            false => (FRAME_INTERVAL + available_time / 10)
                .saturating_sub(MAX_DELAY * 85 / 1000)
                .mul_f64(SIZE_FACTORS[self.frame_count % SIZE_FACTORS.len()]),
        });
        let frame = EncodedFrame {
            index: self.frame_count,
            capture_time: now,
            bits,
            is_key,
        };
        self.frame_count += 1;
        transport.send_frame(now, stream, frame);
    }

    fn handle_event(&mut self, _: Duration, event: TransportEvent) {
        self.key_frame_requested |= matches!(event, TransportEvent::KeyFrameRequested);
    }
}
