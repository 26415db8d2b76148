//! The sending session and its sockets. It exists in every element state but NULL.

use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use gst::glib;

use super::mtu::PacketSizes;
use super::paths::{CallerPath, CallerPaths, PathError};
use super::settings::{Recovery, Settings};
use super::stats;
use crate::elements::network::pacing::PacerSettings;
use crate::elements::network::rtplink::destination::resolve_local_address;
use crate::elements::network::rtplink::driver::Driver;
use crate::elements::network::rtplink::logging::LogContext;
use crate::elements::network::rtplink::settings::Mode;
use crate::elements::network::rtplink::socket::{SendError, Socket};
use ratecontrol_proto::session::sender::{self, PeerMode, Sender, SessionConfig};
use ratecontrol_proto::session::tunnel::{Security, Tunnel};

pub(super) struct Transmitter {
    pub driver: Arc<Driver<Sender>>,
    /// The settings at the transition from NULL to READY.
    initial_settings: Settings,
    security: Security,
    /// Lock order: before the driver's link.
    paths: Mutex<CallerPaths>,
    sizes: Mutex<PacketSizes>,
    log: LogContext,
}

impl Transmitter {
    pub fn open(
        settings: Settings,
        log: LogContext,
        after_iteration: impl Fn() + Send + 'static,
    ) -> Result<Self, gst::ErrorMessage> {
        let security = settings.security.load()?;
        let idle_session = create_session(
            Duration::ZERO,
            &settings,
            security.clone(),
            PeerMode::NativeOrPlain,
        );
        let transmitter = Self {
            driver: Driver::start(idle_session, log.clone(), move |_| after_iteration())?,
            sizes: Mutex::new(PacketSizes::new(settings.mtu, security.is_encrypted())),
            initial_settings: settings,
            security,
            paths: Mutex::default(),
            log,
        };
        let settings = &transmitter.initial_settings;
        if settings.mode == Mode::Listener {
            let address = resolve_local_address("host", &settings.host, settings.port as u16)?;
            transmitter.driver.add_sockets([Socket::listen(address)?])?;
        }
        transmitter.set_paths(settings.paths.as_deref())?;
        Ok(transmitter)
    }

    /// If `list` is invalid, the paths stay as they are.
    pub fn set_paths(&self, list: Option<&str>) -> Result<(), gst::ErrorMessage> {
        let (settings, list) = (&self.initial_settings, list.unwrap_or_default());
        if settings.mode == Mode::Listener {
            return match list.trim().is_empty() {
                true => Ok(()),
                false => Err(gst::error_msg!(
                    gst::LibraryError::Settings,
                    ("A sender with mode=listener has one path. Remove paths, or set mode=caller.")
                )),
            };
        }
        let list = CallerPath::parse_list(
            list,
            (&settings.host, settings.port as u16),
            &self.security,
            &self.log,
        )?;
        let mut paths = self.paths.lock().unwrap();
        (self.driver).update_link(|link, _| paths.replace(link, list, settings.bind_port as u16))
    }

    /// Starts a new session.
    pub fn start(&self) {
        let paths = self.paths.lock().unwrap();
        let peer_mode = match self.initial_settings.mode {
            Mode::Listener => PeerMode::Listening,
            _ if self.security.is_encrypted() => PeerMode::NativeOnly,
            _ if paths.has_peer(|ip| ip.is_multicast()) => PeerMode::Multicast,
            _ => PeerMode::NativeOrPlain,
        };
        gst::info!(
            self.log.category,
            id = &self.log.name,
            "starting session: peer mode {peer_mode:?}, encrypted {}",
            self.security.is_encrypted()
        );
        self.driver.update_link(|link, now| {
            link.tunnel = create_session(
                now,
                &self.initial_settings,
                self.security.clone(),
                peer_mode,
            );
            paths.apply_routes(link);
            link.is_running = true;
        });
    }

    pub fn stop(&self) {
        gst::info!(self.log.category, id = &self.log.name, "stopping session");
        self.driver.update_link(|link, now| {
            link.tunnel.endpoint.send_bye(now);
            link.transmit();
            link.is_running = false;
        });
    }

    /// Call it again when the peer's address or the packet sizes have changed.
    pub fn configure(&self, pacing: PacerSettings, sink_settings: &Settings) {
        let sizes = self.packet_sizes();
        self.driver.update_link(|link, now| {
            // Until the peer's address is known, it may be IPv6.
            let is_ipv6 = !link.tunnel.endpoint.has_only_ipv4_paths();
            let settings = sender::SenderSettings {
                limits: pacing.rate_limits(),
                pacing: pacing.pacer_config(),
                overhead: sizes.datagram_overhead(pacing.packet_overhead, is_ipv6),
                size_limit: Some(sizes.datagram_size_limit(is_ipv6)),
                is_rtx_enabled: matches!(sink_settings.recovery, Recovery::Auto | Recovery::Resend),
                is_fec_enabled: matches!(sink_settings.recovery, Recovery::Auto | Recovery::Fec),
                rtx_payload_type: (sink_settings.rtx_payload_type > 0)
                    .then_some(sink_settings.rtx_payload_type as u8),
            };
            gst::debug!(
                self.log.category,
                id = &self.log.name,
                "applying {settings:?}"
            );
            link.tunnel.endpoint.configure(now, settings);
        });
    }

    pub fn packet_sizes(&self) -> PacketSizes {
        *self.sizes.lock().unwrap()
    }

    /// See [`PacketSizes::fall_back`].
    pub fn fall_back_to_default_mtu(&self) -> bool {
        self.sizes.lock().unwrap().fall_back()
    }

    pub fn extension_id(&self) -> u8 {
        self.initial_settings.extension_id as u8
    }

    /// Resolves names and reopens sockets as needed, and returns the new errors.
    pub fn maintain_paths(&self, is_connected: bool) -> Vec<PathError> {
        let mut paths = self.paths.lock().unwrap();
        let mut link = self.driver.lock();
        let mut errors = paths.maintain(&mut link, is_connected, self.security.is_encrypted());
        // The remaining errors are a listener's. An unreachable caller is reported by its timeout.
        let remaining = std::mem::take(&mut link.send_errors).into_values();
        errors.extend(
            remaining
                .filter(|error| matches!(error, SendError::TooLarge))
                .map(|error| {
                    let path = LISTENER_PATH_NAME.into();
                    PathError::Send { path, error }
                }),
        );
        errors
    }

    pub fn stats(&self) -> gst::Structure {
        let paths = self.paths.lock().unwrap();
        let mut link = self.driver.lock();
        let now = link.now();
        let get_path_name = |socket| paths.path_name(socket).unwrap_or(LISTENER_PATH_NAME.into());
        stats::build_structure(
            &link.tunnel.endpoint.stats(now),
            link.tunnel.rejected_count,
            get_path_name,
        )
    }
}

const LISTENER_PATH_NAME: &str = "caller";

impl Drop for Transmitter {
    fn drop(&mut self) {
        self.driver.close();
    }
}

fn create_session(
    now: Duration,
    settings: &Settings,
    security: Security,
    peer_mode: PeerMode,
) -> Tunnel<Sender> {
    let config = SessionConfig {
        id: glib::random_int(),
        extension_id: settings.extension_id as u8,
        epoch: (SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()).saturating_sub(now),
        peer_mode,
    };
    let sender = Sender::new(now, config, sender::SenderSettings::default());
    Tunnel::new(sender, security, settings.mode.into())
}
