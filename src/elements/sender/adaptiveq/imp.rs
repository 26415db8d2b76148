//! The GObject subclass and its properties.

use std::sync::Mutex;

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;

use super::policy::LinkPolicy;
use super::settings::{Adapt, DEFAULT, Mode, Settings};
use crate::elements::encoder_bin::{
    Driver, EncoderBin, EncoderBinImpl, EncoderSlot, RepeatLastFrame, Scaler, encoder_bin_element,
};

#[derive(glib::Properties)]
#[properties(wrapper_type = super::AdaptiveQ)]
pub(crate) struct AdaptiveQ {
    #[property(name = "mode", nick = "Mode",
        blurb = "Rate control algorithm",
        get, set, type = Mode, member = mode, mutable_ready, builder(DEFAULT.mode))]
    #[property(name = "bitrate", nick = "Bit rate",
        blurb = "Maximum bitrate in bit/s (0 = follow the link downstream)",
        get, set, type = u32, member = bitrate, mutable_playing)]
    #[property(name = "max-delay", nick = "Maximum delay",
        blurb = "Maximum time from a frame's arrival until its last bit has left, in milliseconds",
        get, set, type = u32, member = max_delay, minimum = 1, maximum = 60_000, default = DEFAULT.max_delay, mutable_playing)]
    #[property(name = "adapt", nick = "Adapt",
        blurb = "Which of picture size and frame rate adapt to the link rate and the CPU load",
        get, set, type = Adapt, member = adapt, mutable_ready, builder(DEFAULT.adapt))]
    #[property(name = "min-height", nick = "Minimum height",
        blurb = "Minimum height that adapt may scale to, in pixels",
        get, set, type = u32, member = min_height, minimum = 16, maximum = 65_535, default = DEFAULT.min_height, mutable_playing)]
    #[property(name = "min-frame-rate", nick = "Minimum frame rate",
        blurb = "Minimum frames per second that adapt may select; frames that would be late are still skipped",
        get, set, type = u32, member = min_frame_rate, minimum = 1, maximum = 1000, default = DEFAULT.min_frame_rate, mutable_playing)]
    #[property(name = "target-frame-time", nick = "Target frame time",
        blurb = "With mode=openh323, the target time between frames, in milliseconds (0 = constant quantiser)",
        get, set, type = u32, member = target_frame_time, maximum = 1_000_000, default = DEFAULT.target_frame_time, mutable_playing)]
    #[property(name = "min-quantizer", nick = "Minimum quantiser",
        blurb = "Minimum quantiser, on H.263's scale of 1 to 31",
        get, set, type = u32, member = min_quantizer, minimum = 1, maximum = 31, default = DEFAULT.min_quantizer, mutable_playing)]
    #[property(name = "max-quantizer", nick = "Maximum quantiser",
        blurb = "Maximum quantiser, on H.263's scale of 1 to 31 (0 = 24 with mode=openh323, else 31)",
        get, set, type = u32, member = max_quantizer, maximum = 31, mutable_playing)]
    #[property(name = "background-fill", nick = "Background fill",
        blurb = "With mode=openh323 and x263enc or h261enc, static macroblocks to refine in each frame",
        get, set, type = u32, member = background_fill, maximum = 99, default = DEFAULT.background_fill, mutable_playing)]
    #[property(name = "rate-property", nick = "Rate property",
        blurb = "For an encoder without a profile, the property (or property.field) that sets its rate while it plays",
        get, set, type = Option<String>, member = rate_property, mutable_ready)]
    #[property(name = "rate-unit", nick = "Rate unit",
        blurb = "One unit of rate-property, in bit/s (1000 for kbit/s)",
        get, set, type = u32, member = rate_unit, minimum = 1, default = DEFAULT.rate_unit, mutable_ready)]
    #[property(name = "repeat-last-frame", nick = "Repeat last frame",
        blurb = "When to encode the last frame again while a live source sends nothing",
        get, set, type = RepeatLastFrame, member = repeat_last_frame, mutable_playing, builder(DEFAULT.repeat_last_frame))]
    settings: Mutex<Settings>,
    bin: EncoderBin<LinkPolicy>,
}

impl EncoderBinImpl for AdaptiveQ {
    type Policy = LinkPolicy;

    fn bin(&self) -> &EncoderBin<LinkPolicy> {
        &self.bin
    }

    fn settings(&self) -> Settings {
        self.settings.lock().unwrap().clone()
    }

    fn create_policy(
        &self,
        child: &gst::Element,
    ) -> Result<(LinkPolicy, Driver), gst::ErrorMessage> {
        let (settings, bin) = (self.settings(), self.obj());
        let (policy, mut driver) = LinkPolicy::start(child, &settings)?;
        if settings.adapt.includes_size() {
            let scaler = Scaler::new(bin.upcast_ref(), child, driver.encoder.element())?;
            (self
                .bin
                .slot
                .prepend_element(bin.upcast_ref(), scaler.element()))
            .map_err(|error| {
                gst::error_msg!(
                    gst::CoreError::Pad,
                    ("Cannot link videoscale before the encoder: {error}")
                )
            })?;
            driver.scaler = Some(scaler.into());
        }
        Ok((policy, driver))
    }
}

#[glib::object_subclass]
impl ObjectSubclass for AdaptiveQ {
    const NAME: &'static str = "GstAdaptiveQ";
    type Type = super::AdaptiveQ;
    type ParentType = gst::Bin;

    fn new() -> Self {
        Self {
            settings: Mutex::new(DEFAULT),
            bin: EncoderBin::new(
                Self::pad_templates(),
                "adaptiveq",
                "Adaptive encoder control",
            ),
        }
    }
}

encoder_bin_element!(
    AdaptiveQ,
    (
        "Adaptive encoder",
        "Codec/Encoder/Video",
        "Controls any video encoder so that each frame fits the link in time"
    ),
    properties: [&EncoderSlot::properties(), AdaptiveQ::derived_properties()],
    stats: "Frames coded and skipped, their size and rate, and the last encoder setting"
);
