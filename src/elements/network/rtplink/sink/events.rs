//! Turns the events of the sending session into bus messages and upstream events.

use gst::prelude::*;
use gst::subclass::prelude::*;

use super::imp::RtpLinkSink;
use super::mtu::DEFAULT_MTU;
use super::paths::PathError;
use super::transmitter::Transmitter;
use crate::elements::network::pacing::FEEDBACK_TIMEOUT_WARNING;
use crate::elements::network::rtplink::logging::SINK_CAT;
use crate::elements::network::rtplink::messages::BusReporter;
use crate::elements::network::rtplink::socket::SendError;
use ratecontrol_proto::session::PeerEvent;
use ratecontrol_proto::session::sender::{DropCause, SenderEvent};

impl RtpLinkSink {
    /// Runs on the driver thread, after each iteration.
    pub(super) fn dispatch_events(&self) {
        let Some(transmitter) = self.pacer.imp().transmitter() else {
            return;
        };
        let mut link = transmitter.driver.lock();
        let mut events: Vec<_> = std::iter::from_fn(|| link.tunnel.take_event())
            .map(SenderEvent::Peer)
            .collect();
        events.extend(std::iter::from_fn(|| link.tunnel.endpoint.take_event()));
        let now = link.now();
        drop(link);
        for event in events {
            self.handle_event(&transmitter, event);
        }
        let (messages, bin) = (self.messages(), self.element());
        for error in transmitter.maintain_paths(messages.is_connected()) {
            match error {
                PathError::Destination(error) => messages.post_destination_error(&bin, error),
                PathError::Send {
                    error: SendError::TooLarge,
                    ..
                } => self.handle_mtu_exceeded(&transmitter),
                PathError::Send { path, error } => gst::element_warning!(
                    bin,
                    gst::ResourceError::Write,
                    (
                        "{}: Cannot send on the path `{path}`: {error}. It will be tried again.",
                        bin.name()
                    )
                ),
            }
        }
        let interval = self.pacer.imp().settings().stats_interval;
        messages.post_stats(&bin, now, interval);
    }

    fn messages(&self) -> &BusReporter {
        &self.pacer.imp().messages
    }

    fn element(&self) -> gst::Element {
        self.obj().clone().upcast()
    }

    fn handle_event(&self, transmitter: &Transmitter, event: SenderEvent) {
        let (messages, bin) = (self.messages(), self.element());
        match event {
            SenderEvent::KeyFrameRequested { stream } => {
                gst::debug!(
                    SINK_CAT,
                    imp = self,
                    "stream {stream}: requesting a key frame from upstream"
                );
                self.pacer.imp().request_key_frame(stream);
            }
            SenderEvent::FramesDropped { stream, cause } => {
                gst::debug!(
                    SINK_CAT,
                    imp = self,
                    "stream {stream}: dropping frames, cause {cause:?}"
                );
                self.post_drop(stream, cause);
            }
            SenderEvent::InputLoss { stream } => {
                gst::debug!(
                    SINK_CAT,
                    imp = self,
                    "stream {stream}: sequence number gap at the input"
                );
                let text = format_args!(
                    "RTP packets are missing or reordered at the input of {}. The receiver gets the gaps, \
                     and drops frames that it cannot decode.",
                    format_pad_name(stream)
                );
                messages.post_warning(&bin, "input loss", gst::StreamError::Failed, text);
            }
            SenderEvent::OversizedPacket => {
                gst::debug!(
                    SINK_CAT,
                    imp = self,
                    "sending an oversized packet unfragmented"
                );
                let text = format_args!(
                    "An RTP packet exceeds the link's mtu, and this receiver cannot reassemble fragments, \
                     so it is sent unfragmented. Set the payloader's mtu to {} or less.",
                    transmitter.packet_sizes().max_rtp_packet_size()
                );
                messages.post_warning(&bin, "payloader mtu", gst::LibraryError::Settings, text);
            }
            SenderEvent::BlackHole => self.handle_mtu_exceeded(transmitter),
            SenderEvent::Peer(event) => {
                gst::info!(SINK_CAT, imp = self, "peer event: {event:?}");
                if matches!(event, PeerEvent::Connected(_)) {
                    self.apply_settings();
                }
                messages.post_peer_event(&bin, event, FEEDBACK_TIMEOUT_WARNING);
            }
        }
    }

    fn handle_mtu_exceeded(&self, transmitter: &Transmitter) {
        let mtu = self.settings.lock().unwrap().mtu;
        let action = match transmitter.fall_back_to_default_mtu() {
            true => format!("Packets are limited to {DEFAULT_MTU} bytes from now on."),
            false => "Larger packets need IP fragmentation.".into(),
        };
        gst::info!(
            SINK_CAT,
            imp = self,
            "path MTU is below mtu={mtu}. {action}"
        );
        self.apply_settings();
        self.pacer.imp().limit_payloader_mtu();
        let text = format_args!(
            "The path does not carry the largest packets that are sent with mtu={mtu}. {action} Lower mtu, and the payloader's mtu if it is set."
        );
        (self.messages()).post_warning(&self.element(), "mtu", gst::LibraryError::Settings, text);
    }

    fn post_drop(&self, stream: usize, cause: DropCause) {
        let (messages, bin, pad) = (self.messages(), self.element(), format_pad_name(stream));
        let reason = match cause {
            DropCause::QueueOverflow => return self.pacer.imp().warn_of_overflow(),
            DropCause::NoReceiver => {
                let text = "Frames are dropped while no receiver responds.";
                return messages.post_info(&bin, "no receiver", text);
            }
            DropCause::SingleStreamReceiver => {
                "only the first stream can be sent to a multicast group or to a receiver other than rtplinksrc"
            }
            DropCause::Outage => {
                "the link has delivered nothing for over a second beyond the receiver's latency. A higher latency tolerates longer outages"
            }
            DropCause::HeavyLoss => {
                "so many packets were lost that a key frame costs less than resending them"
            }
            DropCause::LateAudio => {
                "the audio has waited for the link for longer than the receiver's latency"
            }
        };
        let text = format_args!("Frames of {pad} are dropped: {reason}.");
        messages.post_warning(&bin, reason, gst::StreamError::Failed, text);
    }
}

fn format_pad_name(stream: usize) -> String {
    match stream {
        0 => "sink".into(),
        _ => format!("sink_{stream}"),
    }
}
