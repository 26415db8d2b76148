//! The GObject subclass: properties, pads, children and states.
//!
//! Frames go through the encoder and a payloader. A copy of each packet goes to a [`Viewer`].

use std::sync::{LazyLock, Mutex};

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;

use super::policy::QualityPolicy;
use super::settings::{DEFAULT, Settings};
use super::{payloader, report_pad};
use crate::elements::base::declarations::{pad_template, pad_templates};
use crate::elements::codec::standards::{detect_standard, raw_caps};
use crate::elements::encoder_bin::{
    ControlMethod, Driver, EncoderBin, EncoderBinImpl, EncoderElement, EncoderSlot,
    encoder_bin_element, to_settings_error,
};
use crate::elements::quality::viewer::{Viewer, rtp_caps};
use ratecontrol_h26x::Standard;

#[derive(glib::Properties)]
#[properties(wrapper_type = super::VqmFeedback)]
pub(crate) struct VqmFeedback {
    #[property(name = "control", nick = "Control",
        blurb = "Use the reports for rate control and repair; if false, the bin only scores, and the encoder uses its own rate control",
        get, set, type = bool, member = control, default = DEFAULT.control, mutable_playing)]
    #[property(name = "repair", nick = "Repair",
        blurb = "Repair the receiver's losses: per macroblock with x263enc and h261enc, else with a key frame",
        get, set, type = bool, member = repair, default = DEFAULT.repair, mutable_playing)]
    #[property(name = "window", nick = "Window", blurb = "Number of recent 200 ms windows whose scores the rule evaluates",
        get, set, type = u32, member = window, minimum = 1, maximum = 3000, default = DEFAULT.window, mutable_playing)]
    #[property(name = "threshold", nick = "Threshold", blurb = "The score from which a window counts as poor, from 0 (no damage) to 1",
        get, set, type = f64, member = threshold, minimum = 0.0, maximum = 1.0, default = DEFAULT.threshold, mutable_playing)]
    #[property(name = "poor-to-fall", nick = "Poor scores for a fall", blurb = "N1: the quantiser falls while at most this many of those windows are poor",
        get, set, type = u32, member = poor_to_fall, maximum = 2999, default = DEFAULT.poor_to_fall, mutable_playing)]
    #[property(name = "poor-to-rise", nick = "Poor scores for a rise", blurb = "N2: the quantiser rises while at least this many of those windows are poor",
        get, set, type = u32, member = poor_to_rise, minimum = 1, maximum = 3000, default = DEFAULT.poor_to_rise, mutable_playing)]
    #[property(name = "min-quantizer", nick = "Minimum quantiser", blurb = "The quantiser on a clean link, on H.263's scale of 1 to 31",
        get, set, type = u32, member = min_quantizer, minimum = 1, maximum = 31, default = DEFAULT.min_quantizer, mutable_playing)]
    #[property(name = "max-quantizer", nick = "Maximum quantiser",
        blurb = "Maximum quantiser that poor scores lead to; a frame that would be late may exceed it",
        get, set, type = u32, member = max_quantizer, minimum = 1, maximum = 31, default = DEFAULT.max_quantizer, mutable_playing)]
    #[property(name = "bitrate", nick = "Bit rate", blurb = "Maximum bitrate in bit/s, for constrained VBR (0 = only the rate that a downstream link reports)",
        get, set, type = u32, member = bitrate, mutable_playing)]
    #[property(name = "max-delay", nick = "Maximum delay",
        blurb = "Under bitrate or a link's rate, the maximum time from a frame's arrival until its last bit has left, in milliseconds",
        get, set, type = u32, member = max_delay, minimum = 1, maximum = 60_000, default = DEFAULT.max_delay, mutable_playing)]
    #[property(name = "mtu", nick = "MTU", blurb = "Maximum RTP packet size in bytes",
        get, set, type = u32, member = mtu, minimum = 64, maximum = 65_507, default = DEFAULT.mtu, mutable_ready)]
    #[property(name = "pt", nick = "Payload type", blurb = "The dynamic RTP payload type; H.261 has the static 31",
        get, set, type = u32, member = pt, minimum = 96, maximum = 127, default = DEFAULT.pt, mutable_ready)]
    #[property(name = "ssrc", nick = "SSRC", blurb = "The RTP stream's identifier (4294967295 = random)",
        get, set, type = u32, member = ssrc, default = DEFAULT.ssrc, mutable_ready)]
    #[property(name = "timestamp-offset", nick = "Timestamp offset", blurb = "The RTP timestamp at running time 0, in 90 kHz ticks (4294967295 = random)",
        get, set, type = u32, member = timestamp_offset, default = DEFAULT.timestamp_offset, mutable_ready)]
    #[property(name = "seqnum-offset", nick = "Sequence number offset", blurb = "The first RTP sequence number (-1 = random)",
        get, set, type = i32, member = seqnum_offset, minimum = -1, maximum = 65_535, default = DEFAULT.seqnum_offset, mutable_ready)]
    settings: Mutex<Settings>,
    bin: EncoderBin<QualityPolicy>,
    viewer: Viewer,
}

impl EncoderBinImpl for VqmFeedback {
    type Policy = QualityPolicy;

    fn bin(&self) -> &EncoderBin<QualityPolicy> {
        &self.bin
    }

    fn templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: LazyLock<Vec<gst::PadTemplate>> = LazyLock::new(|| {
            let mut templates = pad_templates(&raw_caps(), &rtp_caps());
            templates.push(pad_template(
                "report_sink",
                gst::PadDirection::Sink,
                &gst::Caps::new_any(),
            ));
            templates
        });
        &TEMPLATES
    }

    fn add_extra_children(&self) {
        self.add_feedback_path()
            .expect("new children and pads can be added");
    }

    fn settings(&self) -> Settings {
        *self.settings.lock().unwrap()
    }

    fn create_policy(
        &self,
        child: &gst::Element,
    ) -> Result<(QualityPolicy, Driver), gst::ErrorMessage> {
        let (bin, settings) = (self.obj(), self.settings());
        let config = settings.rule_config().map_err(to_settings_error)?;
        let encoder = EncoderElement::new(child, None)?;
        let payloader =
            payloader::create_payloader(bin.upcast_ref(), encoder.element(), &settings)?;
        let output = self.bin.slot.append_element(bin.upcast_ref(), &payloader);
        self.add_output_probe(&output.map_err(|error| {
            let name = payloader.name();
            gst::error_msg!(
                gst::CoreError::Negotiation,
                ("{name} cannot be linked between the encoder and downstream: {error}")
            )
        })?);
        let native_srcpad = encoder
            .element()
            .static_pad("src")
            .filter(|_| encoder.is_native());
        let standard = native_srcpad.map(|pad| detect_standard(&pad));
        if standard == Some(Standard::H263) {
            payloader::limit_segment_size(&encoder, settings.mtu);
        }
        let mut driver = Driver::new(encoder, ControlMethod::Deadline);
        driver.check_profile("Use an encoder that has one, such as x263enc, x264enc or vp8enc.");
        Ok((QualityPolicy::new(standard, config), driver))
    }
}

#[glib::object_subclass]
impl ObjectSubclass for VqmFeedback {
    const NAME: &'static str = "GstVqmFeedback";
    type Type = super::VqmFeedback;
    type ParentType = gst::Bin;

    fn new() -> Self {
        Self {
            settings: Mutex::new(DEFAULT),
            bin: EncoderBin::new(Self::pad_templates(), "vqmfeedback", "Quality feedback"),
            viewer: Viewer::new(),
        }
    }
}

encoder_bin_element!(
    VqmFeedback,
    (
        "Video quality feedback encoder",
        "Codec/Encoder/Video/Network/RTP",
        "Encodes video for RTP, adapts the quantiser to the damage that vqmreporter reports, and repairs it"
    ),
    properties: [VqmFeedback::derived_properties(), &EncoderSlot::properties()],
    stats: "The scores, the quantiser, the repairs, and the report counters"
);

impl VqmFeedback {
    /// Adds the local decoder and the `report_sink` pad.
    fn add_feedback_path(&self) -> Result<(), glib::BoolError> {
        self.obj().add(&self.viewer)?;
        let this = self.downgrade();
        self.viewer.set_callback(move |update| {
            if let Some(this) = this.upgrade() {
                this.bin
                    .with_state(|policy, driver| policy.on_display_update(update, driver));
            }
        });
        // The internal pad receives each event once, whether or not the ghost pad is linked.
        let internal_pad = self
            .bin
            .slot
            .srcpad
            .internal()
            .expect("a ghost pad has an internal pad");
        self.add_data_probe(&internal_pad, Self::handle_rtp_output);
        let report_sink =
            report_pad::create_report_pad(&Self::pad_templates()[2], |parent, bytes| {
                Self::catch_panic_pad_function(
                    parent,
                    || (),
                    |this| this.handle_report_bytes(bytes),
                )
            });
        self.obj().add_pad(&report_sink)
    }

    /// Feeds the local decoder before downstream, so that no report can precede its reference
    /// window.
    fn handle_rtp_output(&self, info: &mut gst::PadProbeInfo) -> bool {
        let is_downstream = info.mask.contains(gst::PadProbeType::EVENT_DOWNSTREAM);
        match &info.data {
            Some(gst::PadProbeData::Buffer(packet)) => self.decode_packet(packet.clone()),
            Some(gst::PadProbeData::BufferList(list)) => list
                .iter_owned()
                .for_each(|packet| self.decode_packet(packet)),
            Some(gst::PadProbeData::Event(event))
                if is_downstream && event.type_() != gst::EventType::Gap =>
            {
                self.viewer.sinkpad().send_event(event.clone());
            }
            _ => {}
        }
        true
    }

    fn decode_packet(&self, packet: gst::Buffer) {
        if let Ok(rtp) = gst_rtp::RTPBuffer::from_buffer_readable(&packet) {
            self.bin
                .with_state(|policy, _| policy.evaluator.on_rtp_packet(rtp.timestamp()));
        }
        // The viewer's source pad is unlinked, and it posts its own errors.
        let _ = self.viewer.sinkpad().chain(packet);
    }

    fn handle_report_bytes(&self, bytes: &[u8]) {
        let is_repair_enabled = self.settings().is_repair_enabled();
        self.bin.with_state(|policy, driver| {
            policy.handle_report_bytes(bytes, is_repair_enabled, driver)
        });
    }
}
