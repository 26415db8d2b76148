//! The bin: its properties, pads and states.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;
use gst_base::prelude::*;

use super::branch::InputBranch;
use super::fan_out::FanOut;
use super::pad::ParticipantSinkPad;
use super::src_pad::ParticipantSrcPad;
use super::{decoding, encoders};
use crate::elements::base::declarations::{build_stats_property, forwarded_enum, forwarded_number};
use crate::elements::base::warn_once::WarnOnce;
use crate::elements::codec::standards::coded_caps;
use crate::elements::encoder_bin::EncoderSlot;
use crate::elements::mixing::mcumosaic::{Arrangement, McuMosaic, Policy};
use crate::elements::mixing::unlinked_pads::UnlinkedPads;
use crate::elements::sender::adaptiveq::AdaptiveQ;
use ratecontrol_h26x::Standard;

/// Default `cut-delay`. At 64 kbit/s a CIF picture needs 400 ms, and slightly more for good
/// quality.
const DEFAULT_CUT_DELAY_MS: u32 = 600;

pub(crate) struct McuCompositor {
    mosaic: McuMosaic,
    fan_out: FanOut,
    /// Contains the encoder, and enforces `bitrate` and `max-delay` for any encoder.
    control: AdaptiveQ,
    cut_delay: AtomicU32,
    /// Whether a participant's source pad has ever been requested.
    has_personal_mixes: AtomicBool,
    is_running: AtomicBool,
    /// Whether the user has set `policy`. Only then does an encoder that ignores it cause a
    /// warning.
    is_policy_set: AtomicBool,
    unlinked_pads: UnlinkedPads,
    warnings: WarnOnce,
}

impl McuCompositor {
    fn participant_sink_pads(&self) -> impl Iterator<Item = ParticipantSinkPad> {
        (self.obj().sink_pads().into_iter()).flat_map(|pad| pad.downcast())
    }

    fn encoder(&self) -> Option<gst::Element> {
        self.control.property("encoder")
    }

    fn participant_src_pads(&self) -> Vec<ParticipantSrcPad> {
        (self.obj().src_pads().into_iter())
            .flat_map(|pad| pad.downcast())
            .collect()
    }

    fn request_pads(&self) -> Vec<gst::Pad> {
        let src_pads = self.participant_src_pads().into_iter().map(Cast::upcast);
        self.obj().sink_pads().into_iter().chain(src_pads).collect()
    }

    /// Whether to encode the full mix. If personal mixes exist, that requires a linked `src` pad.
    /// If no source pad is linked, a non-live mix is encoded so that it ends with a not-linked
    /// error, while a live mix waits for participants.
    fn should_encode_full_mix(&self) -> bool {
        (self.obj().static_pad("src")).is_some_and(|pad| pad.is_linked())
            || !self.has_personal_mixes.load(Ordering::Relaxed)
            || !self
                .participant_src_pads()
                .iter()
                .any(|src_pad| src_pad.is_linked())
                && self.mosaic.latency().is_none()
    }

    /// Propagates `max-delay` and `cut-delay` to the encoders, enables face detection if the policy
    /// uses it, and warns once if the encoder does not support the policy.
    fn apply_settings(&self) {
        if !self.is_running.load(Ordering::SeqCst) {
            return;
        }
        let src_pads = self.participant_src_pads();
        for src_pad in &src_pads {
            (src_pad.control())
                .set_property("max-delay", self.control.property::<u32>("max-delay"));
        }
        let controls = src_pads
            .iter()
            .map(ParticipantSrcPad::control)
            .chain([&self.control]);
        let native_encoders = Vec::from_iter(controls.flat_map(encoders::find_native_encoder));
        for encoder in &native_encoders {
            encoder.set_property("cut-delay", self.cut_delay.load(Ordering::Relaxed));
        }
        let (policy, has_native_encoder) = (
            self.mosaic.property::<Policy>("policy"),
            !native_encoders.is_empty(),
        );
        for branch in self
            .participant_sink_pads()
            .collect::<Vec<_>>()
            .iter()
            .flat_map(ParticipantSinkPad::branch)
        {
            branch.set_face_detection(has_native_encoder && policy == Policy::Faces);
        }
        if !has_native_encoder
            && policy != Policy::Direct
            && self.is_policy_set.load(Ordering::Relaxed)
            && let Some(encoder) = self.encoder()
        {
            let name = (encoder.factory()).map_or(encoder.name(), |factory| factory.name());
            self.warnings.post(
                &*self.obj(),
                "policy",
                gst::LibraryError::Settings,
                format_args!("The policy has no effect with {name}, which does not accept per-macroblock parameters. Use x263enc or h261enc, or set policy=direct.")
            );
        }
    }

    fn add_participant_src_pad(
        &self,
        template: &gst::PadTemplate,
        name: Option<&str>,
    ) -> Option<gst::Pad> {
        let bin = self.obj();
        let is_unused = |participant: &u32| bin.static_pad(&format!("src_{participant}")).is_none();
        let participant = match name.filter(|&name| name != template.name_template()) {
            Some(name) => ParticipantSrcPad::parse_participant(name).filter(is_unused)?,
            None => (0..).find(is_unused)?,
        };
        self.has_personal_mixes.store(true, Ordering::Relaxed);
        let src_pad = ParticipantSrcPad::new(template, participant);
        src_pad.connect_linked(|src_pad, _| {
            if let Some(bin) = src_pad.parent().and_downcast::<super::McuCompositor>() {
                bin.imp().start_personal_mix(src_pad);
                bin.imp().apply_settings();
            }
        });
        bin.add_pad(&src_pad).ok()?;
        bin.child_added(&src_pad, &src_pad.name());
        Some(src_pad.upcast())
    }

    /// Starts the personal mix of `src_pad` if the bin is running and the pad is linked.
    fn start_personal_mix(&self, src_pad: &ParticipantSrcPad) {
        if self.is_running.load(Ordering::SeqCst)
            && src_pad.is_linked()
            && let Err(error) =
                src_pad.start_mix(self.obj().upcast_ref(), &self.fan_out, self.encoder())
        {
            gst::element_imp_error!(
                self,
                gst::CoreError::Negotiation,
                ("Cannot start the mix on {}: {error}.", src_pad.name())
            );
        }
    }

    fn add_participant(
        &self,
        template: &gst::PadTemplate,
        mosaic_pad: &gst::Pad,
    ) -> Result<ParticipantSinkPad, glib::BoolError> {
        let branch = InputBranch::new(self.obj().upcast_ref(), mosaic_pad.clone())?;
        let pad = ParticipantSinkPad::new(template, branch)?;
        self.obj().add_pad(&pad)?;
        Ok(pad)
    }

    /// Returns the encoder's statistics, merged with the mosaic's per-tile statistics.
    fn stats(&self) -> gst::Structure {
        let mut stats = encoders::read_stats(&self.control);
        let tiles = |stats: &gst::Structure| -> Vec<gst::Structure> {
            let tiles = stats.get::<gst::Array>("tiles").unwrap_or_default();
            tiles.iter().flat_map(|tile| tile.get()).collect()
        };
        let (mut mosaic_tiles, encoder_tiles) =
            (tiles(&self.mosaic.property("stats")), tiles(&stats));
        for tile in &mut mosaic_tiles {
            let pad = tile.get::<String>("pad");
            for (field, value) in encoder_tiles
                .iter()
                .filter(|encoder_tiles| encoder_tiles.get("pad") == pad)
                .flat_map(|encoder_tiles| encoder_tiles.iter())
            {
                tile.set_value(field, value.clone());
            }
        }
        stats.set_name("application/x-mcucompositor-stats");
        stats.set("tiles", gst::Array::new(mosaic_tiles));
        stats
    }

    fn property_owner(&self, property: &str) -> &gst::Element {
        match property {
            "policy" | "layout" | "speaker" | "stall-timeout" => self.mosaic.upcast_ref(),
            _ => self.control.upcast_ref(),
        }
    }
}

#[glib::object_subclass]
impl ObjectSubclass for McuCompositor {
    const NAME: &'static str = "GstMcuCompositor";
    type Type = super::McuCompositor;
    type ParentType = gst::Bin;
    type Interfaces = (gst::ChildProxy,);

    fn new() -> Self {
        let mosaic = glib::Object::builder().property("name", "mosaic").build();
        Self {
            fan_out: FanOut::new(&mosaic),
            mosaic,
            cut_delay: AtomicU32::new(DEFAULT_CUT_DELAY_MS),
            control: glib::Object::builder().property("name", "control").build(),
            has_personal_mixes: AtomicBool::default(),
            is_running: AtomicBool::default(),
            is_policy_set: AtomicBool::default(),
            unlinked_pads: UnlinkedPads::default(),
            warnings: WarnOnce::default(),
        }
    }
}

impl ObjectImpl for McuCompositor {
    fn properties() -> &'static [glib::ParamSpec] {
        static PROPERTIES: LazyLock<Vec<glib::ParamSpec>> = LazyLock::new(|| {
            let specs = [
                forwarded_enum::<McuMosaic, Policy>("policy"),
                forwarded_enum::<McuMosaic, Arrangement>("layout"),
                forwarded_number::<McuMosaic>("speaker"),
                forwarded_number::<McuMosaic>("stall-timeout"),
                glib::ParamSpecUInt::builder("bitrate")
                    .nick("Bit rate")
                    .blurb("Maximum bitrate of the mix in bit/s (0 = use the rate of the downstream link)")
                    .mutable_playing()
                    .build(),
                glib::ParamSpecUInt::builder("max-delay")
                    .nick("Maximum delay")
                    .blurb("Maximum time from composing a frame until its last bit is transmitted, in milliseconds")
                    .minimum(1)
                    .maximum(60_000)
                    .default_value(150)
                    .mutable_playing()
                    .build(),
                glib::ParamSpecUInt::builder("cut-delay")
                    .nick("Cut delay")
                    .blurb("Maximum delay of the first frame of a new layout, so that it can be sent complete, in milliseconds (0 = use max-delay)")
                    .maximum(60_000)
                    .default_value(DEFAULT_CUT_DELAY_MS)
                    .mutable_playing()
                    .build(),
                build_stats_property("Encoder statistics, and each tile's state, position, bits, quantiser, skip count and activity"),
            ];
            [&EncoderSlot::properties()[..], &specs].concat()
        });
        &PROPERTIES
    }

    fn set_property(&self, _id: usize, value: &glib::Value, spec: &glib::ParamSpec) {
        (self.is_policy_set).fetch_or(spec.name() == "policy", Ordering::Relaxed);
        match spec.name() {
            "cut-delay" => (self.cut_delay).store(
                value.get().expect("GObject checks the type"),
                Ordering::Relaxed,
            ),
            name => self
                .property_owner(name)
                .set_property_from_value(name, value),
        }
        self.apply_settings();
    }

    fn property(&self, _id: usize, spec: &glib::ParamSpec) -> glib::Value {
        match spec.name() {
            "stats" => self.stats().to_value(),
            "cut-delay" => self.cut_delay.load(Ordering::Relaxed).to_value(),
            name => self.property_owner(name).property_value(name),
        }
    }

    fn constructed(&self) {
        self.parent_constructed();
        let link_children = || {
            let bin = self.obj();
            bin.add(&self.mosaic)?;
            bin.add(&self.control)?;
            let this = self.downgrade();
            let should_encode = move || {
                this.upgrade()
                    .is_some_and(|this| this.should_encode_full_mix())
            };
            (self.fan_out).link_full_mix(
                bin.upcast_ref(),
                self.control.upcast_ref(),
                should_encode,
            )?;
            let src = gst::GhostPad::from_template(&Self::pad_templates()[1]);
            src.set_target(self.control.static_pad("src").as_ref())?;
            bin.add_pad(&src)
        };
        link_children().expect("new child elements have compatible pads");
        // Reading `encoder` instantiates the default one, so a muxer sees video caps when linked.
        self.control.property_value("encoder");
    }
}

impl GstObjectImpl for McuCompositor {}

impl ElementImpl for McuCompositor {
    fn metadata() -> Option<&'static gst::subclass::ElementMetadata> {
        static METADATA: LazyLock<gst::subclass::ElementMetadata> = LazyLock::new(|| {
            gst::subclass::ElementMetadata::new(
                "Multipoint transcoder",
                "Codec/Encoder/Video/Compositor",
                "Mixes the participants of a conference into one coded stream, and allocates most bits to the active speaker",
                "The ratecontrol authors",
            )
        });
        Some(&METADATA)
    }

    fn pad_templates() -> &'static [gst::PadTemplate] {
        use gst::{PadDirection::*, PadPresence::*};
        static TEMPLATES: LazyLock<[gst::PadTemplate; 3]> = LazyLock::new(|| {
            let raw = gst_video::VideoCapsBuilder::new().build();
            let native_caps = [coded_caps(Standard::H263), coded_caps(Standard::H261), raw];
            let sink = gst::Caps::from_iter(
                native_caps
                    .into_iter()
                    .chain(decoding::EXTERNAL_FORMATS.map(gst::Caps::new_empty_simple)),
            );
            [
                gst::PadTemplate::with_gtype(
                    "sink_%u",
                    Sink,
                    Request,
                    &sink,
                    ParticipantSinkPad::static_type(),
                ),
                gst::PadTemplate::new("src", Src, Always, &gst::Caps::new_any()),
                gst::PadTemplate::with_gtype(
                    "src_%u",
                    Src,
                    Request,
                    &gst::Caps::new_any(),
                    ParticipantSrcPad::static_type(),
                ),
            ]
            .map(Result::unwrap)
        });
        &*TEMPLATES
    }

    fn request_new_pad(
        &self,
        template: &gst::PadTemplate,
        name: Option<&str>,
        _caps: Option<&gst::Caps>,
    ) -> Option<gst::Pad> {
        if template.direction() == gst::PadDirection::Src {
            return self.add_participant_src_pad(template, name);
        }
        let mosaic_pad = self.mosaic.request_pad_simple(name.unwrap_or("sink_%u"))?;
        let pad = self
            .add_participant(template, &mosaic_pad)
            .inspect_err(|error| {
                gst::element_imp_error!(
                    self,
                    gst::CoreError::Pad,
                    ("Cannot add a participant: {error}.")
                );
                self.mosaic.release_request_pad(&mosaic_pad);
            });
        let pad = pad.ok()?;
        self.unlinked_pads.restore_properties(pad.upcast_ref());
        self.apply_settings();
        self.obj().child_added(&pad, &pad.name());
        Some(pad.upcast())
    }

    fn release_pad(&self, pad: &gst::Pad) {
        let bin = self.obj();
        self.unlinked_pads.save_properties(pad);
        bin.child_removed(pad, &pad.name());
        if let Some(branch) = pad.downcast_ref().and_then(ParticipantSinkPad::branch) {
            // Release the mosaic's pad first, to unblock a streaming thread waiting on it.
            if branch.mosaic_pad.has_as_parent(&self.mosaic) {
                self.mosaic.release_request_pad(&branch.mosaic_pad);
            }
            // Fails only for a pad of another element, which the caller has excluded.
            let _ = pad.set_active(false);
            branch.remove_from(bin.upcast_ref());
        }
        if let Some(src_pad) = pad.downcast_ref::<ParticipantSrcPad>() {
            src_pad.stop_mix(bin.upcast_ref(), &self.fan_out);
            let _ = pad.set_active(false);
        }
        let _ = bin.remove_pad(pad);
    }

    fn change_state(
        &self,
        transition: gst::StateChange,
    ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
        match transition {
            gst::StateChange::ReadyToPaused => {
                self.warnings.reset();
                self.is_running.store(true, Ordering::SeqCst);
                self.mosaic
                    .set_pixel_aspect(encoders::get_preferred_pixel_aspect(&self.control));
                self.participant_src_pads()
                    .iter()
                    .for_each(|src_pad| self.start_personal_mix(src_pad));
                self.apply_settings();
            }
            gst::StateChange::PausedToReady => self.is_running.store(false, Ordering::SeqCst),
            _ => {}
        }
        let success = self.parent_change_state(transition)?;
        if transition == gst::StateChange::PausedToReady {
            for src_pad in self.participant_src_pads() {
                src_pad.stop_mix(self.obj().upcast_ref(), &self.fan_out);
            }
        }
        Ok(success)
    }
}

impl BinImpl for McuCompositor {}

/// Pads are listed before child elements, so that `sink_0::priority=4` works in gst-launch.
impl ChildProxyImpl for McuCompositor {
    fn children_count(&self) -> u32 {
        self.request_pads().len() as u32 + self.parent_children_count()
    }

    fn child_by_index(&self, index: u32) -> Option<glib::Object> {
        let pads = self.request_pads();
        match pads.get(index as usize) {
            Some(pad) => Some(pad.clone().upcast()),
            None => self.parent_child_by_index(index - pads.len() as u32),
        }
    }
}
