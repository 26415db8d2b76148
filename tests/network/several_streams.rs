//! Several streams through `ratepacer`: from a funnel or a muxer, and beside a stock session.

use std::sync::{Arc, Mutex};

use gst::prelude::*;
use ratelab::testing::common;
use ratelab::testing::common::live::LivePipeline;

use crate::support::TWCC_EXTENSION;

const X264: &str = "adaptiveq encoder=\"x264enc speed-preset=ultrafast threads=1\"";

/// A pattern that is complex enough for the encoder to reach every bitrate in these tests.
fn describe_video_source(properties: &str) -> String {
    format!(
        "videotestsrc pattern=zone-plate kx2=8 ky2=8 kt=3 {properties} ! \
         video/x-raw,format=I420,width=256,height=144,framerate=30/1"
    )
}

/// Records the SSRC, the running time of the PTS in milliseconds, and the size of each output packet.
fn record_pacer_output(pipeline: &gst::Pipeline) -> Arc<Mutex<Vec<(u32, u64, usize)>>> {
    let packets = Arc::<Mutex<Vec<_>>>::default();
    let (pad, recorded) = (
        pipeline.by_name("pacer").unwrap().src_pads().remove(0),
        packets.clone(),
    );
    pad.add_probe(gst::PadProbeType::BUFFER, move |pad, info| {
        let (buffer, event) = (
            info.buffer().unwrap(),
            pad.sticky_event::<gst::event::Segment>(0).unwrap(),
        );
        let segment = event.segment().downcast_ref::<gst::ClockTime>().unwrap();
        let time = segment.to_running_time(buffer.pts()).unwrap().mseconds();
        let ssrc = gst_rtp::RTPBuffer::from_buffer_readable(buffer)
            .unwrap()
            .ssrc();
        recorded.lock().unwrap().push((ssrc, time, buffer.size()));
        gst::PadProbeReturn::Ok
    });
    packets
}

#[test]
fn audio_has_priority_video_is_round_robin_and_running_time_is_preserved() {
    let pipeline = common::launch(
        "rtpfunnel name=funnel ! ratepacer name=pacer virtual-time=true bitrate=1000000 ! fakesink async=false",
    );
    let (funnel, packets) = (
        pipeline.by_name("funnel").unwrap(),
        record_pacer_output(&pipeline),
    );
    pipeline.set_state(gst::State::Playing).unwrap();
    let streams = [
        (1u32, "video", 1000, 10),
        (2, "video", 0, 10),
        (3, "audio", 7, 1),
    ];
    let pads = streams.map(|(ssrc, media, start, count)| {
        let source = gst::Bin::new();
        let pad = gst::Pad::builder(gst::PadDirection::Src).build();
        source.add_pad(&pad).unwrap();
        pad.set_active(true).unwrap();
        pad.link_full(
            &funnel.request_pad_simple("sink_%u").unwrap(),
            gst::PadLinkCheck::empty(),
        )
        .unwrap();
        let caps = gst::Caps::builder("application/x-rtp")
            .field("media", media)
            .field("ssrc", ssrc);
        let mut segment = gst::FormattedSegment::<gst::ClockTime>::new();
        let start = gst::ClockTime::from_seconds(start);
        segment.set_start(start);
        pad.push_event(gst::event::StreamStart::new(media));
        pad.push_event(gst::event::Caps::new(&caps.build()));
        pad.push_event(gst::event::Segment::new(&segment));
        for _ in 0..count {
            let header = [[0x80, 96, 0, 0], [0; 4], ssrc.to_be_bytes()].concat();
            let mut buffer = gst::Buffer::from_slice([header, vec![0; 1000]].concat());
            buffer
                .make_mut()
                .set_pts(start + gst::ClockTime::from_mseconds(ssrc.into()));
            pad.push(buffer).unwrap();
        }
        (source, pad)
    });
    pads.iter()
        .for_each(|(_, pad)| _ = pad.push_event(gst::event::Eos::new()));
    pipeline.set_state(gst::State::Null).unwrap();

    let packets = packets.lock().unwrap();
    let ssrcs = Vec::from_iter(packets.iter().map(|&(ssrc, ..)| ssrc));
    assert_eq!((ssrcs.len(), &ssrcs[..2]), (21, &[1, 3][..]));
    assert_eq!(
        ssrcs[2..12].iter().filter(|&&ssrc| ssrc == 2).count(),
        5,
        "{ssrcs:?}"
    );
    assert!(
        packets
            .iter()
            .all(|&(ssrc, time, _)| time == u64::from(ssrc)),
        "{packets:?}"
    );
}

/// Waits until the encoders `a` and `b` each target about half of `total` bit/s, and have similar byte counts.
fn wait_for_equal_allocation(sender: &LivePipeline, total: f64) {
    let read_target_bitrate = |name| f64::from(sender.stats(name).get::<u32>("bitrate").unwrap());
    let counters = ["encoded_a", "encoded_b"].map(|name| sender.attach_counter(name));
    sender.wait_until(|| {
        let [a, b] = counters.each_ref().map(|counter| counter.bytes() as f64);
        let is_half = |name| (0.35..=0.5).contains(&(read_target_bitrate(name) / total));
        a > total / 8.0 && (0.8..1.25).contains(&(a / b)) && is_half("a") && is_half("b")
    });
}

#[test]
fn two_encoders_get_equal_bitrates_through_funnel_or_muxer() {
    for (muxer, payloader) in [
        ("rtpfunnel", "rtph264pay"),
        ("mpegtsmux alignment=7", "identity"),
    ] {
        let describe_branch = |name| {
            format!(
                "{} ! {X264} name={name} ! identity name=encoded_{name} ! {payloader} ! mux.",
                describe_video_source("is-live=true")
            )
        };
        let sender = LivePipeline::new(&format!(
            "{muxer} name=mux ! ratepacer bitrate=800000 ! fakesink {} {}",
            describe_branch("a"),
            describe_branch("b")
        ));
        wait_for_equal_allocation(&sender, 800_000.0);
    }
}

/// Starts a sender and a stock receiver. `streams` link to the funnel `mux`, which links to `pacer`.
fn start_rtp_session(streams: &str, pacer: &str, extension: &str) -> [LivePipeline; 2] {
    let (port, feedback_port) = (common::find_free_port_pair(), common::find_free_port_pair());
    let receiver = LivePipeline::new(&format!(
        "rtpsession name=r rtp-profile=avpf rtcp-min-interval=500000000 udpsrc address=127.0.0.1 port={port} \
         caps=\"application/x-rtp,clock-rate=90000,payload=96{extension}\" ! r.recv_rtp_sink r.recv_rtp_src ! fakesink async=false \
         r.send_rtcp_src ! udpsink host=127.0.0.1 port={feedback_port} sync=false async=false"
    ));
    let sender = LivePipeline::new(&format!(
        "rtpbin name=s rtp-profile=avpf rtpfunnel name=mux ! {pacer} s.send_rtp_sink_0 \
         s.send_rtp_src_0 ! udpsink host=127.0.0.1 port={port} sync=false async=false \
         udpsrc address=127.0.0.1 port={feedback_port} ! s.recv_rtcp_sink_0 {streams}"
    ));
    [sender, receiver]
}

#[test]
fn video_pause_with_audio_is_not_detected_as_outage() {
    let twcc_capsfilter = format!("capsfilter caps=\"application/x-rtp{TWCC_EXTENSION}\" ! mux.");
    let streams = format!(
        "{} ! valve name=video_valve ! {X264} ! identity name=coded ! rtph264pay ! {twcc_capsfilter} \
         audiotestsrc is-live=true ! opusenc ! identity name=audio ! rtpopuspay pt=97 ! {twcc_capsfilter}",
        describe_video_source("is-live=true")
    );
    let [sender, _receiver] = start_rtp_session(
        &streams,
        "ratepacer name=pacer start-bitrate=500000 !",
        TWCC_EXTENSION,
    );
    sender.wait_for_feedback("pacer", "transport-wide");
    sender.element("video_valve").set_property("drop", true);
    sender.wait_for_buffers("audio", 125);
    sender.element("video_valve").set_property("drop", false);
    sender.wait_for_buffers("coded", 30);
    sender.wait_until(|| sender.stats("pacer").get::<u32>("bitrate").unwrap() > 300_000);
}

#[test]
fn receiver_reports_reach_the_pacer_of_each_stream() {
    let describe_branch = |name| {
        format!(
            "{} ! {X264} ! rtph264pay ! ratepacer name={name} start-bitrate=200000 ! mux.",
            describe_video_source("is-live=true")
        )
    };
    let [sender, _receiver] = start_rtp_session(
        &format!("{} {}", describe_branch("a"), describe_branch("b")),
        "",
        "",
    );
    sender.wait_for_feedback("a", "receiver-reports");
    sender.wait_for_feedback("b", "receiver-reports");
}

#[test]
fn live_stream_continues_after_outlier_timestamp() {
    let port = common::find_free_port_pair();
    let _receiver = std::net::UdpSocket::bind(("127.0.0.1", port)).unwrap();
    for link in [
        "ratepacer bitrate=900000 ! fakesink sync=true".to_owned(),
        "linksim bitrate=900000 ! fakesink".to_owned(),
        format!("rtplinksink host=127.0.0.1 port={port}"),
    ] {
        let sender = LivePipeline::new(&format!(
            "audiotestsrc is-live=true ! opusenc ! rtpopuspay ! identity name=outlier ! {link}"
        ));
        sender.wait_for_buffers("outlier", 2);
        sender.element("outlier").src_pads()[0].add_probe(gst::PadProbeType::BUFFER, |_, info| {
            info.buffer_mut()
                .unwrap()
                .make_mut()
                .set_pts(gst::ClockTime::from_seconds(36_000));
            gst::PadProbeReturn::Remove
        });
        sender.wait_for_buffers("outlier", 10);
    }
}
