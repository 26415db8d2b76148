use std::sync::atomic::Ordering;
use std::sync::{Arc, LazyLock, Mutex, mpsc};
use std::thread::JoinHandle;

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;

use super::endpoint::{Endpoint, mask_url};
use super::ice_servers::IceServers;
use super::peer::REQUIRED_FACTORIES;
use super::signalling::Server;
use super::stream::SinkStream;
use super::supervisor::{SessionSupervisor, SharedState};
use crate::elements::base::children;
use crate::elements::base::declarations::{build_stats_property, mask_secret};
use crate::elements::network::pacing::{PacerSettings, PacerStats};

/// Each stream uses one of the 32 dynamic payload types.
const MAX_STREAMS: usize = 16;

#[derive(Clone, Default)]
struct Settings {
    endpoint: Option<String>,
    auth_token: Option<String>,
    insecure: bool,
    stun_server: Option<String>,
    turn_server: Option<String>,
}

#[derive(glib::Properties)]
#[properties(wrapper_type = super::WhipLinkSink)]
pub(crate) struct WhipLinkSink {
    #[property(name = "endpoint", nick = "Endpoint", blurb = "The server's WHIP address, http:// or https://; all but its origin is masked when read",
        get = |sink: &Self| sink.settings.lock().unwrap().endpoint.as_deref().map(mask_url), set, type = Option<String>, member = endpoint)]
    #[property(name = "auth-token", nick = "Authorization token", blurb = "Bearer token for the server; masked when read",
        get = |sink: &Self| mask_secret(&sink.settings.lock().unwrap().auth_token), set, type = Option<String>, member = auth_token)]
    #[property(name = "insecure", nick = "Insecure", blurb = "Allow auth-token over http:// to a host that is not loopback",
        get, set, type = bool, member = insecure)]
    #[property(name = "stun-server", nick = "STUN server", blurb = "STUN server, as stun://HOST:PORT (unset = none)",
        get, set, type = Option<String>, member = stun_server)]
    #[property(name = "turn-server", nick = "TURN server", blurb = "TURN server, as turn://USER:PASSWORD@HOST:PORT; masked when read",
        get = |sink: &Self| mask_secret(&sink.settings.lock().unwrap().turn_server), set, type = Option<String>, member = turn_server)]
    settings: Mutex<Settings>,
    pacer_settings: Arc<Mutex<PacerSettings>>,
    shared: Arc<SharedState>,
    supervisor: Mutex<Option<(mpsc::Sender<()>, JoinHandle<()>)>>,
}

impl WhipLinkSink {
    fn parse_endpoint(&self) -> Result<Endpoint, gst::ErrorMessage> {
        let settings = self.settings.lock().unwrap();
        Endpoint::new(
            settings.endpoint.as_deref(),
            settings.auth_token.clone(),
            settings.insecure,
        )
        .map_err(|error| gst::error_msg!(gst::LibraryError::Settings, ("{error}")))
    }

    fn parse_ice_servers(&self) -> Result<IceServers, gst::ErrorMessage> {
        let settings = self.settings.lock().unwrap().clone();
        let servers = IceServers {
            stun: settings.stun_server.filter(|text| !text.is_empty()),
            turn: settings.turn_server.filter(|text| !text.is_empty()),
        };
        match servers.validate() {
            Ok(()) => Ok(servers),
            Err(error) => Err(gst::error_msg!(gst::LibraryError::Settings, ("{error}"))),
        }
    }

    fn check_requirements(&self) -> Result<(), gst::ErrorMessage> {
        for factory in REQUIRED_FACTORIES {
            children::require_factory(self.obj().upcast_ref(), factory)?;
        }
        self.parse_endpoint()
            .and(self.parse_ice_servers())
            .map(drop)
    }

    fn start(&self) -> Result<(), gst::ErrorMessage> {
        // After a flushing seek, PAUSED to PLAYING occurs again without PLAYING to PAUSED.
        if self.supervisor.lock().unwrap().is_some() {
            return Ok(());
        }
        self.shared.link.is_lost.store(false, Ordering::Relaxed);
        let (stop_sender, stop_receiver) = mpsc::channel();
        let supervisor = SessionSupervisor {
            bin: self.obj().clone().upcast(),
            shared: self.shared.clone(),
            server: Server::new(self.parse_endpoint()?),
            ice_servers: self.parse_ice_servers()?,
            stop_receiver,
        };
        let thread = (std::thread::Builder::new()
            .name("whip".into())
            .spawn(move || supervisor.run()))
        .map_err(|cause| {
            gst::error_msg!(
                gst::CoreError::Thread,
                ("Cannot start the WHIP thread: {cause}.")
            )
        })?;
        *self.supervisor.lock().unwrap() = Some((stop_sender, thread));
        Ok(())
    }

    fn stop(&self) {
        let supervisor = self.supervisor.lock().unwrap().take();
        if let Some((stop_sender, thread)) = supervisor {
            drop(stop_sender);
            if thread.join().is_err() {
                gst::element_imp_error!(
                    self,
                    gst::CoreError::Thread,
                    ("The WHIP thread has panicked.")
                );
            }
        }
    }

    fn reset_streams(&self) {
        let link = &self.shared.link;
        link.frames_dropped.store(0, Ordering::Relaxed);
        link.has_posted_setup_drops.store(false, Ordering::Relaxed);
        link.warnings.reset();
        let streams = self.shared.streams.lock().unwrap().clone();
        streams.iter().for_each(|stream| stream.reset());
    }

    fn stats(&self) -> gst::Structure {
        let pacer = self.shared.pacer.lock().unwrap().clone();
        let create_idle_stats = || PacerStats {
            bitrate: (self.pacer_settings.lock().unwrap().initial_rate()).unwrap_or_default(),
            ..PacerStats::default()
        };
        let pacer_stats = PacerStats {
            // This counter includes the drops of every session's pacer.
            dropped_frames: self.shared.link.frames_dropped.load(Ordering::Relaxed),
            ..(pacer.as_ref()).map_or_else(create_idle_stats, |pacer| pacer.stats())
        };
        let mut stats = pacer_stats.to_structure();
        stats.set_name("application/x-whiplinksink-stats");
        stats.set("connected", pacer.is_some());

        stats
    }
}

#[glib::object_subclass]
impl ObjectSubclass for WhipLinkSink {
    const NAME: &'static str = "GstWhipLinkSink";
    type Type = super::WhipLinkSink;
    type ParentType = gst::Bin;

    fn new() -> Self {
        Self {
            settings: Mutex::default(),
            pacer_settings: Arc::new(Mutex::new(PacerSettings::SINK_DEFAULT)),
            shared: Arc::default(),
            supervisor: Mutex::default(),
        }
    }
}

impl ObjectImpl for WhipLinkSink {
    fn properties() -> &'static [glib::ParamSpec] {
        static PROPERTIES: LazyLock<Vec<glib::ParamSpec>> = LazyLock::new(|| {
            let pacer_properties = ["bitrate", "min-bitrate", "stats-interval", "start-bitrate"]
                .map(|name| PacerSettings::SINK_DEFAULT.create_param_spec(name));
            let stats =
                build_stats_property("Connection state, and the statistics of the session's pacer");
            [
                WhipLinkSink::derived_properties(),
                &pacer_properties,
                &[stats],
            ]
            .concat()
        });
        &PROPERTIES
    }

    fn property(&self, id: usize, spec: &glib::ParamSpec) -> glib::Value {
        match spec.name() {
            "stats" => self.stats().to_value(),
            name if id > Self::derived_properties().len() => {
                self.pacer_settings.lock().unwrap().property(name)
            }
            _ => self.derived_property(id, spec),
        }
    }

    fn set_property(&self, id: usize, value: &glib::Value, spec: &glib::ParamSpec) {
        match id > Self::derived_properties().len() {
            true => (self.pacer_settings.lock().unwrap()).set_property(spec.name(), value),
            false => self.derived_set_property(id, value, spec),
        }
    }

    fn constructed(&self) {
        self.parent_constructed();
        self.obj().set_suppressed_flags(gst::ElementFlags::SINK);
        self.obj().set_element_flags(gst::ElementFlags::SINK);
    }
}

impl GstObjectImpl for WhipLinkSink {}

impl BinImpl for WhipLinkSink {}

impl ElementImpl for WhipLinkSink {
    fn metadata() -> Option<&'static gst::subclass::ElementMetadata> {
        static METADATA: LazyLock<gst::subclass::ElementMetadata> = LazyLock::new(|| {
            gst::subclass::ElementMetadata::new(
                "WHIP link sender",
                "Sink/Network/WebRTC",
                "Sends RTP streams to a WHIP server with congestion control",
                "The ratecontrol authors",
            )
        });
        Some(&METADATA)
    }

    fn pad_templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: LazyLock<[gst::PadTemplate; 1]> = LazyLock::new(|| {
            let caps = gst::Caps::new_empty_simple("application/x-rtp");
            let template = gst::PadTemplate::new(
                "sink_%u",
                gst::PadDirection::Sink,
                gst::PadPresence::Request,
                &caps,
            );
            [template.expect("the pad template name is valid")]
        });
        &*TEMPLATES
    }

    fn request_new_pad(
        &self,
        template: &gst::PadTemplate,
        name: Option<&str>,
        _: Option<&gst::Caps>,
    ) -> Option<gst::Pad> {
        let bin = self.obj();
        let name = (0..MAX_STREAMS)
            .map(|index| format!("sink_{index}"))
            .find(|candidate| {
                bin.static_pad(candidate).is_none() && name.is_none_or(|name| name == candidate)
            })?;
        let stream = SinkStream::new(self.pacer_settings.clone(), self.shared.link.clone());
        bin.add(&stream.sink).ok()?;
        let pad = gst::GhostPad::builder_from_template(template)
            .name(name)
            .build();
        pad.set_target(Some(&stream.pad())).ok()?;
        stream.sink.sync_state_with_parent().ok()?;
        bin.add_pad(&pad).ok()?;
        self.shared.streams.lock().unwrap().push(stream);
        Some(pad.upcast())
    }

    fn release_pad(&self, pad: &gst::Pad) {
        let target = pad
            .downcast_ref::<gst::GhostPad>()
            .and_then(|pad| pad.target());
        let Some(sink) = target.and_then(|target| target.parent_element()) else {
            return;
        };
        (self.shared.streams.lock().unwrap()).retain(|stream| stream.sink != sink);
        sink.set_locked_state(true);
        // None of them fails for a pad and a child of this bin.
        let _ = (
            sink.set_state(gst::State::Null),
            self.obj().remove(&sink),
            self.obj().remove_pad(pad),
        );
    }

    fn change_state(
        &self,
        transition: gst::StateChange,
    ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
        let setup_result = match transition {
            gst::StateChange::NullToReady => self.check_requirements(),
            gst::StateChange::ReadyToPaused => {
                self.reset_streams();
                Ok(())
            }
            gst::StateChange::PausedToPlaying => self.start(),
            _ => Ok(()),
        };
        setup_result.map_err(|error| {
            self.post_error_message(error);
            gst::StateChangeError
        })?;
        let result = self.parent_change_state(transition);
        if transition.next() < transition.current() || result.is_err() {
            self.stop();
        }
        result
    }
}
