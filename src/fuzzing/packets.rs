//! Fuzz targets for the payloaders and depayloaders.

use ratecontrol_h26x::rtp::{Depacketizer, Packet, PayloadFormat, h261, packetize};
use ratecontrol_netsim::fuzzing::input::split_chunks;

/// Splits `bytes` into packets. Each chunk's first byte selects the marker bit and the sequence and
/// timestamp increments; the remainder is the payload.
fn parse_packets(bytes: &[u8]) -> impl Iterator<Item = Packet<'_>> {
    let (mut sequence, mut timestamp) = (u16::MAX - 3, u32::MAX - 5000);
    split_chunks(bytes)
        .filter_map(<[u8]>::split_first)
        .map(move |(&control_byte, payload)| {
            sequence =
                sequence.wrapping_add([1, 1, 2, u16::MAX][usize::from(control_byte >> 1 & 3)]);
            timestamp = timestamp
                .wrapping_add([0, 3003, 1 << 31, u32::MAX][usize::from(control_byte >> 3 & 3)]);
            Packet {
                sequence,
                timestamp,
                marker: control_byte & 1 == 1,
                payload,
            }
        })
}

/// Checks that each depayloaded picture begins with a start code, that payloads respect the size
/// limit, and that the round trip is independent of that limit.
pub fn h261_payloads(bytes: &[u8]) {
    let mut depacketizer = h261::Depacketizer::default();
    let pictures =
        parse_packets(bytes).flat_map(|packet| depacketizer.push(packet, ()).unwrap_or_default());
    assert!(
        Vec::from_iter(pictures)
            .iter()
            .all(|picture| picture.data.starts_with(&[0, 1]))
    );

    let Some((&size, picture)) = bytes.split_first() else {
        return;
    };
    let round_trip = |max_payload_size: usize| {
        let (mut depacketizer, payloads) = (
            h261::Depacketizer::default(),
            h261::packetize(picture, max_payload_size)?,
        );
        for (sequence, payload) in payloads.iter().enumerate() {
            assert!(payload.len() <= max_payload_size);
            let packet = Packet {
                sequence: sequence as u16,
                timestamp: 0,
                marker: false,
                payload,
            };
            assert!(
                depacketizer
                    .push(packet, ())
                    .is_ok_and(|completed| completed.is_empty())
            );
        }
        depacketizer.finish_picture(false)
    };
    assert_eq!(
        round_trip(8 + usize::from(size)),
        round_trip(bytes.len() + 8)
    );
}

pub fn depayloader(bytes: &[u8]) {
    for format in [PayloadFormat::Rfc2190, PayloadFormat::Rfc4629] {
        let (mut depacketizer, mut pictures) = (Depacketizer::new(format), Vec::new());
        for packet in parse_packets(bytes) {
            pictures.extend(depacketizer.push(packet, ()).unwrap_or_default());
        }
        pictures.extend(depacketizer.finish_picture(true));
        assert!(
            pictures
                .iter()
                .all(|picture| picture.data.starts_with(&[0, 0]))
        );
        assert!(
            pictures
                .iter()
                .map(|picture| picture.data.len())
                .sum::<usize>()
                <= 8 * bytes.len()
        );
    }
    // Payloads must respect the size limit for any picture data.
    let max_payload_size = 3 + usize::from(bytes.first().copied().unwrap_or_default());
    assert!(
        packetize(bytes, max_payload_size)
            .iter()
            .all(|payload| payload.len() <= max_payload_size)
    );
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    proptest! {
        /// Generates data that consists mostly of start codes and short codewords.
        #[test]
        fn h261_payload_invariants_hold_for_any_input(
            size: u8,
            body in prop::collection::vec(prop_oneof![Just(0), Just(1), Just(0x10), any::<u8>(), 0xe0..=0xffu8], 0..400),
        ) {
            super::h261_payloads(&[&[size, 0, 1, 0, 0x06][..], &body].concat());
            super::h261_payloads(&body);
        }
    }
}
