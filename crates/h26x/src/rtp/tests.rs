use proptest::prelude::*;

use super::depacketize::DepayloadError;
use super::*;
use crate::bits::BitWriter;
use crate::format::PictureHeader;
use crate::{Format, Standard, h263};

/// Builds nine baseline QCIF segments of `length` bytes with filler data: the picture header and
/// eight GOBs.
fn build_segments(temporal_reference: u16, intra: bool, length: usize) -> Vec<Vec<u8>> {
    let header = PictureHeader {
        format: Format::baseline(Standard::H263, (176, 144)),
        temporal_reference,
        intra,
        round_down: false,
    };
    let mut writer = BitWriter::default();
    h263::write_picture_header(&mut writer, &header, 8, true);
    writer.align();
    let groups = (1..9).map(|number| vec![0, 0, 0x80 | number << 2 | u8::from(intra), 0x45]);
    let mut segments: Vec<_> = [writer.bytes().to_vec()]
        .into_iter()
        .chain(groups)
        .collect();
    (segments.iter_mut()).for_each(|segment| segment.resize(length, 0x55));
    segments
}

/// Packetizes and depacketizes `pictures`, one picture clock tick apart, dropping the packet
/// indices in `lost`.
fn transmit_pictures(
    pictures: &[Vec<u8>],
    max_payload_size: usize,
    lost: &[u16],
) -> Vec<AssembledPicture<()>> {
    let (mut depacketizer, mut out) = (Depacketizer::new(PayloadFormat::Rfc4629), Vec::new());
    let mut packet_indices = 0u16..;
    for (frame, picture) in (0..).zip(pictures) {
        let payloads = packetize(picture, max_payload_size);
        for ((index, payload), packet_index) in payloads.iter().enumerate().zip(&mut packet_indices)
        {
            assert!(payload.len() <= max_payload_size);
            let packet = Packet {
                sequence: packet_index.wrapping_sub(3),
                timestamp: 3003 * frame,
                marker: index + 1 == payloads.len(),
                payload,
            };
            if !lost.contains(&packet_index) {
                out.extend(depacketizer.push(packet, ()).unwrap());
            }
        }
    }
    out.extend(depacketizer.finish_picture(true));
    out
}

#[test]
fn pictures_round_trip_at_any_payload_size() {
    let pictures = [true, false].map(|intra| build_segments(0, intra, 40).concat());
    for max_payload_size in 8..400 {
        let out = transmit_pictures(&pictures, max_payload_size, &[]);
        let out: Vec<_> = (out.iter().map(|p| (&p.data, p.intra, p.damaged))).collect();
        let expected = [(&pictures[0], true, false), (&pictures[1], false, false)];
        assert_eq!(out, expected, "{max_payload_size}");
    }
}

#[test]
fn packet_loss_removes_only_its_gob() {
    for lost in 1..9 {
        let (mut first, second) = (
            build_segments(0, false, 40),
            build_segments(1, false, 40).concat(),
        );
        let out = transmit_pictures(&[first.concat(), second.clone()], 40, &[lost]);
        first.remove(lost.into());
        assert_eq!((&out[0].data, out[0].damaged), (&first.concat(), true));
        assert_eq!((&out[1].data, out[1].damaged), (&second, false));
    }
}

#[test]
fn gob_is_discarded_when_its_first_packet_is_lost() {
    let mut groups = build_segments(0, false, 40);
    let out = transmit_pictures(&[groups.concat()], 22, &[4]);
    groups.remove(2);
    assert_eq!(out[0].data, groups.concat());
}

#[test]
fn lost_header_is_synthesised_unless_picture_type_changed() {
    for intra in [false, true] {
        let (first, second) = (build_segments(0, false, 40), build_segments(1, intra, 40));
        let out = transmit_pictures(&[first.concat(), second.concat()], 40, &[9]);
        let header = if intra { &[] } else { &second[0][..7] };
        assert_eq!(out[1].data, [header, &second[1..].concat()].concat());
    }
}

#[test]
fn rfc_2190_packets_may_share_a_byte_in_any_mode() {
    let picture = build_segments(0, true, 40).concat();
    for (mode, header_length) in [(0x00, 4), (0x80, 8), (0xc0, 12)] {
        let mut payloads = [(3, &picture[..=50]), (5 << 3, &picture[50..])]
            .map(|(bits, data)| [&[mode | bits][..], &vec![0; header_length - 1], data].concat());
        // Bits that belong to the other packet may have any value.
        *payloads[0].last_mut().unwrap() ^= 0x07;
        payloads[1][header_length] ^= 0xf8;
        let mut depacketizer = Depacketizer::new(PayloadFormat::Rfc2190);
        let out = (0..).zip(&payloads).flat_map(|(sequence, payload)| {
            let packet = Packet {
                sequence,
                timestamp: 0,
                marker: sequence == 1,
                payload,
            };
            depacketizer.push(packet, ()).unwrap()
        });
        let mut out: Vec<_> = out.collect();
        out.extend(depacketizer.finish_picture(false));
        assert!(out.iter().map(|picture| &picture.data).eq([&picture]));
    }
}

#[test]
fn truncated_packets_and_oversized_pictures_are_rejected() {
    let mut depacketizer = Depacketizer::new(PayloadFormat::Rfc4629);
    let mut push = |sequence, payload| {
        let packet = Packet {
            sequence,
            timestamp: 0,
            marker: false,
            payload,
        };
        depacketizer.push(packet, ()).err()
    };
    for short in [&[4][..], &[4, 0], &[5, 0xf8, 1, 2]] {
        assert_eq!(push(0, short), Some(DepayloadError::Truncated));
    }
    let filler = [&[0, 0][..], &[0x55; 60_000]].concat();
    let error = (0..300).find_map(|sequence| push(sequence, &filler));
    assert_eq!(error, Some(DepayloadError::Oversized));
}

proptest! {
    #![proptest_config(ratecontrol_core::testing::build_seeded_config(256))]

    #[test]
    fn output_always_begins_with_a_start_code(
        format in prop::sample::select(&[PayloadFormat::Rfc2190, PayloadFormat::Rfc4629]),
        packets in prop::collection::vec(
            (0..4u16, 0..2u32, any::<bool>(), prop::collection::vec(prop::sample::select(&[0, 0, 0, 4, 0x80, 0x82, 0x0b, 0xff]), 0..24)),
            0..30,
        ),
    ) {
        let mut depacketizer = Depacketizer::new(format);
        for (sequence, timestamp, marker, payload) in packets {
            let packet = Packet { sequence, timestamp, marker, payload: &payload };
            for picture in depacketizer.push(packet, ()).unwrap_or_default() {
                prop_assert!(picture.data.starts_with(&[0, 0]), "{:x?}", picture.data);
            }
        }
    }
}
