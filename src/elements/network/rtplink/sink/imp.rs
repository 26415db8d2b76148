use std::sync::{LazyLock, Mutex};

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;

use super::mtu::{DEFAULT_MTU, MAX_MTU, MIN_MTU};
use super::pacer::RtpLinkPacer;
use super::pad::RtpLinkSinkPad;
use super::settings::{Recovery, Settings};
use super::transmitter::Transmitter;
use crate::elements::base::children;
use crate::elements::base::declarations::{build_stats_property, mask_secret};
use crate::elements::network::pacing::PacerSettings;
use crate::elements::network::rtplink::caps;
use crate::elements::network::rtplink::logging::{LogContext, SINK_CAT, log_state_change};
use crate::elements::network::rtplink::settings::{
    DEFAULT_EXTENSION_ID, DEFAULT_HOST, DEFAULT_PORT, MAX_PORT, Mode,
};
use crate::elements::network::rtplink::src::RtpLinkSrc;
use ratecontrol_proto::session::MAX_STREAMS;

/// The properties of the child `pacer` that the bin has too.
const FORWARDED_PROPERTIES: [&str; 5] = [
    "stats-interval",
    "bitrate",
    "start-bitrate",
    "min-bitrate",
    "reserve",
];

#[derive(glib::Properties)]
#[properties(wrapper_type = super::RtpLinkSink)]
pub(crate) struct RtpLinkSink {
    #[property(name = "host", nick = "Host", blurb = "Host name or address of the receiver; for a listener, the local address",
        get, set, type = String, member = host, default = Some(DEFAULT_HOST))]
    #[property(name = "port", nick = "Port", blurb = "Port of the receiver, or for a listener the local port; RTCP to a plain receiver uses port + 1",
        get, set, type = u32, member = port, minimum = 1, maximum = MAX_PORT, default = DEFAULT_PORT)]
    #[property(name = "bind-port", nick = "Bind port", blurb = "Local port for sending packets and receiving feedback (0 = any)",
        get, set, type = u32, member = bind_port, maximum = 65_535)]
    #[property(name = "extension-id", nick = "Extension ID", blurb = "ID of the RTP header extension for transport-wide feedback",
        get, set, type = u32, member = extension_id, minimum = 1, maximum = 14, default = DEFAULT_EXTENSION_ID)]
    #[property(name = "mode", nick = "Mode", blurb = "Whether to connect to the peer or to listen",
        get, set, type = Mode, member = mode, builder(Mode::Caller))]
    #[property(name = "passphrase", nick = "Passphrase", blurb = "Encrypts and authenticates the link; at least 10 characters, and masked when read",
        get = |this: &Self| mask_secret(&this.settings.lock().unwrap().security.passphrase),
        set = |this: &Self, value| this.settings.lock().unwrap().security.passphrase = value, type = Option<String>)]
    #[property(name = "passphrase-file", nick = "Passphrase file", blurb = "File whose first line is the passphrase, which keeps that out of the process list",
        get = |this: &Self| this.settings.lock().unwrap().security.passphrase_file.clone(),
        set = |this: &Self, value| this.settings.lock().unwrap().security.passphrase_file = value, type = Option<String>)]
    #[property(name = "insecure", nick = "Insecure", blurb = "Without a passphrase, allow unencrypted and unauthenticated peers that are not on loopback",
        get = |this: &Self| this.settings.lock().unwrap().security.insecure,
        set = |this: &Self, value| this.settings.lock().unwrap().security.insecure = value, type = bool)]
    #[property(name = "connected", nick = "Connected", blurb = "Whether a peer is connected",
        get = |this: &Self| this.pacer.imp().messages.is_connected(), type = bool)]
    #[property(name = "mtu", nick = "MTU", blurb = "Size limit of each IP packet, with all headers, in bytes",
        get, set, type = u32, member = mtu, minimum = MIN_MTU, maximum = MAX_MTU, default = DEFAULT_MTU)]
    #[property(name = "paths", nick = "Paths", blurb = "Up to 8 of LOCAL, HOST:PORT or LOCAL@HOST:PORT, with commas; LOCAL is an interface or an address",
        get, set, type = Option<String>, member = paths, mutable_playing)]
    #[property(name = "recovery", nick = "Recovery", blurb = "Loss recovery mechanisms to use",
        get, set, type = Recovery, member = recovery, mutable_playing, builder(Recovery::Auto))]
    #[property(name = "rtx-payload-type", nick = "RTX payload type", blurb = "RTX payload type for retransmissions to a stock receiver (0 = retransmit packets unchanged)",
        get, set, type = u32, member = rtx_payload_type, maximum = 127, mutable_playing)]
    pub(super) settings: Mutex<Settings>,
    pub(super) pacer: RtpLinkPacer,
}

impl RtpLinkSink {
    fn open(&self) -> Result<(), gst::ErrorMessage> {
        let bin = self.obj();
        if bin.by_name("end").is_none() {
            let fakesink = children::make_element(bin.upcast_ref(), &["fakesink"])?;
            fakesink.set_properties(&[
                ("name", &"end"),
                ("sync", &false),
                ("enable-last-sample", &false),
            ]);
            (bin.add(&fakesink)
                .and_then(|()| self.pacer.link_pads(Some("src"), &fakesink, None)))
            .expect("the new fakesink is unlinked and its name is unique");
        }
        let (settings, this) = (self.settings.lock().unwrap().clone(), self.downgrade());
        let after_iteration = move || _ = this.upgrade().map(|this| this.dispatch_events());
        let log = LogContext::new(*SINK_CAT, &*bin);
        (self.pacer.imp()).set_transmitter(Some(Transmitter::open(
            settings,
            log,
            after_iteration,
        )?));
        Ok(())
    }

    /// Sets `async-handling` if the pipeline has an `rtplinksrc`. No sink plays until all have
    /// prerolled, and in a two-way call the video sink prerolls only once the peer sends. Both
    /// pipelines would otherwise deadlock.
    fn isolate_preroll(&self) {
        let bin = self.obj();
        let pipeline = std::iter::successors(bin.parent(), |parent| parent.parent()).last();
        let has_receiver = pipeline.and_downcast::<gst::Bin>().is_some_and(|pipeline| {
            (pipeline.iterate_recurse())
                .find(|element| element.is::<RtpLinkSrc>())
                .is_some()
        });
        if has_receiver {
            bin.set_property("async-handling", true);
        }
    }

    pub(super) fn apply_settings(&self) {
        if let Some(transmitter) = self.pacer.imp().transmitter() {
            transmitter.configure(self.pacer.imp().settings(), &self.settings.lock().unwrap());
        }
    }

    fn add_stream(
        &self,
        stream: usize,
        template: &gst::PadTemplate,
        name: &str,
    ) -> Option<gst::Pad> {
        let pad = gst::PadBuilder::<RtpLinkSinkPad>::from_template(template)
            .name(name)
            .build();
        pad.set_target(Some(&self.pacer.imp().add_stream(stream, name)))
            .ok()?;
        let pacer = self.pacer.downgrade();
        // The generated `connect_priority_notify` aborts on any thread but this one.
        pad.connect_notify(Some("priority"), move |pad, _| {
            _ = pacer
                .upgrade()
                .map(|pacer| pacer.imp().set_priority(stream, pad.priority()))
        });
        self.obj().add_pad(&pad).ok()?;
        Some(pad.upcast())
    }
}

/// Returns the stream index of the request pad `name`.
fn parse_stream_index(name: &str) -> Option<usize> {
    (1..MAX_STREAMS).find(|stream| name == format!("sink_{stream}"))
}

#[glib::object_subclass]
impl ObjectSubclass for RtpLinkSink {
    const NAME: &'static str = "GstRtpLinkSink";
    type Type = super::RtpLinkSink;
    type ParentType = gst::Bin;
    type Interfaces = (gst::ChildProxy,);

    fn new() -> Self {
        let pacer = glib::Object::builder().property("name", "pacer");
        Self {
            settings: Mutex::default(),
            pacer: pacer.build(),
        }
    }
}

impl ObjectImpl for RtpLinkSink {
    fn properties() -> &'static [glib::ParamSpec] {
        static PROPERTIES: LazyLock<Vec<glib::ParamSpec>> = LazyLock::new(|| {
            let pacer_properties = FORWARDED_PROPERTIES
                .map(|name| PacerSettings::SINK_DEFAULT.create_param_spec(name));
            let stats = build_stats_property(
                "Rate, queue time, loss, recovery, receiver quality and per-path statistics",
            );
            [
                RtpLinkSink::derived_properties(),
                &pacer_properties,
                &[stats],
            ]
            .concat()
        });
        &PROPERTIES
    }

    fn property(&self, id: usize, spec: &glib::ParamSpec) -> glib::Value {
        match id > Self::derived_properties().len() {
            true => self.pacer.property_value(spec.name()),
            false => self.derived_property(id, spec),
        }
    }

    fn set_property(&self, id: usize, value: &glib::Value, spec: &glib::ParamSpec) {
        match id > Self::derived_properties().len() {
            true => self.pacer.set_property_from_value(spec.name(), value),
            false => self.derived_set_property(id, value, spec),
        }
        if let ("paths", Some(transmitter)) = (spec.name(), self.pacer.imp().transmitter())
            && let Err(error) = transmitter.set_paths(value.get().ok())
        {
            self.post_error_message(error);
        }
        self.apply_settings();
    }

    fn constructed(&self) {
        self.parent_constructed();
        let bin = self.obj();
        bin.set_suppressed_flags(gst::ElementFlags::SOURCE | gst::ElementFlags::SINK);
        bin.set_element_flags(gst::ElementFlags::SINK);
        bin.add(&self.pacer)
            .expect("the bin has no child named pacer");
        (bin.pad_template("sink")
            .and_then(|template| self.add_stream(0, &template, "sink")))
        .expect("the class has the pad template sink");
        let weak_bin = bin.downgrade();
        (self.pacer).connect_notify(None, move |_, _| {
            _ = weak_bin.upgrade().map(|bin| bin.imp().apply_settings())
        });
    }
}

impl GstObjectImpl for RtpLinkSink {}

impl BinImpl for RtpLinkSink {}

impl ElementImpl for RtpLinkSink {
    fn metadata() -> Option<&'static gst::subclass::ElementMetadata> {
        static METADATA: LazyLock<gst::subclass::ElementMetadata> = LazyLock::new(|| {
            gst::subclass::ElementMetadata::new(
                "RTP link sender",
                "Sink/Network/RTP",
                "Sends RTP streams over one or more UDP paths with congestion control and deadline-aware loss recovery",
                "The ratecontrol authors",
            )
        });
        Some(&METADATA)
    }

    fn pad_templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: LazyLock<[gst::PadTemplate; 2]> = LazyLock::new(|| {
            [
                ("sink", gst::PadPresence::Always),
                ("sink_%u", gst::PadPresence::Request),
            ]
            .map(|(name, presence)| {
                gst::PadTemplate::with_gtype(
                    name,
                    gst::PadDirection::Sink,
                    presence,
                    &caps::create_rtp_caps(),
                    RtpLinkSinkPad::static_type(),
                )
                .expect("the pad template name is valid")
            })
        });
        &*TEMPLATES
    }

    fn request_new_pad(
        &self,
        template: &gst::PadTemplate,
        name: Option<&str>,
        _: Option<&gst::Caps>,
    ) -> Option<gst::Pad> {
        let is_unused = |name: &String| self.obj().static_pad(name).is_none();
        let mut unused_names = (1..MAX_STREAMS)
            .map(|stream| format!("sink_{stream}"))
            .filter(is_unused);
        let Some(name) = unused_names.find(|unused| name.is_none_or(|name| name == unused)) else {
            let requested_name = name.unwrap_or("sink_%u");
            let max_index = MAX_STREAMS - 1;
            gst::element_imp_warning!(
                self,
                gst::CoreError::Pad,
                (
                    "{}: Cannot request pad '{requested_name}': expected an unused name from sink_1 to sink_{max_index}.",
                    self.obj().name()
                )
            );
            return None;
        };
        let pad = self.add_stream(parse_stream_index(&name)?, template, &name)?;
        gst::info!(SINK_CAT, imp = self, "added pad {name}");
        self.obj().child_added(&pad, &name);
        Some(pad)
    }

    fn release_pad(&self, pad: &gst::Pad) {
        if let Some(stream) = parse_stream_index(&pad.name()) {
            gst::info!(SINK_CAT, imp = self, "releasing pad {}", pad.name());
            self.pacer.imp().remove_stream(stream);
            self.obj().child_removed(pad, &pad.name());
            // It does not fail for a pad of this element.
            let _ = self.obj().remove_pad(pad);
        }
    }

    fn change_state(
        &self,
        transition: gst::StateChange,
    ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
        log_state_change(*SINK_CAT, self.obj().upcast_ref(), transition);
        let pacer = self.pacer.imp();
        match (transition, pacer.transmitter()) {
            (gst::StateChange::NullToReady, _) => self.open().map_err(|error| {
                self.post_error_message(error);
                gst::StateChangeError
            })?,
            (gst::StateChange::ReadyToPaused, Some(transmitter)) => {
                self.isolate_preroll();
                pacer.messages.reset();
                transmitter.start();
                self.apply_settings();
            }
            _ => {}
        }
        let result = self.parent_change_state(transition);
        match (transition, pacer.transmitter()) {
            (gst::StateChange::PausedToReady, Some(transmitter)) => {
                transmitter.stop();
                pacer.messages.post_close(self.obj().upcast_ref());
            }
            (gst::StateChange::ReadyToNull, _) => pacer.set_transmitter(None),
            _ => {}
        }
        result
    }
}

/// The pads come after the bin's elements, so that `sink_1::priority=2` works in gst-launch.
impl ChildProxyImpl for RtpLinkSink {
    fn children_count(&self) -> u32 {
        self.parent_children_count() + u32::from(self.obj().num_sink_pads())
    }

    fn child_by_index(&self, index: u32) -> Option<glib::Object> {
        match index.checked_sub(self.parent_children_count()) {
            Some(index) => Some(self.obj().sink_pads().get(index as usize)?.clone().upcast()),
            None => self.parent_child_by_index(index),
        }
    }
}
