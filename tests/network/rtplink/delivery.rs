//! Slow consumers, large queues, branches of a `tee`, and loss before `rtplinksink`.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{Arc, Mutex};

use gst::prelude::*;

use super::endpoint::Endpoint;
use super::local::{CAMERA, FIXED_H264, H264_CAPS, HIGH_RATE, LocalEndpoint, SINK};
use ratelab::testing::common::find_free_port_pair;
use ratelab::testing::relay::Relay;

/// The result of `measure` for each buffer that reaches the element named `screen`.
fn measure_frames<T: Send + 'static>(
    endpoint: &LocalEndpoint,
    measure: impl Fn(&gst::Pad, &gst::Buffer) -> T + Send + Sync + 'static,
) -> Arc<Mutex<Vec<T>>> {
    let results = Arc::<Mutex<Vec<T>>>::default();
    let recorded = results.clone();
    endpoint.element("screen").sink_pads()[0].add_probe(
        gst::PadProbeType::BUFFER,
        move |pad, info| {
            recorded
                .lock()
                .unwrap()
                .push(measure(pad, info.buffer().unwrap()));
            gst::PadProbeReturn::Ok
        },
    );
    results
}

fn hash_frame(_: &gst::Pad, buffer: &gst::Buffer) -> u64 {
    let mut hasher = DefaultHasher::new();
    buffer.map_readable().unwrap().as_slice().hash(&mut hasher);
    hasher.finish()
}

#[test]
fn slow_decoder_gets_bounded_delay_and_every_drop_is_counted() {
    let port = find_free_port_pair();
    // 5 frames per second: without drops, the last frame would be 25 s late.
    let receiver = LocalEndpoint::new(&format!(
        "rtplinksrc name=in address=127.0.0.1 port={port} latency=200 ! rtph264depay ! \
         video/x-h264,alignment=au ! identity sleep-time=200000 ! {SINK} name=screen"
    ));
    let delays = measure_frames(&receiver, |pad, buffer| {
        let now = pad
            .parent_element()
            .unwrap()
            .current_running_time()
            .unwrap();
        now.saturating_sub(buffer.pts().unwrap())
    });
    let sender = LocalEndpoint::new(&format!(
        "{CAMERA} ! identity name=screen ! {FIXED_H264} ! rtplinksink name=out port={port} {HIGH_RATE}"
    ));
    sender.wait_for_frames(150);
    sender.send_eos();
    receiver.wait_for_eos();

    let max_delay = delays.lock().unwrap().iter().copied().max().unwrap();
    assert!(max_delay < gst::ClockTime::from_seconds(3), "{max_delay}");
    assert_eq!(receiver.find_warnings(&["too slow"]).len(), 1);
    let delivered_count = receiver.read_stat("in", "frames-delivered");
    assert_eq!(delivered_count, receiver.frame_count() as u64);
    assert_eq!(
        delivered_count + receiver.read_stat("in", "frames-dropped"),
        sender.frame_count() as u64 - sender.read_stat("out", "frames-dropped")
    );
}

#[test]
fn long_latency_may_queue_more_than_32_mib() {
    // Frames of 460,800 bytes: 39.5 MiB in all.
    const FRAME_COUNT: usize = 90;
    let port = find_free_port_pair();
    let receiver = LocalEndpoint::new(&format!(
        "rtplinksrc name=in address=127.0.0.1 port={port} latency=20000 ! rtpvrawdepay ! {SINK} name=screen"
    ));
    // Blocks as a synchronizing sink would, but only until all frames are sent.
    let pad = receiver.element("screen").static_pad("sink").unwrap();
    let block = pad.add_probe(
        gst::PadProbeType::BLOCK | gst::PadProbeType::BUFFER,
        |_, _| gst::PadProbeReturn::Ok,
    );
    let sender = LocalEndpoint::new(&format!(
        "videotestsrc is-live=true pattern=black num-buffers={FRAME_COUNT} ! \
         video/x-raw,format=I420,width=640,height=480,framerate=20/1 ! rtpvrawpay mtu=8000 ! \
         rtplinksink name=out port={port} mtu=9000 start-bitrate=100000000 min-bitrate=100000000"
    ));
    sender.wait_for_eos();
    pad.remove_probe(block.unwrap());
    receiver.wait_for_eos();
    assert_eq!(
        receiver.frame_count(),
        FRAME_COUNT,
        "{:?}",
        [sender.read_messages(), receiver.read_messages()]
    );
    assert_eq!(
        receiver.read_stat("in", "frames-delivered"),
        FRAME_COUNT as u64
    );
    assert_eq!(receiver.read_stat("in", "frames-dropped"), 0);
    assert_eq!(receiver.read_stat("in", "packets-unrepaired"), 0);
}

/// One encoder for the links `out` and `other`, with content that can use over 500 kbit/s.
fn start_tee_sender(port: u16, other_properties: &str) -> LocalEndpoint {
    LocalEndpoint::new(&format!(
        "videotestsrc is-live=true pattern=zone-plate kx2=20 ky2=20 kt=3 ! \
         video/x-raw,format=I420,width=176,height=144,framerate=30/1 ! \
         adaptiveq name=encoder encoder=\"x264enc speed-preset=ultrafast threads=1\" ! \
         rtph264pay config-interval=1 ! tee name=tee \
         tee. ! queue ! rtplinksink name=out port={port} bitrate=2000000 \
         tee. ! queue ! rtplinksink name=other bitrate=2000000 {other_properties}"
    ))
}

/// Checks the next 3 s of frames against `skipped_before`, and that the bitrate exceeds
/// `start-bitrate`.
#[track_caller]
fn assert_encoder_is_unconstrained(
    sender: &LocalEndpoint,
    receiver: &LocalEndpoint,
    skipped_before: u64,
) {
    receiver.wait_for_frames(90);
    let skipped_count = sender.read_stat("encoder", "frames-skipped") - skipped_before;
    assert!(skipped_count < 20, "{skipped_count} frames skipped");
    sender.wait_until(|| {
        let stats = sender
            .element("encoder")
            .property::<gst::Structure>("stats");
        stats.get::<u32>("bitrate").unwrap() > 600_000
    });
}

#[test]
fn receiver_that_exits_does_not_affect_the_other_branch_of_a_tee() {
    let (port, other_port) = (find_free_port_pair(), find_free_port_pair());
    let (receiver, other_receiver) = (
        LocalEndpoint::start_receiver(port, ""),
        LocalEndpoint::start_receiver(other_port, ""),
    );
    let sender = start_tee_sender(port, &format!("port={other_port}"));
    other_receiver.wait_for_frames(30);
    let skipped_before = sender.read_stat("encoder", "frames-skipped");
    drop(other_receiver);
    assert_encoder_is_unconstrained(&sender, &receiver, skipped_before);
}

#[test]
fn listener_without_a_caller_does_not_affect_the_other_branch_of_a_tee() {
    let port = find_free_port_pair();
    let receiver = LocalEndpoint::start_receiver(port, "");
    let sender = start_tee_sender(
        port,
        &format!("mode=listener port={}", find_free_port_pair()),
    );
    receiver.wait_for_video();
    assert_encoder_is_unconstrained(
        &sender,
        &receiver,
        sender.read_stat("encoder", "frames-skipped"),
    );
}

/// Returns a relay with 5% loss, and the `udpsrc ! rtplinksink` behind it that sends to `port`.
fn start_lossy_gateway(port: u16, caps: &str) -> (Relay, LocalEndpoint) {
    let input_port = find_free_port_pair();
    let gateway = LocalEndpoint::new(&format!(
        "udpsrc name=input address=127.0.0.1 port={input_port} caps={caps} ! \
         rtplinksink name=out port={port} {HIGH_RATE}"
    ));
    (Relay::with_loss_period(input_port, 20), gateway)
}

#[test]
fn loss_before_the_sink_damages_no_decoded_frame_and_requests_a_key_frame() {
    let decoder = format!(
        "avdec_h264 max-threads=1 ! videoconvert ! video/x-raw,format=GRAY8 ! {SINK} name=screen"
    );
    let port = find_free_port_pair();
    let receiver = LocalEndpoint::new(&format!(
        "rtplinksrc address=127.0.0.1 port={port} latency=1000 ! rtph264depay ! {decoder}"
    ));
    let (relay, gateway) = start_lossy_gateway(port, H264_CAPS);
    let source = LocalEndpoint::new_stopped(&format!(
        "{CAMERA} ! {FIXED_H264} mtu=300 ! tee name=tee ! rtph264depay ! {decoder} \
         tee. ! udpsink host=127.0.0.1 port={} sync=false async=false",
        relay.port
    ));
    let [received, expected] =
        [&receiver, &source].map(|endpoint| measure_frames(endpoint, hash_frame));
    source.start();
    // The key frame request from the start of the call has been handled after these frames.
    receiver.wait_for_frames(5);
    let events = gateway.record_events("input", "src");
    receiver.wait_for_frames(25);
    drop(receiver);
    source.wait_for_frames(3);

    let (received, expected) = (
        received.lock().unwrap().clone(),
        expected.lock().unwrap().clone(),
    );
    let damaged_count = received
        .iter()
        .filter(|hash| !expected.contains(hash))
        .count();
    assert_eq!(damaged_count, 0, "of {} frames", received.len());
    assert!(
        events
            .lock()
            .unwrap()
            .iter()
            .any(|event| gst_video::ForceKeyUnitEvent::is(event))
    );
}

#[test]
fn loss_before_the_sink_keeps_its_sequence_gap_in_audio() {
    const PACKET_COUNT: usize = 70;
    let port = find_free_port_pair();
    let receiver = LocalEndpoint::new(&format!(
        "rtplinksrc address=127.0.0.1 port={port} latency=1000 ! {SINK} name=packets"
    ));
    let (relay, gateway) = start_lossy_gateway(
        port,
        "application/x-rtp,media=audio,clock-rate=8000,encoding-name=PCMU,payload=0",
    );
    let (sent, received) = (
        gateway.record_packets("out"),
        receiver.record_packets("packets"),
    );
    let events = receiver.record_events("packets", "sink");
    let _source = LocalEndpoint::new(&format!(
        "audiotestsrc is-live=true samplesperbuffer=160 ! mulawenc ! rtppcmupay seqnum-offset=1 ! \
         udpsink host=127.0.0.1 port={}",
        relay.port
    ));
    receiver.wait_until(|| received.lock().unwrap().len() >= PACKET_COUNT);

    let [sent, received] = [sent, received].map(|packets| {
        let packets = packets.lock().unwrap();
        Vec::from_iter(
            packets[..PACKET_COUNT]
                .iter()
                .map(|(sequence, _)| *sequence),
        )
    });
    assert_eq!(received, sent);
    let lost: Vec<u32> = (events.lock().unwrap().iter())
        .filter_map(|event| event.structure())
        .filter(|structure| structure.has_name("GstRTPPacketLost"))
        .map(|structure| structure.get("seqnum").unwrap())
        .collect();
    assert!(lost.starts_with(&[20, 40, 60]), "{lost:?}");
}
