//! The codec instance for the negotiated format.

use std::num::NonZeroUsize;
use std::time::Duration;

use super::receivers::{FrameRateLimiter, ReceiverLimits};
use super::settings::Settings;
use crate::elements::base::frame_times::FrameTime;
use crate::signal::{layout, regions};
use ratecontrol_core::buffer_model::LinkState;
use ratecontrol_core::control::external::FrameParams;
use ratecontrol_core::control::frame::FrameContext;
use ratecontrol_core::control::macroblock::mixing::AllocationHints;
use ratecontrol_core::units::{BitRate, Bits, QuantizerRange};
use ratecontrol_h26x::controlled::{CodedPicture, Control, ControlledEncoder};
use ratecontrol_h26x::{Picture, encoder};

/// Minimum size of a picture that can show any change, as a multiple of an empty one. Empirical.
const MIN_USEFUL_SIZE_FACTOR: u64 = 2;

pub(super) struct CodecState {
    pub info: gst_video::VideoInfo,
    pub encoder: ControlledEncoder,
    pub codec_settings: encoder::Settings,
    pub receiver_limits: ReceiverLimits,
    pub frame_rate_limiter: FrameRateLimiter,
    /// The last valid quantizer limits.
    pub quantizers: QuantizerRange,
}

/// The source of a frame's bit budget.
pub(super) enum BudgetSource {
    Link(FrameContext),
    FixedQuantizer,
    ParentBin(FrameParams),
}

impl CodecState {
    /// The transmission time of the smallest useful picture, if it exceeds `max_delay`.
    pub fn compute_min_delay(&self, link: &LinkState, max_delay: Duration) -> Option<Duration> {
        let min_bits = Bits(MIN_USEFUL_SIZE_FACTOR * self.encoder.encoder().min_bits(false).0);
        Some(link.rate.time_for(min_bits + link.frame_overhead)).filter(|&delay| delay > max_delay)
    }

    /// Reads the mosaic layout and the regions of interest from the metas of `buffer`.
    fn read_allocation_hints(
        &self,
        buffer: &gst::BufferRef,
        settings: &Settings,
    ) -> AllocationHints {
        let grid = self.encoder.encoder().format().grid();
        AllocationHints {
            layout: layout::read(buffer).filter(|layout| layout.motion.grid == grid),
            regions: match settings.region_weight > 1.0 {
                true => regions::read(buffer, settings.region_weight),
                false => Vec::new(),
            },
        }
    }

    pub fn encode(
        &mut self,
        (source, buffer): (Picture, &gst::BufferRef),
        time: &FrameTime,
        budget_source: &BudgetSource,
        settings: &Settings,
    ) -> Option<CodedPicture> {
        self.codec_settings.preset = settings.preset();
        self.codec_settings.packet_size = NonZeroUsize::new(settings.packet_size as usize);
        self.encoder.cut_delay = settings.cut_delay();
        let (link, max_delay, control) = match budget_source {
            BudgetSource::Link(frame) => (
                frame.link,
                frame.max_delay,
                Control::Internal(settings.method()),
            ),
            BudgetSource::FixedQuantizer => (
                LinkState::idle(BitRate(u64::MAX)),
                settings.max_delay(),
                Control::Internal(settings.method()),
            ),
            BudgetSource::ParentBin(params) => {
                let target_bits = params.size_limits().target.as_f64();
                let rate = BitRate((target_bits / time.interval.as_secs_f64()) as u64);
                (
                    LinkState::idle(rate),
                    settings.max_delay(),
                    Control::External(params),
                )
            }
        };
        let max_delay = self
            .compute_min_delay(&link, max_delay)
            .unwrap_or(max_delay);
        let frame = FrameContext {
            time: time.time,
            interval: time.interval,
            link,
            max_delay,
            quantizers: self.quantizers,
        };
        let coded = self.encoder.encode(
            (source, self.read_allocation_hints(buffer, settings)),
            &frame,
            control,
            settings.schedule(),
            &self.codec_settings,
        )?;
        self.frame_rate_limiter
            .on_frame_sent(time.time, self.receiver_limits.min_interval());
        Some(coded)
    }
}
