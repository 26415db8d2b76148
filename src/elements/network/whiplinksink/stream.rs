//! One input stream: forwards samples from its `appsink` to the current session, and link reports back.
//!
//! A non-live stream blocks during session set-up, and is then delayed by that time. A live stream
//! cannot block, so its frames are dropped and counted until a session is connected.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use gst::prelude::*;
use gst_base::prelude::*;

use super::frame_counter::FrameCounter;
use super::track::Track;
use crate::elements::base::payloader_mtu::lower_default_payloader_mtu;
use crate::elements::base::warn_once::WarnOnce;
use crate::elements::network::pacing::{PacerSettings, create_key_frame_request};
use crate::elements::network::ratepacer::RatePacer;
use crate::signal::link;
use ratecontrol_core::buffer_model::{LinkEvent, LinkReport, ReceiverState};
use ratecontrol_core::units::Bits;
use ratecontrol_proto::congestion::FeedbackSource;

/// IPv6's minimum MTU of 1280, less the IPv6 and UDP headers and the longest SRTP tag.
const MAX_RTP_PACKET_SIZE: usize = 1280 - 40 - 8 - 16;
/// Leaves 16 bytes for header extensions, which are added after packetization.
const PAYLOADER_MTU: u32 = MAX_RTP_PACKET_SIZE as u32 - 16;
const POLL_INTERVAL: Duration = Duration::from_millis(5);
/// A stream that is not live waits while its backlog is older than this.
const MAX_BACKLOG_AGE: Duration = Duration::from_millis(500);
/// A warning is posted once the backlog has delayed a stream by more than this.
const MAX_LATENESS: Duration = Duration::from_secs(2);
/// At EOS, the session outlasts the last packet by this and two RTTs, to answer NACKs.
const NACK_DELAY: Duration = Duration::from_millis(200);

/// State shared by all streams of the element.
#[derive(Default)]
pub(super) struct LinkState {
    /// Whether a session has failed and no other has connected since. No stream waits then.
    pub is_lost: AtomicBool,
    pub frames_dropped: Arc<AtomicU64>,
    pub warnings: WarnOnce,
    pub has_posted_setup_drops: AtomicBool,
}

#[derive(Clone)]
pub(super) struct Connection {
    pub track: Arc<Track>,
    pub pacer: RatePacer,
}

#[derive(Default)]
struct State {
    connection: Option<Connection>,
    has_connected: bool,
    /// The running time of the sample that waits for a connection.
    pending_sample_time: Option<Duration>,
    /// The session's running time minus the stream's running time.
    time_offset: Duration,
    /// The cached result of a latency query.
    is_live: Option<bool>,
    /// Whether a session's pacer answered the latest link query.
    has_link_report: bool,
}

pub(super) struct SinkStream {
    pub sink: gst_app::AppSink,
    pub frames: Arc<Mutex<FrameCounter>>,
    link: Arc<LinkState>,
    state: Mutex<State>,
}

impl SinkStream {
    pub fn new(pacer_settings: Arc<Mutex<PacerSettings>>, link: Arc<LinkState>) -> Arc<Self> {
        let sink = gst_app::AppSink::builder()
            .buffer_list(true)
            .enable_last_sample(false)
            .processing_deadline(gst::ClockTime::ZERO)
            .build();
        let this = Arc::new(Self {
            sink,
            frames: Arc::new(Mutex::new(FrameCounter::new(link.frames_dropped.clone()))),
            link,
            state: Mutex::default(),
        });

        let stream = Arc::downgrade(&this);
        let on_sample = move |_: &_| {
            stream
                .upgrade()
                .ok_or(gst::FlowError::Flushing)?
                .handle_sample()
        };
        let stream = Arc::downgrade(&this);
        let on_eos = move |_: &_| stream.upgrade().map_or((), |stream| stream.handle_eos());
        (this.sink).set_callbacks(
            gst_app::AppSinkCallbacks::builder()
                .new_sample(on_sample)
                .eos(on_eos)
                .build(),
        );

        let stream = Arc::downgrade(&this);
        let query_probe_type = gst::PadProbeType::QUERY_DOWNSTREAM | gst::PadProbeType::PUSH;
        this.pad().add_probe(query_probe_type, move |pad, info| {
            if info
                .query()
                .is_some_and(|query| matches!(query.view(), gst::QueryView::Caps(_)))
            {
                lower_default_payloader_mtu(pad, PAYLOADER_MTU);
            }
            let probe_result =
                (stream.upgrade().zip(info.query_mut())).and_then(|(stream, query)| {
                    link::handle_query(query, pad, |time, _| {
                        stream.query_link(time, &pacer_settings)
                    })?
                    .then(|| {
                        link::set_receiver_state(query, stream.read_receiver_state());
                        gst::PadProbeReturn::Handled
                    })
                });
            probe_result.unwrap_or(gst::PadProbeReturn::Ok)
        });

        let stream = Arc::downgrade(&this);
        let event_probe_type = gst::PadProbeType::EVENT_DOWNSTREAM | gst::PadProbeType::EVENT_FLUSH;
        this.pad().add_probe(event_probe_type, move |pad, info| {
            match (stream.upgrade(), info.event().map(|event| event.view())) {
                (Some(stream), Some(gst::EventView::FlushStop(flush))) if flush.resets_time() => {
                    stream.set_time_offset(Duration::ZERO)
                }
                (Some(stream), Some(gst::EventView::Caps(_))) => {
                    stream.state.lock().unwrap().is_live = None;
                    // An element upstream may have answered the payloader's caps query itself.
                    lower_default_payloader_mtu(pad, PAYLOADER_MTU);
                }
                _ => {}
            }
            gst::PadProbeReturn::Ok
        });
        this
    }

    pub fn pad(&self) -> gst::Pad {
        self.sink.sink_pads().remove(0)
    }

    fn as_base_sink(&self) -> &gst_base::BaseSink {
        (self.sink.dynamic_cast_ref()).expect("appsink is a GstBaseSink")
    }

    /// Resets the state at the transition from READY to PAUSED.
    pub fn reset(&self) {
        *self.state.lock().unwrap() = State::default();
        self.set_time_offset(Duration::ZERO);
    }

    /// Whether the stream has ended without caps, so that a session cannot include it.
    pub fn is_empty(&self) -> bool {
        let pad = self.pad();
        pad.pad_flags().contains(gst::PadFlags::EOS) && !pad.has_current_caps()
    }

    pub fn is_live(&self) -> bool {
        if let Some(is_live) = self.state.lock().unwrap().is_live {
            return is_live;
        }
        let mut query = gst::query::Latency::new();
        let is_live = self.pad().peer_query(&mut query) && query.result().0;
        self.state.lock().unwrap().is_live = Some(is_live);
        is_live
    }

    /// Returns the time since the sample that waits for a connection was due.
    pub fn measure_hold_time(&self) -> Option<Duration> {
        let due = self.state.lock().unwrap().pending_sample_time?
            + Duration::from(self.as_base_sink().latency());
        Some(Duration::from(self.sink.current_running_time()?).saturating_sub(due))
    }

    /// Delays the stream by `offset`.
    pub fn set_time_offset(&self, offset: Duration) {
        self.state.lock().unwrap().time_offset = offset;
        self.sink
            .set_ts_offset(offset.as_nanos().try_into().unwrap_or(i64::MAX));
    }

    pub fn connect(&self, connection: Connection) {
        let mut state = self.state.lock().unwrap();
        (state.connection, state.has_connected) = (Some(connection), true);
        drop(state);
        self.pad().push_event(create_key_frame_request());
    }

    pub fn disconnect(&self) {
        let connection = self.state.lock().unwrap().connection.take();
        drop(connection);
    }

    /// Returns `None` without a connection, or if the connection predates a seek.
    fn connection(&self) -> Option<Connection> {
        let connection = self.state.lock().unwrap().connection.clone();
        connection.filter(|connection| connection.track.source.base_time() == self.sink.base_time())
    }

    fn is_flushing(&self) -> bool {
        self.pad().pad_flags().contains(gst::PadFlags::FLUSHING)
    }

    /// Whether a state change needs the preroll lock, which the sink holds during its callbacks.
    fn is_leaving_playing(&self) -> bool {
        let (_, _, pending) = self.sink.state(gst::ClockTime::ZERO);
        !matches!(pending, gst::State::VoidPending | gst::State::Playing)
    }

    /// Returns once the sample at `time` can be sent, or the link is lost.
    fn wait_for_capacity(&self, time: Option<Duration>) -> Result<(), gst::FlowError> {
        let result = loop {
            let is_ready = match self.connection() {
                Some(Connection { track, .. }) => track.backlog_age() <= Some(MAX_BACKLOG_AGE),
                None => self.link.is_lost.load(Ordering::Relaxed),
            };
            if is_ready {
                break Ok(());
            }
            self.state.lock().unwrap().pending_sample_time = time;
            self.warn_if_late();
            if self.is_flushing() {
                break Err(gst::FlowError::Flushing);
            } else if !self.is_leaving_playing() {
                std::thread::sleep(POLL_INTERVAL);
            } else if let Err(error) = self.as_base_sink().wait_preroll() {
                break Err(error);
            }
        };
        self.state.lock().unwrap().pending_sample_time = None;
        result
    }

    fn warn_if_late(&self) {
        // Read the connection first, since `time_offset` is set before it.
        let is_connected = self.connection().is_some();
        let offset = self.state.lock().unwrap().time_offset;
        if is_connected && self.measure_hold_time() > Some(offset + MAX_LATENESS) {
            let text = "The stream's bit rate exceeds the link's, so it is sent slower than real \
                        time. Raise bitrate, or let the encoder follow the link with adaptiveq.";
            (self.link.warnings).post(&self.parent_bin(), "late", gst::ResourceError::Write, text);
        }
    }

    /// Delays EOS until the last packet has left, since the application may then end the session.
    fn handle_eos(&self) {
        let mut last_backlog_time = Instant::now();
        while let Some(Connection { track, pacer }) = self.connection() {
            if track.backlog_age().is_some() {
                last_backlog_time = Instant::now();
            }
            let is_drained =
                last_backlog_time.elapsed() > NACK_DELAY + 2 * pacer.stats().transport.rtt;
            if is_drained || self.is_flushing() || self.is_leaving_playing() {
                return;
            }
            std::thread::sleep(POLL_INTERVAL);
        }
        let has_connected = self.state.lock().unwrap().has_connected;
        if !has_connected && self.link.has_posted_setup_drops.load(Ordering::Relaxed) {
            let text =
                "All frames were dropped: the live stream reached EOS during WHIP session set-up.";
            (self.link.warnings).post(&self.parent_bin(), "eos", gst::ResourceError::Write, text);
        }
    }

    /// Returns the element that is the source of bus messages.
    fn parent_bin(&self) -> gst::Element {
        (self.sink.parent().and_downcast()).unwrap_or_else(|| self.sink.clone().upcast())
    }

    fn handle_sample(&self) -> Result<gst::FlowSuccess, gst::FlowError> {
        let sample = self
            .sink
            .pull_sample()
            .map_err(|_| gst::FlowError::Flushing)?;
        let list_packets = sample
            .buffer_list()
            .into_iter()
            .flat_map(|list| list.iter_owned());
        let is_live = self.is_live();
        for packet in sample.buffer_owned().into_iter().chain(list_packets) {
            let time = (sample.segment()).and_then(|segment| link::frame_time(segment, &packet));
            if !is_live {
                self.wait_for_capacity(time)?;
            }
            if self.send_or_drop(packet, time).is_err() {
                gst::element_error!(
                    self.sink,
                    gst::StreamError::Format,
                    ("A buffer is not a valid RTP packet, or has two-byte header extensions. Put a payloader before whiplinksink.")
                );
                return Err(gst::FlowError::Error);
            }
        }
        Ok(gst::FlowSuccess::Ok)
    }

    fn send_or_drop(
        &self,
        packet: gst::Buffer,
        time: Option<Duration>,
    ) -> Result<(), gst::glib::BoolError> {
        let timestamp = gst_rtp::RTPBuffer::from_buffer_readable(&packet)?.timestamp();
        let frame_index = self.frames.lock().unwrap().index_packet(timestamp);
        let Some(Connection { track, .. }) = self.connection() else {
            self.frames.lock().unwrap().count_dropped([frame_index]);
            self.post_setup_drops();
            return Ok(());
        };
        let offset = self.state.lock().unwrap().time_offset;
        let size = track.send_packet(packet, time.map(|time| time + offset), frame_index)?;
        if size > MAX_RTP_PACKET_SIZE {
            let text = format_args!(
                "An RTP packet of {size} bytes may exceed an IP packet of 1280 bytes, and be lost \
                 on a path such as a VPN. Set the payloader's mtu to {PAYLOADER_MTU} or less."
            );
            (self.link.warnings).post(
                &self.parent_bin(),
                "mtu",
                gst::ResourceError::Settings,
                text,
            );
        }
        Ok(())
    }

    fn read_receiver_state(&self) -> ReceiverState {
        let stats = self.connection().map(|connection| connection.pacer.stats());
        match stats.map(|stats| stats.transport.feedback_source) {
            None | Some(FeedbackSource::TimedOut) => ReceiverState::Absent,
            Some(_) => ReceiverState::Responsive,
        }
    }

    /// Posts once that frames are dropped during session set-up. A lost link has a separate warning.
    fn post_setup_drops(&self) {
        if !self.link.is_lost.load(Ordering::Relaxed)
            && !self
                .link
                .has_posted_setup_drops
                .swap(true, Ordering::Relaxed)
        {
            gst::element_info!(
                self.parent_bin(),
                gst::ResourceError::Write,
                ("Live frames are dropped until the WHIP session is connected.")
            );
        }
    }

    /// Until the session's pacer has counted a frame, the encoder gets only the start rate. With a
    /// report it would count all frames that were dropped earlier as backlog.
    fn query_link(
        &self,
        time: Duration,
        pacer_settings: &Mutex<PacerSettings>,
    ) -> Option<LinkReport> {
        let offset = self.state.lock().unwrap().time_offset;
        let report = (self.connection())
            .and_then(|connection| {
                link::query_link(&connection.track.source.src_pads()[0], time + offset)
            })
            .filter(|report| report.counters.last_frame.is_some())
            .map(|report| subtract_time_offset(report, offset));
        let had_link_report = std::mem::replace(
            &mut self.state.lock().unwrap().has_link_report,
            report.is_some(),
        );
        if had_link_report && report.is_none() {
            // The encoder would otherwise drain all that the session has sent at the start rate.
            let event = LinkEvent::Occupancy {
                at: time,
                backlog: Bits::ZERO,
            };
            self.pad().push_event(link::make_link_event(event));
        }
        let rate = pacer_settings.lock().unwrap().initial_rate();
        if let (None, Some(rate)) = (report, rate) {
            self.pad()
                .push_event(link::make_link_event(LinkEvent::DataRate {
                    at: time,
                    rate,
                }));
        }
        report
    }
}

/// Converts the times in `report` from the session's running time to the stream's.
fn subtract_time_offset(mut report: LinkReport, offset: Duration) -> LinkReport {
    let ingress = &mut report.counters;
    let times = [
        &mut ingress.first_frame,
        &mut ingress.last_frame,
        &mut ingress.last_arrival,
    ];
    for time in times.into_iter().flatten().chain([&mut report.at]) {
        *time = time.saturating_sub(offset);
    }
    report
}
