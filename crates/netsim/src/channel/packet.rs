//! The packets of type-II hybrid ARQ: 400 interleaved bits of data or of parity, and a CRC.

use crc::{Algorithm, Crc};

use super::reed_solomon;

pub(super) const PAYLOAD_BYTES: usize = 50;
pub(super) const PAYLOAD_BITS: usize = 8 * PAYLOAD_BYTES;
pub(super) const PACKET_BITS: usize = PAYLOAD_BITS + 20;
const BLOCK_COUNT: usize = PAYLOAD_BYTES / 2;

/// Detects every error of up to three bits in a packet.
static CRC: Crc<u32> = Crc::<u32>::new(&Algorithm {
    width: 20,
    poly: 0xC1ACF,
    init: 0xFFFFF,
    refin: false,
    refout: false,
    xorout: 0,
    check: 0,
    residue: 0,
});

pub(super) type Payload = [u8; PAYLOAD_BYTES];
type Blocks = [u16; BLOCK_COUNT];

/// Which half of the Reed-Solomon code words a packet carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum PacketKind {
    Data,
    Parity,
}

#[derive(Clone, Debug)]
pub(super) struct Packet {
    kind: PacketKind,
    interleaved: Payload,
    crc: u32,
}

/// Yields `(block index, shift in block, byte index, shift in byte)` for each symbol. Blocks are
/// the rows of the interleaver, and columns are transmitted.
fn compute_interleaver_positions() -> impl Iterator<Item = (usize, usize, usize, usize)> {
    (0..4 * BLOCK_COUNT).map(|index| {
        (
            index % BLOCK_COUNT,
            12 - 4 * (index / BLOCK_COUNT),
            index / 2,
            4 - 4 * (index % 2),
        )
    })
}

fn to_payload(blocks: Blocks) -> Payload {
    std::array::from_fn(|index| blocks[index / 2].to_be_bytes()[index % 2])
}

impl Packet {
    pub fn new(payload: &Payload, kind: PacketKind) -> Self {
        let mut blocks: Blocks = std::array::from_fn(|index| {
            u16::from_be_bytes([payload[2 * index], payload[2 * index + 1]])
        });
        if kind == PacketKind::Parity {
            blocks = blocks.map(reed_solomon::parity);
        }
        let mut interleaved = [0; PAYLOAD_BYTES];
        for (block, source_shift, byte, target_shift) in compute_interleaver_positions() {
            interleaved[byte] |= ((blocks[block] >> source_shift & 15) as u8) << target_shift;
        }
        Self {
            kind,
            interleaved,
            crc: CRC.checksum(&interleaved),
        }
    }

    /// Inverts the bit at index `bit`, in transmission order.
    pub fn flip_bit(&mut self, bit: usize) {
        match self.interleaved.get_mut(bit / 8) {
            Some(byte) => *byte ^= 0x80 >> (bit % 8),
            None => self.crc ^= 1 << (PACKET_BITS - 1 - bit),
        }
    }

    fn passes_crc(&self) -> bool {
        CRC.checksum(&self.interleaved) == self.crc
    }

    fn deinterleave(&self) -> Blocks {
        let mut blocks = [0; BLOCK_COUNT];
        for (block, target_shift, byte, source_shift) in compute_interleaver_positions() {
            blocks[block] |= u16::from(self.interleaved[byte] >> source_shift & 15) << target_shift;
        }
        blocks
    }
}

/// Receiver state for one payload across its transmissions.
#[derive(Default)]
pub(super) struct Combiner {
    last_corrupt: Option<Packet>,
}

impl Combiner {
    /// Returns the payload if `packet` decodes alone or combined with the previous corrupt packet.
    pub fn receive_packet(&mut self, packet: Packet) -> Option<Payload> {
        if packet.passes_crc() {
            return Some(to_payload(match packet.kind {
                PacketKind::Data => packet.deinterleave(),
                PacketKind::Parity => packet.deinterleave().map(reed_solomon::invert_parity),
            }));
        }
        let previous = self.last_corrupt.replace(packet.clone())?;
        match (previous.kind, packet.kind) {
            (PacketKind::Data, PacketKind::Parity) => combine_packets(&previous, &packet),
            (PacketKind::Parity, PacketKind::Data) => combine_packets(&packet, &previous),
            _ => None,
        }
    }
}

fn combine_packets(data: &Packet, parity: &Packet) -> Option<Payload> {
    let mut blocks = data.deinterleave();
    for (block, parity) in blocks.iter_mut().zip(parity.deinterleave()) {
        *block = reed_solomon::correct_errors(*block, parity)?;
    }
    let payload = to_payload(blocks);
    // Three symbol errors in a block can decode to a wrong code word. The CRCs may be corrupt too,
    // so one matching CRC is sufficient.
    let matches_crc = |received: &Packet| Packet::new(&payload, received.kind).crc == received.crc;
    (matches_crc(data) || matches_crc(parity)).then_some(payload)
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn make_payload() -> Payload {
        std::array::from_fn(|index| (index * 37 + 11) as u8)
    }

    fn make_corrupt_packet(kind: PacketKind, bits: impl IntoIterator<Item = usize>) -> Packet {
        let mut packet = Packet::new(&make_payload(), kind);
        bits.into_iter().for_each(|bit| packet.flip_bit(bit));
        packet
    }

    #[test]
    fn data_or_parity_alone_decodes() {
        for kind in [PacketKind::Data, PacketKind::Parity] {
            assert_eq!(
                Combiner::default().receive_packet(make_corrupt_packet(kind, [])),
                Some(make_payload())
            );
        }
    }

    #[test]
    fn crc_detects_up_to_three_bit_errors() {
        // The CRC is linear: an error pattern is undetected only if its syndromes sum to zero.
        let syndromes: HashSet<u32> = (0..PACKET_BITS)
            .map(|bit| make_corrupt_packet(PacketKind::Data, [bit]))
            .map(|packet| CRC.checksum(&packet.interleaved) ^ packet.crc)
            .collect();
        assert_eq!(syndromes.len(), PACKET_BITS);
        for a in &syndromes {
            assert!(syndromes.iter().all(|b| !syndromes.contains(&(a ^ b))));
        }
    }

    #[test]
    fn interleaving_corrects_a_burst_in_each_packet() {
        let mut combiner = Combiner::default();
        assert_eq!(
            combiner.receive_packet(make_corrupt_packet(PacketKind::Data, 40..140)),
            None
        );
        assert_eq!(
            combiner.receive_packet(make_corrupt_packet(PacketKind::Parity, 200..300)),
            Some(make_payload())
        );
    }

    #[test]
    fn third_transmission_combines_with_the_second() {
        let mut combiner = Combiner::default();
        assert_eq!(
            combiner.receive_packet(make_corrupt_packet(PacketKind::Data, 0..400)),
            None
        );
        assert_eq!(
            combiner.receive_packet(make_corrupt_packet(PacketKind::Parity, [7])),
            None
        );
        assert_eq!(
            combiner.receive_packet(make_corrupt_packet(PacketKind::Data, [9, 410])),
            Some(make_payload())
        );
    }

    #[test]
    fn miscorrection_is_rejected() {
        // With another payload's parity, the first block decodes to that payload's block.
        let mut other_payload = make_payload();
        other_payload[0] ^= 0x30;
        let mut parity = Packet::new(&other_payload, PacketKind::Parity);
        parity.crc = make_corrupt_packet(PacketKind::Parity, []).crc;
        let mut combiner = Combiner::default();
        assert_eq!(
            combiner.receive_packet(make_corrupt_packet(PacketKind::Data, [50])),
            None
        );
        assert_eq!(combiner.receive_packet(parity), None);
    }
}
