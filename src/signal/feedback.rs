//! Transport-wide congestion control (TWCC) feedback events of `rtpsession`, and RTP packet
//! identifiers.

use std::time::Duration;

use gst::glib;
use gst::prelude::*;

use super::link::{RUNNING_TIME, clock_time, read_integer_field, read_time_field};
use ratecontrol_netsim::channel::Acknowledgement;
use ratecontrol_proto::congestion::PacketFeedback;

const EVENT: &str = "RTPTWCCPackets";
const PACKETS: &str = "packets";
const SEQNUM: &str = "seqnum";
const REMOTE_TIMESTAMP: &str = "remote-ts";
const LOST: &str = "lost";

/// URI of the RTP header extension that carries the transport-wide sequence number.
const TWCC_EXTENSION_URI: &str =
    "http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01";

/// One TWCC feedback message.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct TwccFeedback {
    pub arrivals: Vec<PacketFeedback>,
    /// Arrival time at the sender. Only a simulated link provides it.
    pub time: Option<Duration>,
}

impl TwccFeedback {
    /// Returns `None` if `fields` is not a TWCC event. Malformed entries are ignored.
    pub fn parse(fields: &gst::StructureRef) -> Option<Self> {
        if !fields.has_name(EVENT) {
            return None;
        }
        let arrival = |packet: &gst::StructureRef| {
            Some(PacketFeedback {
                sequence: read_integer_field(packet, SEQNUM)?.try_into().ok()?,
                arrival_time: match packet.get(LOST).ok()? {
                    true => None,
                    false => Some(read_time_field(packet, REMOTE_TIMESTAMP)?),
                },
            })
        };
        Some(Self {
            arrivals: iter_structures(fields, PACKETS)
                .filter_map(arrival)
                .collect(),
            time: read_time_field(fields, RUNNING_TIME),
        })
    }
}

/// Builds a TWCC event in the format of `rtpsession`, with `time` as its arrival running time.
pub(crate) fn make_twcc_event(time: Duration, packets: &[Acknowledgement]) -> gst::Event {
    let packets = packets.iter().map(|packet| {
        let received = packet.feedback.arrival_time;
        gst::Structure::builder("RTPTWCCPacket")
            .field(SEQNUM, u32::from(packet.feedback.sequence))
            .field("local-ts", clock_time(packet.send_time))
            .field(REMOTE_TIMESTAMP, received.map(clock_time))
            .field("payload-type", 0u8)
            .field("size", u32::try_from(packet.bytes).unwrap_or(u32::MAX))
            .field(LOST, received.is_none())
            .build()
    });
    let mut fields = gst::Structure::builder(EVENT)
        .field(RUNNING_TIME, clock_time(time))
        .build();
    fields.set_value(PACKETS, StructureArray::value(packets));
    gst::event::CustomUpstream::new(fields)
}

/// A `GValueArray` that contains only structures, and so can be sent between threads.
struct StructureArray;

impl StaticType for StructureArray {
    fn static_type() -> glib::Type {
        glib::ValueArray::static_type()
    }
}

impl StructureArray {
    fn value(structures: impl Iterator<Item = gst::Structure>) -> glib::SendValue {
        (glib::ValueArray::new(structures).to_value())
            .try_into_send_value::<Self>()
            .expect("the value is a GValueArray")
    }
}

/// Returns the name and value of the caps field that enables the TWCC extension with `id`.
pub(crate) fn extension_field(id: u8) -> (String, &'static str) {
    (format!("extmap-{id}"), TWCC_EXTENSION_URI)
}

/// Returns the ID of the TWCC header extension in `caps`.
pub(crate) fn extension_id(caps: &gst::CapsRef) -> Option<u8> {
    caps.structure(0)?.iter().find_map(|(name, value)| {
        let id = name.strip_prefix("extmap-")?.parse().ok()?;
        // The array form is (direction, URI, attributes).
        let uri = match value.get::<gst::ArrayRef>() {
            Ok(parts) => parts.as_slice().get(1)?,
            Err(_) => value,
        };
        (uri.get() == Ok(TWCC_EXTENSION_URI)).then_some(id)
    })
}

/// The identifiers of an RTP packet that feedback refers to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PacketIds {
    pub ssrc: u32,
    pub sequence: u16,
    pub transport_sequence: Option<u16>,
}

impl PacketIds {
    /// Returns `None` if `buffer` is not an RTP packet.
    pub fn from_buffer(buffer: &gst::BufferRef, extension_id: Option<u8>) -> Option<Self> {
        let packet = gst_rtp::RTPBuffer::from_buffer_readable(buffer).ok()?;
        let transport_sequence = (extension_id.filter(|id| (1..=14).contains(id)))
            .and_then(|id| packet.extension_onebyte_header(id, 0)?.try_into().ok());
        Some(Self {
            ssrc: packet.ssrc(),
            sequence: packet.seq(),
            transport_sequence: transport_sequence.map(u16::from_be_bytes),
        })
    }
}

fn iter_structures<'a>(
    fields: &'a gst::StructureRef,
    name: &str,
) -> impl Iterator<Item = &'a gst::StructureRef> + use<'a> {
    let array = fields.get::<&glib::ValueArray>(name).ok();
    (array.into_iter().flat_map(|array| array.iter()))
        .filter_map(|value| value.get::<&gst::StructureRef>().ok())
}
