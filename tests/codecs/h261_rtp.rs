//! `h261pay` and `h261depay` against each other, FFmpeg, `rtph261pay` and `rtph261depay`.

use std::net::UdpSocket;
use std::process::{Command, Stdio};

use ratelab::testing::common;
use ratelab::testing::video::{
    CIF, PipelineRun, QCIF, RawVideo, compute_min_psnr, decode_with_ffmpeg, write_temp_file,
};

use crate::helpers::run_with_appsrc;

const FRAME_COUNT: usize = 8;
const RTP_CAPS: &str = "application/x-rtp,media=video,clock-rate=90000,payload=31";
const RTP_HEADER_BYTES: usize = 12;

fn describe_encoded_source(video: &RawVideo, quantizer: u32) -> String {
    format!(
        "{} ! h261enc rate-control=quantizer quantizer={quantizer}",
        video.source_description()
    )
}

fn find_flagged_buffers(run: &PipelineRun, flag: gst::BufferFlags) -> Vec<usize> {
    let buffers = run.buffers().enumerate();
    buffers
        .filter_map(|(index, buffer)| buffer.flags().contains(flag).then_some(index))
        .collect()
}

#[test]
fn packets_fit_mtu_and_round_trip_through_both_depayloaders() {
    let noise = "videotestsrc pattern=snow num-buffers=2 ! video/x-raw,width=352,height=288 ! h261enc rate-control=quantizer quantizer=1";
    let moving = RawVideo::generate(CIF, FRAME_COUNT);
    for (source, mtu) in [
        (noise.to_owned(), 1400),
        (noise.to_owned(), 100),
        (describe_encoded_source(&moving, 3), 400),
    ] {
        let (expected, packets) = (
            PipelineRun::from_description(&source),
            PipelineRun::from_description(&format!("{source} ! h261pay mtu={mtu}"))
                .expect_success(),
        );
        assert_eq!(packets.caps().get("payload"), Ok(31));
        assert!(packets.buffers().all(|packet| packet.size() <= mtu));
        let depayloaded =
            run_with_appsrc(RTP_CAPS, "h261depay", packets.buffer_contents()).expect_success();
        assert!(depayloaded.buffer_contents() == expected.buffer_contents());
        assert_eq!(
            find_flagged_buffers(&depayloaded, gst::BufferFlags::DELTA_UNIT).first(),
            Some(&1)
        );
        let rtph261depay_run =
            PipelineRun::from_description(&format!("{source} ! h261pay mtu={mtu} ! rtph261depay"));
        assert!(
            rtph261depay_run.expect_success().bytes() == expected.bytes(),
            "{mtu}"
        );
    }
}

/// `rtph261pay` derives the same header fields with an independent bitstream parser.
#[test]
fn payload_header_state_matches_rtph261pay() {
    let video = RawVideo::generate(CIF, FRAME_COUNT);
    let collect_states = |payloader: &str| {
        let packets = PipelineRun::from_description(&format!(
            "{} ! {payloader}",
            describe_encoded_source(&video, 2)
        ))
        .buffer_contents();
        let (mut picture, mut states) = (0, std::collections::BTreeMap::new());
        for packet in packets {
            let state =
                u32::from_be_bytes(*packet[RTP_HEADER_BYTES..].first_chunk().unwrap()) & 0xff_ffff;
            if state > 0 {
                // Maps the picture, GOB number and macroblock address to the quantiser and motion
                // vector.
                states.insert((picture, state >> 15), state & 0x7fff);
            }
            picture += packet[1] >> 7;
        }
        states
    };
    let (actual, expected) = (
        collect_states("h261pay mtu=400"),
        collect_states("rtph261pay mtu=400"),
    );
    let common_states = Vec::from_iter(
        actual
            .iter()
            .filter_map(|(position, actual)| Some((position, actual, expected.get(position)?))),
    );
    assert!(
        common_states
            .iter()
            .filter(|(_, actual, _)| **actual & 0x3ff > 0)
            .count()
            > 10,
        "{common_states:?}"
    );
    assert!(
        common_states
            .iter()
            .all(|(_, actual, expected)| actual == expected),
        "{common_states:?}"
    );
}

#[test]
fn ffmpeg_decodes_h261pay_packets() {
    let (video, port) = (
        RawVideo::generate(CIF, FRAME_COUNT + 2),
        common::find_free_port_pair(),
    );
    let sdp = format!(
        "v=0\no=- 0 0 IN IP4 127.0.0.1\ns=-\nc=IN IP4 127.0.0.1\nt=0 0\nm=video {port} RTP/AVP 31\n"
    );
    let (sdp, pictures) = (write_temp_file(sdp.as_bytes()), write_temp_file(&[]));
    let options = "-nostdin -y -v error -protocol_whitelist file,udp,rtp -localaddr 127.0.0.1 -analyzeduration 1 -probesize 32 -f sdp -i";
    let mut receiver = Command::new("ffmpeg")
        .args(options.split(' '))
        .arg(sdp.path())
        .args(format!("-frames:v {FRAME_COUNT} -vsync passthrough -f rawvideo").split(' '))
        .arg(pictures.path())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let packets = PipelineRun::from_description(&format!(
        "{} ! h261pay mtu=600",
        describe_encoded_source(&video, 12)
    ))
    .buffer_contents();
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.connect(("127.0.0.1", port)).unwrap();
    // Until FFmpeg has bound the port, a one-byte probe datagram causes an ICMP port-unreachable
    // error.
    let sleep_briefly = || std::thread::sleep(std::time::Duration::from_millis(2));
    let is_listening = |_| {
        (
            socket.send(&[0]).is_ok(),
            sleep_briefly(),
            socket.take_error().unwrap().is_none(),
        ) == (true, (), true)
    };
    assert!((0..30_000).any(is_listening));
    for packet in packets {
        // The send can fail, because FFmpeg exits after `FRAME_COUNT` pictures.
        let _ = socket.send(&packet);
        sleep_briefly();
    }
    assert!(receiver.wait().unwrap().success());
    let expected = decode_with_ffmpeg(
        "-f h261",
        write_temp_file(
            &PipelineRun::from_description(&describe_encoded_source(&video, 12)).bytes(),
        )
        .path(),
    );
    assert!(std::fs::read(pictures).unwrap() == expected[..FRAME_COUNT * CIF.0 * CIF.1 * 3 / 2]);
}

#[test]
fn h261depay_reassembles_ffmpeg_packets() {
    let video = RawVideo::generate(QCIF, FRAME_COUNT);
    let packets = video.encode_to_rtp("h261 -q:v 6", " -f_strict experimental -packetsize 500");
    assert!(packets.len() > 2 * FRAME_COUNT);
    let (stream, run) = (
        video.encode_with_ffmpeg("h261 -q:v 6").0,
        run_with_appsrc(RTP_CAPS, "h261depay", packets.clone()).expect_success(),
    );
    assert!(run.samples.len() == FRAME_COUNT && run.bytes() == stream);
    let decoded = run_with_appsrc(RTP_CAPS, "h261depay ! h261dec", packets)
        .expect_success()
        .bytes();
    assert!(
        compute_min_psnr(
            &decoded,
            &decode_with_ffmpeg("-f h261", write_temp_file(&stream).path()),
            QCIF
        ) > 45.0
    );
}

#[test]
fn packet_loss_corrupts_only_gobs_of_that_packet() {
    let video = RawVideo::generate(QCIF, 2);
    let packets = PipelineRun::from_description(&format!(
        "{} ! h261pay mtu=300",
        describe_encoded_source(&video, 8)
    ))
    .buffer_contents();
    let lossless =
        run_with_appsrc(RTP_CAPS, "h261depay ! h261dec", packets.clone()).buffer_contents();
    let second_picture_start = packets
        .iter()
        .position(|packet| packet[1] >> 7 == 1)
        .unwrap()
        + 1;
    assert!(packets.len() > second_picture_start + 3);
    for lost_index in second_picture_start..packets.len() {
        let remaining_packets = [&packets[..lost_index], &packets[lost_index + 1..]].concat();
        assert_eq!(
            find_flagged_buffers(
                &run_with_appsrc(RTP_CAPS, "h261depay", remaining_packets.clone()),
                gst::BufferFlags::CORRUPTED
            ),
            [1]
        );
        let decoded =
            run_with_appsrc(RTP_CAPS, "h261depay ! h261dec", remaining_packets).buffer_contents();
        let gobs = decoded[1]
            .chunks(48 * QCIF.0)
            .zip(lossless[1].chunks(48 * QCIF.0))
            .take(3);
        assert!(
            (1..=2).contains(&gobs.filter(|(a, b)| a != b).count()),
            "{lost_index}"
        );
    }
}

#[test]
fn invalid_picture_or_short_payload_warns_once() {
    let pictures =
        PipelineRun::from_description(&describe_encoded_source(&RawVideo::generate(QCIF, 2), 8))
            .buffer_contents();
    let run = run_with_appsrc(
        "video/x-h261",
        "h261pay mtu=60000",
        [pictures.concat(), vec![0xff; 9], pictures[0].clone()],
    );
    assert!(
        matches!(&run.outcome.warnings[..], [warning] if warning.contains("not one H.261 picture"))
    );
    let [packet] = &run.buffer_contents()[..] else {
        panic!("{} packets", run.samples.len())
    };
    let mut short_packet = packet[..RTP_HEADER_BYTES + 2].to_vec();
    short_packet[2] = short_packet[2].wrapping_sub(1);
    let run = run_with_appsrc(RTP_CAPS, "h261depay", [short_packet, packet.clone()]);
    assert!(
        matches!(&run.outcome.warnings[..], [warning] if warning.contains("shorter than its header"))
    );
    assert!(run.buffer_contents() == pictures[..1]);
}

#[test]
fn dynamic_payload_type_is_set_by_property_or_caps() {
    let video = RawVideo::generate(QCIF, 1);
    let source = describe_encoded_source(&video, 8);
    for payloader in ["h261pay pt=101", "h261pay ! application/x-rtp,payload=101"] {
        let run =
            PipelineRun::from_description(&format!("{source} ! {payloader}")).expect_success();
        assert_eq!(
            (
                run.buffer_contents()[0][1] & 0x7f,
                run.caps().get("encoding-name")
            ),
            (101, Ok("H261"))
        );
    }
}
