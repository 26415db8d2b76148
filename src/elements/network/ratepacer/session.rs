//! Observes the `rtpsession` upstream or downstream of the pacer.
//!
//! The session assigns the transport-wide sequence numbers, so a pacer upstream of it probes its
//! output. It sends feedback events only upstream, so a pacer downstream of it probes those.

use gst::glib;
use gst::prelude::*;

use super::pad_walk::{has_factory_name, walk_pads};
use super::transport::TransportSample;
use crate::signal::feedback::{self, TwccFeedback};
use ratecontrol_proto::congestion::StreamReport;
use ratecontrol_proto::session::wire::rtcp::{self, RtcpMessage};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum PacerPosition {
    /// No RTP session. Feedback refers to the pacer's packets by their index from 0.
    #[default]
    Standalone,
    BeforeSession,
    AfterSession,
    /// Upstream of another pacer, which estimates and reports the path.
    BeforePacer,
}

/// Feedback from a receiver.
#[derive(Debug)]
pub(super) enum ReceiverFeedback {
    TransportWide(TwccFeedback),
    Transport(TransportSample),
    /// The blocks of an RTCP receiver report, each with the SSRC of its source.
    Report {
        reporter: u32,
        blocks: Vec<(u32, StreamReport)>,
    },
}

impl ReceiverFeedback {
    pub fn from_event(event: &gst::EventRef) -> Option<Self> {
        (event.structure().and_then(TwccFeedback::parse)).map(Self::TransportWide)
    }

    /// The session's own statistics keep only the last block of a report.
    fn from_rtcp(buffer: &gst::BufferRef) -> Option<Self> {
        let (reporter, messages) = rtcp::parse(&buffer.map_readable().ok()?)?;
        let to_report_block = |message| match message {
            RtcpMessage::ReportBlock { ssrc, reception } => Some((ssrc, reception)),
            _ => None,
        };
        let blocks: Vec<_> = messages.into_iter().filter_map(to_report_block).collect();
        (!blocks.is_empty()).then_some(Self::Report { reporter, blocks })
    }
}

pub(super) enum SessionEvent<'a> {
    /// The session has sent a packet; with the ID of its transport-wide sequence number extension.
    PacketSent(&'a gst::BufferRef, Option<u8>),
    Feedback(ReceiverFeedback),
}

/// Observes a session until it is dropped.
pub(super) struct SessionObserver {
    session: gst::Element,
    handler: Option<glib::SignalHandlerId>,
    probe: Option<(gst::Pad, gst::PadProbeId)>,
}

impl Drop for SessionObserver {
    fn drop(&mut self) {
        if let Some(handler) = self.handler.take() {
            get_internal_session(&self.session).disconnect(handler);
        }
        if let Some((pad, probe)) = self.probe.take() {
            pad.remove_probe(probe);
        }
    }
}

/// Returns the position of the pacer that owns these pads, and the session to observe.
pub(super) fn find_session(
    sinkpad: &gst::Pad,
    srcpad: &gst::Pad,
) -> (PacerPosition, Option<gst::Element>) {
    let own_type = srcpad.parent().map(|pacer| pacer.type_());
    let is_pacer = |element: &gst::Element| Some(element.type_()) == own_type;
    match (
        find_adjacent_element(srcpad, is_pacer),
        find_adjacent_element(sinkpad, is_pacer),
    ) {
        (Some(downstream), _) if is_pacer(&downstream) => (PacerPosition::BeforePacer, None),
        (Some(downstream), _) => (PacerPosition::BeforeSession, Some(downstream)),
        (None, Some(upstream)) if !is_pacer(&upstream) => {
            (PacerPosition::AfterSession, Some(upstream))
        }
        _ => (PacerPosition::Standalone, None),
    }
}

impl SessionObserver {
    pub fn new(
        session: gst::Element,
        position: PacerPosition,
        on_event: impl Fn(SessionEvent) + Clone + Send + Sync + 'static,
    ) -> Self {
        let on_rtcp_event = on_event.clone();
        let handler =
            get_internal_session(&session).connect("on-receiving-rtcp", false, move |values| {
                on_rtcp_event(SessionEvent::Feedback(ReceiverFeedback::from_rtcp(
                    values[1].get().ok()?,
                )?));
                None
            });
        let (pad_name, probe_type) = match position {
            PacerPosition::BeforeSession => (
                "send_rtp_src",
                gst::PadProbeType::BUFFER | gst::PadProbeType::BUFFER_LIST,
            ),
            _ => ("send_rtp_sink", gst::PadProbeType::EVENT_UPSTREAM),
        };
        let probe = session.static_pad(pad_name).and_then(|pad| {
            let probe = pad.add_probe(probe_type, move |pad, info| {
                handle_probe(pad, info, &on_event);
                gst::PadProbeReturn::Ok
            })?;
            Some((pad, probe))
        });
        Self {
            session,
            handler: Some(handler),
            probe,
        }
    }
}

fn get_internal_session(session: &gst::Element) -> glib::Object {
    session.property("internal-session")
}

fn handle_probe(pad: &gst::Pad, info: &gst::PadProbeInfo, on_event: impl Fn(SessionEvent)) {
    let on_packet_sent = |buffer: &gst::BufferRef| {
        let extension_id = (pad.current_caps()).and_then(|caps| feedback::extension_id(&caps));
        on_event(SessionEvent::PacketSent(buffer, extension_id));
    };
    match &info.data {
        Some(gst::PadProbeData::Buffer(buffer)) => on_packet_sent(buffer),
        Some(gst::PadProbeData::BufferList(list)) => list.iter().for_each(on_packet_sent),
        Some(gst::PadProbeData::Event(event)) => {
            if let Some(receiver_feedback) = ReceiverFeedback::from_event(event) {
                on_event(SessionEvent::Feedback(receiver_feedback));
            }
        }
        _ => {}
    }
}

/// Returns the nearest sending `rtpsession` or other pacer that is reachable from `pad`.
fn find_adjacent_element(
    pad: &gst::Pad,
    is_pacer: impl Fn(&gst::Element) -> bool,
) -> Option<gst::Element> {
    walk_pads(pad).find_map(|pad| {
        let is_session =
            |element: &_| has_factory_name(element, "rtpsession") && pad.name().starts_with("send");
        (pad.parent_element()).filter(|element| is_pacer(element) || is_session(element))
    })
}
