use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;

use super::output_queue::FrameCounts;
use super::outputs::format_pad_name;
use super::settings::{DEFAULT_ADDRESS, DEFAULT_ENCODING, DEFAULT_LATENCY, Settings};
use super::state::State;
use super::stats;
use super::stream::SrcStream;
use super::stream_source::StreamSource;
use crate::elements::base::declarations::{build_stats_property, mask_secret, pad_template};
use crate::elements::network::rtplink::caps;
use crate::elements::network::rtplink::driver::Driver;
use crate::elements::network::rtplink::logging::{LogContext, SRC_CAT, log_state_change};
use crate::elements::network::rtplink::messages::BusReporter;
use crate::elements::network::rtplink::settings::{
    DEFAULT_EXTENSION_ID, DEFAULT_HOST, DEFAULT_PORT, MAX_PORT, Mode,
};
use ratecontrol_proto::session::receiver::{Receiver, ReceiverStats};
use ratecontrol_proto::session::tunnel::Tunnel;

#[derive(glib::Properties)]
#[properties(wrapper_type = super::RtpLinkSrc)]
pub(crate) struct RtpLinkSrc {
    #[property(name = "address", nick = "Address", blurb = "Local address to listen on (0.0.0.0 = all, of IPv4 and IPv6), or a multicast group",
        get, set, type = String, member = address, default = Some(DEFAULT_ADDRESS))]
    #[property(name = "port", nick = "Port", blurb = "Port to listen on, or for a caller the sender's port; RTCP from a plain sender uses port + 1",
        get, set, type = u32, member = port, minimum = 1, maximum = MAX_PORT, default = DEFAULT_PORT)]
    #[property(name = "encoding-name", nick = "Encoding name", blurb = "RTP encoding name, such as H264, VP8, H263-1998 or MP2T, for a sender that signals no format",
        get = |source: &Self| source.settings.lock().unwrap().encoding_name.clone().unwrap_or(DEFAULT_ENCODING.into()),
        set = |source: &Self, name: Option<String>| source.settings.lock().unwrap().encoding_name = name,
        type = String, default = Some(DEFAULT_ENCODING))]
    #[property(name = "caps", nick = "Caps", blurb = "Fields to add to the first stream's caps or to replace in them, such as media and clock-rate",
        get, set, type = Option<gst::Caps>, member = caps)]
    #[property(name = "latency", nick = "Latency", blurb = "Time allowed for sending and recovering a frame, in addition to the path's base delay, in milliseconds",
        get, set, type = u32, member = latency, default = DEFAULT_LATENCY)]
    #[property(name = "feedback-port", nick = "Feedback port", blurb = "Port of a plain sender for RTCP feedback (0 = the source port of its packets)",
        get, set, type = u32, member = feedback_port, maximum = 65_535)]
    #[property(name = "extension-id", nick = "Extension ID", blurb = "ID of the RTP header extension for transport-wide feedback",
        get, set, type = u32, member = extension_id, minimum = 1, maximum = 14, default = DEFAULT_EXTENSION_ID)]
    #[property(name = "mode", nick = "Mode", blurb = "Whether to connect to the peer or to listen",
        get, set, type = Mode, member = mode, builder(Mode::Listener))]
    #[property(name = "host", nick = "Host", blurb = "Host name or address of the sender, with mode=caller",
        get, set, type = String, member = host, default = Some(DEFAULT_HOST))]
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
        get = |this: &Self| this.messages.is_connected(), type = bool)]
    #[property(name = "keep-listening", nick = "Keep listening", blurb = "Wait for the next sender after an end of stream, instead of pushing EOS",
        get, set, type = bool, member = keep_listening, mutable_playing)]
    #[property(name = "request-key-frames", nick = "Request key frames", blurb = "Request a key frame after a late join, and after an unrecovered loss",
        get, set, type = bool, member = request_key_frames, default = true, mutable_playing)]
    #[property(name = "stats-interval", nick = "Statistics interval", blurb = "Time between element messages with stats, in milliseconds (0 = none)",
        get, set, type = u32, member = stats_interval, mutable_playing)]
    pub(super) settings: Mutex<Settings>,
    /// Lock order: before the driver's link.
    state: Mutex<Option<State>>,
    srcpad: gst::GhostPad,
    pub(super) messages: BusReporter,
}

impl RtpLinkSrc {
    fn open(&self) -> Result<(), gst::ErrorMessage> {
        let settings = self.settings.lock().unwrap().clone();
        let security = settings.security.load()?;
        let log = LogContext::new(*SRC_CAT, &*self.obj());
        let (sockets, destination) = settings.open_sockets(&security, &log)?;
        let receiver = Receiver::new(Duration::ZERO, settings.receiver_settings());
        let this = self.downgrade();
        let after_iteration = move |driver: &Driver<Receiver>| {
            _ = this.upgrade().map(|this| this.dispatch_outputs(driver))
        };
        let driver = Driver::start(
            Tunnel::new(receiver, security, settings.mode.into()),
            log,
            after_iteration,
        )?;
        *self.state.lock().unwrap() = Some(State::new(driver.clone(), settings, destination));
        let target = self.add_source(0).map(|source| source.pad());
        (self.srcpad.set_target(target.as_ref())).expect("the target pad is unlinked");
        driver.add_sockets(sockets)
    }

    fn close(&self) {
        let state = self.state.lock().unwrap().take();
        state.inspect(|state| state.driver.close());
        // It fails only for a pad that is linked to a new target.
        let _ = self.srcpad.set_target(gst::Pad::NONE);
        for source in self.obj().children() {
            self.remove_source(&source);
        }
    }

    /// Sends BYE to the sender, and creates the next session.
    fn stop_session(&self) {
        gst::info!(SRC_CAT, imp = self, "stopping session");
        self.with_state(|state| {
            state.reset();
            let (mut link, settings) = (state.driver.lock(), state.settings.receiver_settings());
            link.tunnel.endpoint.send_bye();
            link.transmit();
            link.tunnel.endpoint = Receiver::new(link.now(), settings);
        });
        self.messages.post_close(&self.element());
    }

    /// Returns `None` in the NULL state.
    pub(super) fn with_state<T>(&self, action: impl FnOnce(&mut State) -> T) -> Option<T> {
        self.state.lock().unwrap().as_mut().map(action)
    }

    fn driver(&self) -> Option<Arc<Driver<Receiver>>> {
        self.with_state(|state| state.driver.clone())
    }

    fn add_source(&self, index: usize) -> Option<StreamSource> {
        let log_id = format!("{}:{}", self.obj().name(), format_pad_name(index));
        let source = self.with_state(|state| {
            let source = StreamSource::new(
                log_id.into(),
                gst::ClockTime::from_mseconds(state.settings.latency.into()),
            );
            state.streams.insert(index, SrcStream::new(source.clone()));
            source
        })?;
        let this = self.downgrade();
        source
            .pad()
            .add_probe(gst::PadProbeType::EVENT_UPSTREAM, move |_, info| {
                if info
                    .event()
                    .is_some_and(|event| gst_video::ForceKeyUnitEvent::is(event))
                    && let Some(this) = this.upgrade()
                    && let Some(driver) = this.driver()
                {
                    gst::debug!(
                        SRC_CAT,
                        imp = this,
                        "stream {index}: downstream requests a key frame"
                    );
                    driver.update_link(|link, _| link.tunnel.endpoint.request_key_frame(index));
                    return gst::PadProbeReturn::Handled;
                }
                gst::PadProbeReturn::Ok
            });
        self.obj().add(&source).expect("the source has no parent");
        Some(source)
    }

    /// Adds the pad `src_{index}`, and its source, which the caller starts.
    pub(super) fn add_stream(&self, index: usize, caps: &gst::Caps) {
        let (bin, Some(source)) = (self.obj(), self.add_source(index)) else {
            return;
        };
        let template = bin
            .pad_template("src_%u")
            .expect("the class has the pad template");
        let pad = gst::GhostPad::builder_from_template_with_target(&template, &source.pad())
            .expect("the source's pad is unlinked")
            .name(format_pad_name(index))
            .build();
        gst::info!(SRC_CAT, imp = self, "adding pad {}", pad.name());
        let stream_id = pad.create_stream_id(&*bin, Some(&index.to_string()));
        // None of these fails for a new pad. Applications read its caps in `pad-added`.
        let _ = (
            pad.set_active(true),
            pad.store_sticky_event(&gst::event::StreamStart::new(&stream_id)),
            pad.store_sticky_event(&gst::event::Caps::new(caps)),
            // The last stream of this index may still be draining.
            bin.static_pad(&pad.name()).map(|old| bin.remove_pad(&old)),
            bin.add_pad(&pad),
        );
    }

    pub(super) fn remove_drained_sources(&self) {
        let is_drained =
            |source: &mut StreamSource| source.pad().pad_flags().contains(gst::PadFlags::EOS);
        let drained = self.with_state(|state| {
            let drained: Vec<_> = state.closing_sources.extract_if(.., is_drained).collect();
            state.frames =
                (drained.iter()).fold(state.frames, |sum, source| sum.add(source.frame_counts()));
            drained
        });
        for source in drained.into_iter().flatten() {
            self.obj().call_async(move |bin| {
                // The streaming thread holds this lock until the EOS has been pushed.
                drop(source.pad().stream_lock());
                bin.imp().remove_source(source.upcast_ref());
            });
        }
    }

    fn remove_source(&self, source: &gst::Element) {
        let targets_source = |pad: &gst::Pad| {
            let target = pad
                .downcast_ref::<gst::GhostPad>()
                .and_then(GhostPadExt::target);
            *pad != self.srcpad
                && target.and_then(|target| target.parent_element()).as_ref() == Some(source)
        };
        let pad = self.obj().src_pads().into_iter().find(targets_source);
        source.set_locked_state(true);
        // None of these fails for a child or a pad of this bin.
        let _ = (
            source.set_state(gst::State::Null),
            self.obj().remove(source),
            pad.map(|pad| self.obj().remove_pad(&pad)),
        );
    }

    fn stats(&self) -> gst::Structure {
        let stats = self.with_state(|state| {
            let (frames, link) = (state.frame_counts(), state.driver.lock());
            stats::build_structure(
                &link.tunnel.endpoint.stats(link.now()),
                link.tunnel.rejected_count,
                frames,
            )
        });
        stats.unwrap_or_else(|| {
            stats::build_structure(&ReceiverStats::default(), 0, FrameCounts::default())
        })
    }
}

#[glib::object_subclass]
impl ObjectSubclass for RtpLinkSrc {
    const NAME: &'static str = "GstRtpLinkSrc";
    type Type = super::RtpLinkSrc;
    type ParentType = gst::Bin;

    fn with_class(class: &Self::Class) -> Self {
        Self {
            settings: Mutex::default(),
            state: Mutex::default(),
            srcpad: gst::GhostPad::from_template(
                &class
                    .pad_template("src")
                    .expect("the class has the pad template"),
            ),
            messages: BusReporter::default(),
        }
    }
}

impl ObjectImpl for RtpLinkSrc {
    fn properties() -> &'static [glib::ParamSpec] {
        static PROPERTIES: LazyLock<Vec<glib::ParamSpec>> = LazyLock::new(|| {
            let stats = build_stats_property(
                "Rate, loss, recovery, delay, freezes and per-path statistics",
            );
            [RtpLinkSrc::derived_properties(), &[stats]].concat()
        });
        &PROPERTIES
    }

    fn property(&self, id: usize, spec: &glib::ParamSpec) -> glib::Value {
        match spec.name() {
            "stats" => self.stats().into(),
            _ => self.derived_property(id, spec),
        }
    }

    fn set_property(&self, id: usize, value: &glib::Value, spec: &glib::ParamSpec) {
        self.derived_set_property(id, value, spec);
    }

    fn constructed(&self) {
        self.parent_constructed();
        let bin = self.obj();
        bin.set_suppressed_flags(gst::ElementFlags::SOURCE | gst::ElementFlags::SINK);
        bin.set_element_flags(gst::ElementFlags::SOURCE);
        bin.add_pad(&self.srcpad)
            .expect("the bin has no pad named src");
    }
}

impl GstObjectImpl for RtpLinkSrc {}

impl BinImpl for RtpLinkSrc {}

impl ElementImpl for RtpLinkSrc {
    fn metadata() -> Option<&'static gst::subclass::ElementMetadata> {
        static METADATA: LazyLock<gst::subclass::ElementMetadata> = LazyLock::new(|| {
            gst::subclass::ElementMetadata::new(
                "RTP link receiver",
                "Source/Network/RTP",
                "Receives RTP streams over UDP, recovers lost packets, and outputs each frame once it is complete",
                "The ratecontrol authors",
            )
        });
        Some(&METADATA)
    }

    fn pad_templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: LazyLock<[gst::PadTemplate; 2]> = LazyLock::new(|| {
            let sometimes_template = gst::PadTemplate::new(
                "src_%u",
                gst::PadDirection::Src,
                gst::PadPresence::Sometimes,
                &caps::create_rtp_caps(),
            );
            [
                pad_template("src", gst::PadDirection::Src, &caps::create_rtp_caps()),
                sometimes_template.expect("the pad template name is valid"),
            ]
        });
        &*TEMPLATES
    }

    fn send_event(&self, event: gst::Event) -> bool {
        if event.type_() != gst::EventType::Eos {
            return self.parent_send_event(event);
        }
        gst::info!(SRC_CAT, imp = self, "EOS from the application");
        if let Some(driver) = self.driver() {
            driver.lock().is_running = false;
        }
        self.end_all_streams()
    }

    fn change_state(
        &self,
        transition: gst::StateChange,
    ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
        log_state_change(*SRC_CAT, self.obj().upcast_ref(), transition);
        let set_running = |is_running| {
            self.driver()
                .map(|driver| driver.update_link(|link, _| link.is_running = is_running))
        };
        match transition {
            gst::StateChange::NullToReady => self.open().map_err(|error| {
                self.close();
                self.post_error_message(error);
                gst::StateChangeError
            })?,
            gst::StateChange::ReadyToPaused => self.messages.reset(),
            gst::StateChange::PlayingToPaused => _ = set_running(false),
            _ => {}
        }
        let result = self.parent_change_state(transition);
        match transition {
            gst::StateChange::PausedToPlaying => _ = set_running(true),
            gst::StateChange::PausedToReady => self.stop_session(),
            gst::StateChange::ReadyToNull => self.close(),
            _ => {}
        }
        result
    }
}
