//! RTP packets: the transport-wide sequence number, retransmissions, parity and probes.

use rtp_types::{RtpPacket, RtpPacketBuilder, RtpPacketMut};

/// The two header extension forms of RFC 8285. The low four bits of the two-byte form are
/// application-defined.
const ONE_BYTE_PROFILE: u16 = 0xbede;
const TWO_BYTE_PROFILE: u16 = 0x1000;
/// The payload types of packets whose SSRC is the session identifier.
const PARITY_PAYLOAD_TYPE: u8 = 126;
const PROBE_PAYLOAD_TYPE: u8 = 127;

/// RFC 5761, 4: where RTP has its marker and payload type, RTCP has a packet type.
pub fn is_rtcp(datagram: &[u8]) -> bool {
    matches!(datagram, [0x80..0xc0, 192..=223, ..])
}

/// The offset in `packet` of the transport-wide sequence number, which is header extension `id`.
fn find_transport_sequence(packet: &[u8], id: u8) -> Option<usize> {
    let packet = RtpPacket::parse(packet).ok()?;
    let (profile, elements) = packet.extension()?;
    let mut offset = 0;
    loop {
        let (element_id, header, length) = match *elements.get(offset..)? {
            [0, ..] => (0, 1, 0),
            [first @ ..0xf0, ..] if profile == ONE_BYTE_PROFILE => {
                (first >> 4, 1, (first & 0xf) + 1)
            }
            [element_id, length, ..] if profile & !0xf == TWO_BYTE_PROFILE => {
                (element_id, 2, length)
            }
            _ => return None,
        };
        if (element_id, length) == (id, 2) && offset + header + 2 <= elements.len() {
            return Some(packet.payload_offset() - elements.len() + offset + header);
        }
        offset += header + usize::from(length);
    }
}

/// Sets the packet's transport-wide sequence number to `sequence`, and returns the previous value.
pub fn replace_transport_sequence(packet: &mut [u8], id: u8, sequence: u16) -> Option<u16> {
    let offset = find_transport_sequence(packet, id)?;
    let field = packet[offset..].first_chunk_mut()?;
    Some(u16::from_be_bytes(std::mem::replace(
        field,
        sequence.to_be_bytes(),
    )))
}

/// Returns a copy of `packet` with the RTP `sequence` and a transport-wide sequence number of 0. A
/// header extension of another form than those of RFC 8285 is replaced.
pub fn prepare_packet(packet: &[u8], id: u8, sequence: u16) -> Option<Vec<u8>> {
    let mut bytes = packet.to_vec();
    if replace_transport_sequence(&mut bytes, id, 0).is_none() {
        let parsed = RtpPacket::parse(packet).ok()?;
        let one_byte = [id << 4 | 1, 0, 0, 0];
        // It is inserted first, since a reserved element ends the list.
        let (profile, elements) = match parsed.extension() {
            Some((ONE_BYTE_PROFILE, rest)) => (ONE_BYTE_PROFILE, [&one_byte, rest].concat()),
            Some((form, rest)) if form & !0xf == TWO_BYTE_PROFILE => {
                (form, [&[id, 2, 0, 0], rest].concat())
            }
            _ => (ONE_BYTE_PROFILE, one_byte.to_vec()),
        };
        bytes = parsed
            .as_builder()
            .extension(profile, &elements[..])
            .write_vec()
            .ok()?;
    }
    RtpPacketMut::parse(&mut bytes)
        .ok()?
        .set_sequence_number(sequence);
    Some(bytes)
}

/// The header fields that identify a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PacketIdentity {
    pub ssrc: u32,
    pub payload_type: u8,
    pub sequence: u16,
}

impl PacketIdentity {
    fn build_packet(self, packet: &RtpPacket, payload: [&[u8]; 2]) -> Option<Vec<u8>> {
        (packet.as_builder().maybe_padding(None).clear_payloads())
            .payload(payload[0])
            .payload(payload[1])
            .ssrc(self.ssrc)
            .payload_type(self.payload_type)
            .sequence_number(self.sequence)
            .write_vec()
            .ok()
    }
}

/// Converts `packet` to an RFC 4588 retransmission with this `identity`.
pub fn to_rtx(packet: &[u8], identity: PacketIdentity) -> Option<Vec<u8>> {
    let packet = RtpPacket::parse(packet).ok()?;
    identity.build_packet(
        &packet,
        [&packet.sequence_number().to_be_bytes(), packet.payload()],
    )
}

/// The original sequence number, assuming that `packet` is an RFC 4588 retransmission.
pub fn read_original_sequence(packet: &RtpPacket) -> Option<u16> {
    packet
        .payload()
        .first_chunk()
        .copied()
        .map(u16::from_be_bytes)
}

pub fn from_rtx(packet: &RtpPacket, identity: PacketIdentity) -> Option<Vec<u8>> {
    identity.build_packet(packet, [&[], packet.payload().get(2..)?])
}

/// One parity shard of a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ParityPacket<'a> {
    /// The block's SSRC and first sequence number.
    pub block: (u32, u16),
    pub media_count: u8,
    pub parity_count: u8,
    pub index: u8,
    pub shard: &'a [u8],
}

impl<'a> ParityPacket<'a> {
    /// The timestamp and sequence number fields identify the block, so that a parity packet is only
    /// slightly larger than the largest packet that it protects.
    pub fn write(self, session: u32, id: u8) -> Option<Vec<u8>> {
        let header = [self.media_count, self.parity_count, self.index];
        build_session_packet(
            (session, id),
            PARITY_PAYLOAD_TYPE,
            self.block,
            [&header, self.shard],
        )
    }

    pub fn parse(packet: &'a RtpPacket) -> Option<Self> {
        let (&[media, count, index], shard) = packet.payload().split_first_chunk()?;
        (packet.payload_type() == PARITY_PAYLOAD_TYPE && media > 0 && index < count).then_some(
            Self {
                block: (packet.timestamp(), packet.sequence_number()),
                media_count: media,
                parity_count: count,
                index,
                shard,
            },
        )
    }
}

/// Builds an empty packet that only elicits feedback.
pub fn build_probe(session: u32, id: u8) -> Option<Vec<u8>> {
    build_session_packet((session, id), PROBE_PAYLOAD_TYPE, (0, 0), [&[], &[]])
}

pub fn is_probe(packet: &RtpPacket) -> bool {
    packet.payload_type() == PROBE_PAYLOAD_TYPE && packet.payload().is_empty()
}

fn build_session_packet(
    (session, id): (u32, u8),
    payload_type: u8,
    (timestamp, sequence): (u32, u16),
    payload: [&[u8]; 2],
) -> Option<Vec<u8>> {
    RtpPacketBuilder::<&[u8], &[u8]>::new()
        .ssrc(session)
        .payload_type(payload_type)
        .timestamp(timestamp)
        .sequence_number(sequence)
        .extension(ONE_BYTE_PROFILE, &[id << 4 | 1, 0, 0, 0])
        .payload(payload[0])
        .payload(payload[1])
        .write_vec()
        .ok()
}
