//! A model of `x264enc` under `adaptiveq`: the real send buffer model and rate controller, with
//! synthetic frame sizes. The model's coefficients are empirical.

use std::time::Duration;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use ratecontrol_core::buffer_model::{LinkReport, SendBufferModel};
use ratecontrol_core::control::external::{
    BitrateController, EncoderSetting, ExternalRateController, RateResponse, RawFrame,
};
use ratecontrol_core::control::frame::FrameContext;
use ratecontrol_core::units::{BitRate, Bits, QuantizerRange};

pub const FRAME_INTERVAL: Duration = Duration::from_nanos(1_000_000_000 / 30);
/// The default `max-delay` of `adaptiveq`.
const MAX_DELAY: Duration = Duration::from_millis(150);
/// Frame sizes at the maximum quantizer.
const MIN_FRAME_BITS: Bits = Bits(1200);
const MIN_KEY_FRAME_BITS: Bits = Bits(20_000);

pub struct EncoderModel {
    /// Upper bound on the frame size, for content of low complexity.
    pub max_frame_bits: Bits,
    buffer_model: SendBufferModel,
    controller: BitrateController,
    rng: ChaCha8Rng,
    /// The frame size that the encoder's internal rate control converges to; it lags the target.
    smoothed_target_bits: Option<f64>,
    /// Natural logarithm of the frame's relative complexity, an AR(1) process.
    log_complexity: f64,
}

impl EncoderModel {
    pub fn new(seed: u64) -> Self {
        Self {
            max_frame_bits: Bits::MAX,
            buffer_model: SendBufferModel::default(),
            controller: BitrateController::new(RateResponse::Capped),
            rng: ChaCha8Rng::seed_from_u64(seed),
            smoothed_target_bits: None,
            log_complexity: 0.0,
        }
    }

    /// Returns the size of the frame at `now`, or `None` if it is skipped.
    pub fn encode_frame(
        &mut self,
        now: Duration,
        report: &LinkReport,
        is_key: bool,
    ) -> Option<Bits> {
        let context = FrameContext {
            time: now,
            interval: FRAME_INTERVAL,
            link: self
                .buffer_model
                .update_link_state(now, Some(report), None, BitRate(1)),
            max_delay: MAX_DELAY,
            quantizers: QuantizerRange::FULL,
        };
        let plan = self.controller.plan_frame(RawFrame {
            is_key_frame: is_key,
            ..RawFrame::new(context)
        })?;
        let EncoderSetting::Rate { rate, buffer } = plan.setting else {
            return None;
        };
        let target_bits = plan.target_bits.as_f64();
        let smoothed_target = self.smoothed_target_bits.get_or_insert(target_bits);
        *smoothed_target =
            (*smoothed_target + 0.2 * (target_bits - *smoothed_target)).min(1.2 * target_bits);
        self.log_complexity = 0.4 * self.log_complexity + self.rng.random_range(-0.3..0.3);
        let is_complex = is_key || self.rng.random_ratio(1, 25);
        let unclamped_bits = *smoothed_target
            * 0.88
            * self.log_complexity.exp()
            * if is_complex { 2.0 } else { 1.0 };
        let coded_bits = (Bits::from_f64(unclamped_bits).min(rate.bits_in(buffer)))
            .max(if is_key {
                MIN_KEY_FRAME_BITS
            } else {
                MIN_FRAME_BITS
            })
            .min(self.max_frame_bits);
        self.controller.update_model(&plan, coded_bits, is_key);
        self.buffer_model.on_frame_sent(now, coded_bits);
        Some(coded_bits)
    }
}
