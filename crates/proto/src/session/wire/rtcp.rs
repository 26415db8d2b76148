//! The RTCP that a session reads and writes.

use std::ops::Range;
use std::time::Duration;

use rtcp_types::{
    App, Bye, Compound, Fir, Nack, Packet, PayloadFeedback, Pli, ReceiverReport, ReportBlock,
    ReportBlockBuilder, RtcpPacketWriter, Sdes, SdesChunk, SdesItem, SenderReport,
    TWCC_MAX_REFERENCE_TIME, TransportFeedback, Twcc, TwccPacketStatus,
};

use super::control::ControlMessage;
use crate::congestion::{PacketFeedback, StreamReport};

/// The name of our APP packets. Its last character is their version.
const APP_NAME: &str = "RTC1";
/// The resolution of receive deltas in transport-wide feedback, in microseconds.
const DELTA_MICROS: i64 = 250;
const DELTAS_IN_REFERENCE: i64 = 256;
/// Limit of the packets parsed from one datagram. Run-length coding lets a few bytes list
/// thousands.
const MAX_REPORTED_PACKETS: usize = 8192;
/// The offset of the Unix epoch from the NTP epoch (1900).
const NTP_EPOCH: Duration = Duration::from_secs(2_208_988_800);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RtcpMessage {
    SenderReport { ssrc: u32, ntp_time: u64 },
    ReportBlock { ssrc: u32, reception: StreamReport },
    TransportFeedback(Vec<PacketFeedback>),
    Nack { ssrc: u32, sequences: Vec<u16> },
    KeyFrameRequest { ssrc: u32 },
    Control(ControlMessage),
}

/// Returns the sender's SSRC and the messages; `None` if any part of `datagram` is malformed.
pub fn parse(datagram: &[u8]) -> Option<(u32, Vec<RtcpMessage>)> {
    let (mut messages, mut packet_budget) = (Vec::new(), 0..MAX_REPORTED_PACKETS);
    for packet in Compound::parse(datagram).ok()? {
        match packet.ok()? {
            Packet::Sr(report) => {
                let (ssrc, ntp_time) = (report.ssrc(), report.ntp_timestamp());
                messages.push(RtcpMessage::SenderReport { ssrc, ntp_time });
                messages.extend(report.report_blocks().map(parse_report_block));
            }
            Packet::Rr(report) => messages.extend(report.report_blocks().map(parse_report_block)),
            Packet::TransportFeedback(feedback) => {
                if let Ok(twcc) = feedback.parse_fci::<Twcc>() {
                    messages.push(RtcpMessage::TransportFeedback(arrivals(
                        &twcc,
                        &mut packet_budget,
                    )?));
                } else if let Ok(nack) = feedback.parse_fci::<Nack>() {
                    let (ssrc, sequences) = (
                        feedback.media_ssrc(),
                        nack.entries()
                            .zip(&mut packet_budget)
                            .map(|(sequence, _)| sequence)
                            .collect(),
                    );
                    messages.push(RtcpMessage::Nack { ssrc, sequences });
                }
            }
            Packet::PayloadFeedback(feedback) => {
                let request = |ssrc| RtcpMessage::KeyFrameRequest { ssrc };
                if feedback.parse_fci::<Pli>().is_ok() {
                    messages.push(request(feedback.media_ssrc()));
                } else if let Ok(fir) = feedback.parse_fci::<Fir>() {
                    messages.extend(fir.entries().map(|entry| request(entry.ssrc())));
                }
            }
            // Unknown variants and trailing bytes are ignored, for forward compatibility. Padded
            // packets are skipped, since `App::data` does not validate the padding length.
            Packet::App(app) if app.name() == APP_NAME.as_bytes() && app.padding().is_none() => {
                messages.extend(postcard::from_bytes(app.data()).map(RtcpMessage::Control));
            }
            _ => {}
        }
    }
    Some((
        u32::from_be_bytes(*datagram.get(4..)?.first_chunk()?),
        messages,
    ))
}

fn parse_report_block(block: ReportBlock) -> RtcpMessage {
    RtcpMessage::ReportBlock {
        ssrc: block.ssrc(),
        reception: StreamReport {
            highest_sequence: block.extended_sequence_number() as u16,
            // Sign-extends the 24-bit field.
            cumulative_lost: (block.cumulative_lost() << 8) as i32 >> 8,
        },
    }
}

fn arrivals(twcc: &Twcc, packet_budget: &mut Range<usize>) -> Option<Vec<PacketFeedback>> {
    let mut ticks = i64::from(twcc.reference_time()) * DELTAS_IN_REFERENCE;
    let arrival = |(packet, _): (Result<_, _>, usize)| {
        let (number, status) = packet.ok()?;
        let received = match status {
            TwccPacketStatus::NotReceived => None,
            TwccPacketStatus::Received { delta } => {
                ticks += i64::from(delta);
                Some(Duration::from_micros((ticks * DELTA_MICROS).max(0) as u64))
            }
        };
        Some(PacketFeedback {
            sequence: number,
            arrival_time: received,
        })
    };
    twcc.packets().zip(packet_budget).map(arrival).collect()
}

/// The sender information of an RTCP sender report (RFC 3550, 6.4.1).
#[derive(Clone, Copy, Debug)]
pub struct SenderInfo {
    pub unix_time: Duration,
    pub timestamp: u32,
    pub packet_count: u32,
    pub octet_count: u32,
}

/// Builds a compound RTCP datagram from one SSRC.
#[derive(Debug)]
pub struct RtcpWriter {
    ssrc: u32,
    bytes: Vec<u8>,
}

impl RtcpWriter {
    /// A reduced-size datagram (RFC 5506), which has no leading report or CNAME.
    pub fn reduced_size(ssrc: u32) -> Self {
        let bytes = Vec::new();
        Self { ssrc, bytes }
    }

    /// `cname` is the same for all sources of one endpoint.
    pub fn receiver_report(ssrc: u32, cname: u32, blocks: Vec<ReportBlockBuilder>) -> Self {
        let report = (blocks.into_iter()).fold(ReceiverReport::builder(ssrc), |report, block| {
            report.add_report_block(block)
        });
        Self::reduced_size(ssrc).add_packet(report).add_cname(cname)
    }

    pub fn sender_report(ssrc: u32, cname: u32, info: SenderInfo) -> Self {
        let ntp_time = ((info.unix_time + NTP_EPOCH).as_nanos() << 32) / 1_000_000_000;
        let report = SenderReport::builder(ssrc)
            .ntp_timestamp(ntp_time as u64)
            .rtp_timestamp(info.timestamp)
            .packet_count(info.packet_count)
            .octet_count(info.octet_count);
        Self::reduced_size(ssrc).add_packet(report).add_cname(cname)
    }

    fn add_cname(self, cname: u32) -> Self {
        let cname = format!("{cname:08x}");
        let chunk =
            SdesChunk::builder(self.ssrc).add_item(SdesItem::builder(SdesItem::CNAME, &cname));
        self.add_packet(Sdes::builder().add_chunk(chunk))
    }

    pub fn add_control(self, message: &ControlMessage) -> Self {
        let mut data = postcard::to_stdvec(message).unwrap_or_default();
        data.resize(data.len().next_multiple_of(4), 0);
        let app = App::builder(self.ssrc, APP_NAME).data(&data);
        self.add_packet(app)
    }

    /// `arrival_times` starts at sequence number `first_sequence`. Consecutive arrivals must be
    /// under 8 s apart.
    pub fn add_transport_feedback(
        self,
        media_ssrc: u32,
        (first_sequence, count): (u16, u8),
        arrival_times: &[Option<Duration>],
    ) -> Self {
        let ticks = |time: &Duration| time.as_micros() as i64 / DELTA_MICROS;
        let reference =
            arrival_times.iter().flatten().next().map_or(0, ticks) / DELTAS_IN_REFERENCE;
        let mut last = reference * DELTAS_IN_REFERENCE;
        let status = |time: &Option<Duration>| match time.as_ref().map(ticks) {
            None => TwccPacketStatus::NotReceived,
            Some(time) => TwccPacketStatus::Received {
                delta: (time - std::mem::replace(&mut last, time)) as i16,
            },
        };
        let statuses: Vec<_> = arrival_times.iter().map(status).collect();
        let twcc = Twcc::builder(
            first_sequence,
            reference as u32 & TWCC_MAX_REFERENCE_TIME,
            count,
            &statuses,
            None,
        );
        let feedback = TransportFeedback::builder_owned(twcc).sender_ssrc(self.ssrc);
        self.add_packet(feedback.media_ssrc(media_ssrc))
    }

    pub fn add_nack(self, media_ssrc: u32, sequences: &[u16]) -> Self {
        let nack = (sequences.iter()).fold(Nack::builder(), |nack, &sequence| {
            nack.add_rtp_sequence(sequence)
        });
        let feedback = TransportFeedback::builder_owned(nack).sender_ssrc(self.ssrc);
        self.add_packet(feedback.media_ssrc(media_ssrc))
    }

    pub fn add_pli(self, media_ssrc: u32) -> Self {
        let feedback = PayloadFeedback::builder_owned(Pli::builder()).sender_ssrc(self.ssrc);
        self.add_packet(feedback.media_ssrc(media_ssrc))
    }

    pub fn add_bye(self) -> Self {
        let bye = Bye::builder().add_source(self.ssrc);
        self.add_packet(bye)
    }

    /// A packet that exceeds a limit of RTCP is omitted.
    fn add_packet(mut self, packet: impl RtcpPacketWriter) -> Self {
        if let Ok(size) = packet.calculate_size() {
            let start = self.bytes.len();
            self.bytes.resize(start + size, 0);
            packet.write_into_unchecked(&mut self.bytes[start..]);
        }
        self
    }

    pub fn finish(self) -> Vec<u8> {
        self.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn padding_that_is_longer_than_its_packet_is_ignored() {
        let mut bytes = RtcpWriter::reduced_size(7)
            .add_control(&ControlMessage::Challenge { cookie: [0xff; 8] })
            .finish();
        assert_eq!(parse(&bytes).unwrap().1.len(), 1);
        bytes[0] |= 0x20;
        *bytes.last_mut().unwrap() = 0xff;
        assert_eq!(parse(&bytes), Some((7, Vec::new())));
    }

    #[test]
    fn packets_parsed_from_one_datagram_are_limited() {
        let gap = |writer: RtcpWriter, _| writer.add_transport_feedback(1, (0, 0), &[None; 5000]);
        let (_, messages) =
            parse(&(0..10).fold(RtcpWriter::reduced_size(7), gap).finish()).unwrap();
        let packet_budget = |message| {
            if let RtcpMessage::TransportFeedback(arrivals) = message {
                arrivals.len()
            } else {
                0
            }
        };
        assert_eq!(
            messages.into_iter().map(packet_budget).sum::<usize>(),
            MAX_REPORTED_PACKETS
        );
    }
}
