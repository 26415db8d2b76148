//! The GObject subclass and its properties.

use std::sync::Mutex;

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;

use super::policy::AsrcPolicy;
use super::settings::{DEFAULT, Mode, Settings};
use crate::elements::encoder_bin::{
    Driver, EncoderBin, EncoderBinImpl, EncoderSlot, encoder_bin_element,
};
use ratecontrol_core::control::frame::asrc::AckHistory;

#[derive(glib::Properties)]
#[properties(wrapper_type = super::AsrcEncBin)]
pub(crate) struct AsrcEncBin {
    #[property(name = "mode", nick = "Mode", blurb = "How each frame's target is chosen",
        get, set, type = Mode, member = mode, mutable_playing, builder(DEFAULT.mode))]
    #[property(name = "bitrate", nick = "Bit rate",
        blurb = "Maximum bitrate in bit/s, or with mode=cbr the rate itself (0 = follow the link downstream)",
        get, set, type = u32, member = bitrate, mutable_playing)]
    #[property(name = "max-delay", nick = "Maximum delay",
        blurb = "Maximum time from a frame's arrival here until all of it is received, in milliseconds",
        get, set, type = u32, member = max_delay, minimum = 1, default = DEFAULT.max_delay, mutable_playing)]
    #[property(name = "channel-delay", nick = "Channel delay",
        blurb = "The link's one-way delay, which is part of max-delay, in milliseconds",
        get, set, type = f64, member = channel_delay, minimum = 0.0, maximum = 60_000.0, mutable_playing)]
    #[property(name = "window", nick = "Window",
        blurb = "Packets over which the effective data rate is measured (0 = as many as max-delay allows to be sent)",
        get, set, type = u32, member = window, maximum = AckHistory::MAX_REPORTS, mutable_playing)]
    #[property(name = "kappa", nick = "Kappa",
        blurb = "Frames over which the occupancy is brought to its target (0 = as many as fit into max-delay)",
        get, set, type = u32, member = kappa, mutable_playing)]
    #[property(name = "min-refresh", nick = "Minimum refresh", blurb = "Minimum number of macroblocks forced intra in a frame",
        get, set, type = u32, member = min_refresh, default = DEFAULT.min_refresh, mutable_playing)]
    #[property(name = "max-refresh", nick = "Maximum refresh",
        blurb = "Maximum number of macroblocks forced intra in a frame; mode=cbr uses the mean of min-refresh and max-refresh",
        get, set, type = u32, member = max_refresh, default = DEFAULT.max_refresh, mutable_playing)]
    #[property(name = "tolerance", nick = "Tolerance",
        blurb = "Allowed deviation of a frame's size, as a fraction of its target (0.05 = 5%)",
        get, set, type = f64, member = tolerance, minimum = 0.0, maximum = 1.0, default = DEFAULT.tolerance, mutable_playing)]
    #[property(name = "min-quantizer", nick = "Minimum quantiser", blurb = "Minimum quantiser of x263enc or h261enc",
        get, set, type = u32, member = min_quantizer, minimum = 1, maximum = 31, default = DEFAULT.min_quantizer, mutable_playing)]
    #[property(name = "max-quantizer", nick = "Maximum quantiser", blurb = "Maximum quantiser of x263enc or h261enc",
        get, set, type = u32, member = max_quantizer, minimum = 1, maximum = 31, default = DEFAULT.max_quantizer, mutable_playing)]
    #[property(name = "skip-at-high-threshold", nick = "Skip at the high threshold",
        blurb = "Skip a frame that would be late at the present rate, rather than send it as small as allowed",
        get, set, type = bool, member = skip_at_high_threshold, mutable_playing)]
    settings: Mutex<Settings>,
    bin: EncoderBin<AsrcPolicy>,
}

impl EncoderBinImpl for AsrcEncBin {
    type Policy = AsrcPolicy;

    fn bin(&self) -> &EncoderBin<AsrcPolicy> {
        &self.bin
    }

    fn settings(&self) -> Settings {
        *self.settings.lock().unwrap()
    }

    fn create_policy(
        &self,
        child: &gst::Element,
    ) -> Result<(AsrcPolicy, Driver), gst::ErrorMessage> {
        AsrcPolicy::start(child, &self.settings())
    }
}

#[glib::object_subclass]
impl ObjectSubclass for AsrcEncBin {
    const NAME: &'static str = "GstAsrcEncBin";
    type Type = super::AsrcEncBin;
    type ParentType = gst::Bin;

    fn new() -> Self {
        Self {
            settings: Mutex::new(DEFAULT),
            bin: EncoderBin::new(
                Self::pad_templates(),
                "asrcencbin",
                "Adaptive source rate control",
            ),
        }
    }
}

encoder_bin_element!(
    AsrcEncBin,
    (
        "Adaptive source rate encoder",
        "Codec/Encoder/Video",
        "Fits each frame to what a radio link with retransmissions can carry in time"
    ),
    properties: [AsrcEncBin::derived_properties(), &EncoderSlot::properties()],
    stats: "The frames coded and skipped, and how the latest one was planned"
);
