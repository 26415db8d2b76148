//! `x263enc` and `h261enc`, which plan each frame themselves and output it synchronously.

use std::sync::Arc;
use std::time::Duration;

use ratecontrol_core::control::external::{BlockParams, FrameKind, FrameParams, FrameResult};
use ratecontrol_core::control::macroblock::FrameDecision;
use ratecontrol_core::control::refresh::KeyFrameSpacing;
use ratecontrol_core::units::Bits;

use super::{FrameEncoder, KeyFrameScheduler, LossReport, SourceFrame};
use crate::elements::base::link_follower::FrameLimits;
use crate::elements::encoder_bin::{Action, EncoderElement};
use crate::signal::{frame_params, link};

/// The properties that the element has in common with the bins, and their defaults.
const FORWARDED_PROPERTIES: [(&str, u32); 4] = [
    ("bitrate", 0),
    ("max-delay", 150),
    ("min-quantizer", 1),
    ("max-quantizer", 31),
];

pub(super) struct NativeEncoder {
    element: Arc<EncoderElement>,
    key_frames: KeyFrameScheduler,
    /// The bin's last value for each of `FORWARDED_PROPERTIES`.
    forwarded_values: [u32; 4],
    last_input_time: Duration,
}

impl NativeEncoder {
    pub fn new(element: Arc<EncoderElement>) -> Self {
        Self {
            element,
            // The element spaces its key frames itself.
            key_frames: KeyFrameScheduler::new(KeyFrameSpacing::NONE),
            forwarded_values: FORWARDED_PROPERTIES.map(|(_, default)| default),
            last_input_time: Duration::ZERO,
        }
    }
}

impl FrameEncoder for NativeEncoder {
    /// Never returns `Skip`: the element skips frames itself.
    fn encode_frame(
        &mut self,
        _frame: &SourceFrame,
        params: FrameParams,
        actions: &mut Vec<Action>,
    ) -> FrameDecision {
        let time = params.context.time;
        let is_key_frame =
            params.kind == FrameKind::Key || self.key_frames.is_request_due(&params.context);
        // Without the event, the element applies its own `rate-control` and other properties.
        if !matches!(params.blocks, BlockParams::Auto) {
            actions.push(Action::SendEvent(frame_params::create_event(params)));
        }
        if is_key_frame {
            actions.push(Action::SendEvent(self.key_frames.force_key_frame(time)));
        }
        FrameDecision::Send
    }

    fn finish_frame(
        &mut self,
        buffer: &gst::BufferRef,
        _timestamp: Option<Duration>,
    ) -> FrameResult {
        let result = FrameResult {
            time: self.last_input_time,
            bits: Bits::from_bytes(buffer.size()),
            is_key_frame: !buffer.flags().contains(gst::BufferFlags::DELTA_UNIT),
            is_new_frame: true,
            blocks: (self.element.as_native())
                .map(|encoder| encoder.take_block_stats())
                .unwrap_or_default(),
        };
        if result.is_key_frame {
            self.key_frames.on_key_frame_coded(result.time, result.bits);
        }
        result
    }

    fn report_loss(&mut self, report: LossReport) -> bool {
        let is_handled = !matches!(report, LossReport::KeyFrameRequest(_));
        if is_handled {
            self.key_frames.add_request(report);
        }
        is_handled
    }

    fn flush(&mut self) {
        self.last_input_time = Duration::ZERO;
        self.key_frames.flush();
    }

    fn key_frames(&self) -> &KeyFrameScheduler {
        &self.key_frames
    }

    fn is_externally_controlled(&self) -> bool {
        false
    }

    fn on_input_frame(&mut self, time: Duration) {
        self.last_input_time = time;
    }

    /// Sets only the values that changed, which preserves the user's settings on the element.
    fn forward_limits(&mut self, limits: &FrameLimits, actions: &mut Vec<Action>) {
        let values = [
            limits.max_rate.map_or(0, link::rate_value),
            limits.max_delay.as_millis() as u32,
            limits.quantizers.min().get().into(),
            limits.quantizers.max().get().into(),
        ];
        let previous_values = std::mem::replace(&mut self.forwarded_values, values);
        let properties = FORWARDED_PROPERTIES.into_iter().zip(values);
        for (((name, _), value), previous) in properties.zip(previous_values) {
            if value != previous {
                actions.push(Action::OverrideProperty(name, value));
            }
        }
    }
}
