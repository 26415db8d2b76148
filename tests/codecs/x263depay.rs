//! `x263depay` with packets from GStreamer's payloaders, FFmpeg and a packet capture.

use gst::prelude::*;
use ratelab::testing::quality_loop::{copy_bytes, intercept_buffers};
use ratelab::testing::video::{
    PipelineRun, QCIF, RawVideo, compute_min_psnr, decode_with_ffmpeg, write_temp_file,
};
use ratelab::testing::{quality_loop, third_party, video};

use crate::helpers::run_with_appsrc;

const PAYLOADERS: [&str; 3] = [
    "rtph263pay mtu=300",
    "rtph263ppay mtu=300",
    "rtph263ppay mtu=300 fragmentation-mode=sync",
];
const MARKER_BIT: u8 = 0x80;
const FRAME_COUNT: usize = 6;
const FRAME_BYTES: usize = QCIF.0 * QCIF.1 * 3 / 2;

fn describe_encoded_source(video: &RawVideo) -> String {
    let encoder = "x263enc rate-control=quantizer quantizer=8 packet-size=250";
    let source = video.source_description();
    format!("{source} ! {encoder} ! video/x-h263,h263version=h263")
}

/// Counts the GOBs (macroblock rows) that differ between the last frames of `a` and `b`.
fn count_damaged_gobs(a: &[u8], b: &[u8]) -> usize {
    let [a, b] = [a, b].map(|video| video[video.len() - FRAME_BYTES..].chunks(16 * QCIF.0));
    a.zip(b).take(9).filter(|(a, b)| a != b).count()
}

#[test]
fn pictures_round_trip_through_gstreamer_payloaders() {
    let video = RawVideo::generate(QCIF, FRAME_COUNT);
    let summarize_buffer = |buffer: &gst::BufferRef| {
        let is_delta = buffer.flags().contains(gst::BufferFlags::DELTA_UNIT);
        (buffer.pts(), is_delta, copy_bytes(buffer))
    };
    for payloader in PAYLOADERS {
        let description = format!(
            "{} ! {payloader} name=pay ! x263depay",
            describe_encoded_source(&video)
        );
        let (picture_sender, input_pictures) = std::sync::mpsc::channel();
        let run = PipelineRun::with_setup(&description, |pipeline| {
            let pad = pipeline.by_name("pay").unwrap().static_pad("sink").unwrap();
            intercept_buffers(&pad.peer().unwrap(), move |picture| {
                picture_sender.send(summarize_buffer(&picture)).unwrap();
                vec![picture]
            });
        });
        assert_eq!(run.samples.len(), FRAME_COUNT);
        assert!(
            run.expect_success()
                .buffers()
                .map(summarize_buffer)
                .eq(input_pictures.try_iter()),
            "{payloader}"
        );
    }
}

#[test]
fn packet_loss_leaves_other_gobs_decodable() {
    let video = RawVideo::generate(QCIF, FRAME_COUNT);
    for (payloader, decoder) in PAYLOADERS
        .into_iter()
        .zip(["x263dec", "avdec_h263", "x263dec"])
    {
        let description = format!(
            "{} ! {payloader} name=pay ! x263depay ! {decoder}",
            describe_encoded_source(&video)
        );
        let lossless = PipelineRun::from_description(&description).bytes();
        // Packet 0 contains the picture header.
        for lost_index in [0, 1] {
            let run = PipelineRun::with_setup(&description, |pipeline| {
                let (pad, mut packet_count) =
                    (pipeline.by_name("pay").unwrap().static_pad("src"), 0);
                intercept_buffers(&pad.unwrap(), move |packet| {
                    packet_count +=
                        usize::from(quality_loop::get_frame_index(&packet) == FRAME_COUNT - 1);
                    Vec::from_iter((packet_count != lost_index + 1).then_some(packet))
                });
            });
            assert_eq!(run.samples.len(), FRAME_COUNT, "{payloader}, {lost_index}");
            let damaged_gob_count = count_damaged_gobs(&lossless, &run.bytes());
            assert!(
                (1..=6).contains(&damaged_gob_count),
                "{payloader}, {lost_index}: {damaged_gob_count}"
            );
        }
    }
}

#[test]
fn third_party_rtp_streams_yield_all_pictures() {
    let caps = "application/x-rtp,media=video,clock-rate=90000,payload=34";
    for (name, packets) in third_party::load_rtp_streams() {
        let run = run_with_appsrc(caps, "x263depay", packets).expect_success();
        assert_eq!(run.samples.len(), 10, "{name}");
        let actual = video::decode_stream("h263", &run.bytes())
            .expect_success()
            .bytes();
        let expected = decode_with_ffmpeg("-f h263", write_temp_file(&run.bytes()).path());
        assert_eq!(actual.len(), 10 * FRAME_BYTES);
        assert!(compute_min_psnr(&actual, &expected, QCIF) > 45.0, "{name}");
    }
}

/// Returns a packet with the RTP header of `template`, no marker bit, no payload and `padding`
/// bytes of padding.
fn create_empty_packet(template: &[u8], padding: u8) -> Vec<u8> {
    let mut packet = template[..12].to_vec();
    packet[1] &= !MARKER_BIT;
    if padding > 0 {
        packet[0] |= 0x20;
        packet.resize(12 + usize::from(padding), padding);
    }
    packet
}

#[test]
fn empty_packets_padding_and_early_markers_do_not_affect_output() {
    type PacketMutation = fn(&[u8]) -> Vec<Vec<u8>>;
    let mutations: [PacketMutation; 4] = [
        |packet| vec![create_empty_packet(packet, 0), packet.to_vec()],
        |packet| vec![packet.to_vec(), create_empty_packet(packet, 200)],
        |packet| vec![[&[packet[0], packet[1] | MARKER_BIT], &packet[2..]].concat()],
        |packet| {
            let mut packets = vec![packet.to_vec(), create_empty_packet(packet, 0)];
            (packets[0][1], packets[1][1]) = (packets[1][1], packets[0][1]);
            packets
        },
    ];
    let video = RawVideo::generate(QCIF, FRAME_COUNT);
    for payloader in PAYLOADERS {
        let payloaded = PipelineRun::from_description(&format!(
            "{} ! {payloader}",
            describe_encoded_source(&video)
        ));
        let (caps, packets) = (payloaded.caps().to_owned(), payloaded.buffer_contents());
        assert!(packets.len() > 2 * FRAME_COUNT);
        let expected = PipelineRun::from_description(&format!(
            "{} ! {payloader} ! x263depay",
            describe_encoded_source(&video)
        ))
        .buffer_contents();
        for (case_index, mutate) in mutations.into_iter().enumerate() {
            let mut harness = gst_check::Harness::new("x263depay");
            harness.set_src_caps(caps.clone().into());
            let mut received = Vec::new();
            let mut sequence_numbers = 0u16..;
            for packet in &packets {
                for (mut mutated, sequence_number) in
                    mutate(packet).into_iter().zip(&mut sequence_numbers)
                {
                    mutated[2..4].copy_from_slice(&sequence_number.to_be_bytes());
                    harness.push(gst::Buffer::from_slice(mutated)).unwrap();
                }
                // Each picture must be output as soon as its last packet has been pushed.
                let picture = harness.try_pull();
                assert_eq!(
                    picture.is_some(),
                    packet[1] & MARKER_BIT != 0,
                    "{payloader}, {case_index}"
                );
                received.extend(picture);
            }
            let is_intact =
                |picture: &gst::Buffer| !picture.flags().contains(gst::BufferFlags::CORRUPTED);
            assert!(received.iter().all(is_intact), "{payloader}, {case_index}");
            assert!(
                received
                    .iter()
                    .map(|picture| copy_bytes(picture))
                    .eq(expected.clone())
            );
        }
    }
}

#[test]
fn packets_shorter_than_payload_header_warn_once() {
    let create_packet = |sequence| vec![0x80, 96, 0, sequence, 0, 0, 0, 0, 0, 0, 0, 1, 0x04];
    let caps = "application/x-rtp,media=video,clock-rate=90000,encoding-name=H263-1998";
    let run = run_with_appsrc(caps, "x263depay", (0..3).map(create_packet));
    assert_eq!((run.samples.len(), run.outcome.error), (0, None));
    assert!(matches!(&run.outcome.warnings[..], [warning] if warning.contains("shorter")));
}

#[test]
fn static_payload_type_overrides_negotiated_encoding_name() {
    let packets = RawVideo::generate(QCIF, FRAME_COUNT).encode_to_rfc2190();
    let caps = "application/x-rtp,media=video,clock-rate=90000,payload=34,encoding-name=H263-1998";
    assert_eq!(
        run_with_appsrc(caps, "x263depay", packets)
            .expect_success()
            .samples
            .len(),
        FRAME_COUNT
    );
}
