//! `adaptiveq` with a live source that stalls, or whose frame rate exceeds the encoder's
//! throughput.

use std::sync::mpsc;
use std::time::Duration;

use gst::prelude::*;
use gst_check::TestClock;
use ratelab::testing::common;

use crate::helpers::drain_warnings;

const RAW_CAPS: &str = "video/x-raw,format=I420,width=176,height=144";
const REPEAT_TIMEOUT: Duration = Duration::from_secs(30);
const MS: gst::ClockTime = gst::ClockTime::MSECOND;

/// A sender pipeline on a `TestClock`.
struct TestClockHarness {
    pipeline: gst::Pipeline,
    clock: TestClock,
    /// Acts as the live source.
    source: gst::Pad,
    bin: gst::Element,
}

impl TestClockHarness {
    fn new(framerate: &str, properties: &str, downstream: &str) -> Self {
        Self::with_factory("adaptiveq", framerate, properties, downstream)
    }

    fn with_factory(factory: &str, framerate: &str, properties: &str, downstream: &str) -> Self {
        let pipeline = common::launch(&format!(
            "{factory} name=enc {properties} ! {downstream} ! fakesink name=out async=false"
        ));
        let (clock, bin) = (TestClock::new(), pipeline.by_name("enc").unwrap());
        let caps: gst::Caps = format!("{RAW_CAPS},framerate={framerate}").parse().unwrap();
        let source = gst::Pad::builder(gst::PadDirection::Src)
            .query_function(|_, _, query| match query.view_mut() {
                gst::QueryViewMut::Latency(latency) => {
                    latency.set(true, gst::ClockTime::ZERO, gst::ClockTime::NONE);
                    true
                }
                _ => false,
            })
            .build();
        source.set_active(true).unwrap();
        source.link(&bin.static_pad("sink").unwrap()).unwrap();
        pipeline.use_clock(Some(&clock));
        pipeline.set_state(gst::State::Playing).unwrap();
        let segment = gst::FormattedSegment::<gst::ClockTime>::new();
        source.push_event(gst::event::StreamStart::new("camera"));
        source.push_event(gst::event::Caps::new(&caps));
        source.push_event(gst::event::Segment::new(&segment));
        Self {
            pipeline,
            clock,
            source,
            bin,
        }
    }

    /// Advances the clock to at least `time` and pushes a textured frame with that PTS.
    fn push_frame(&self, time: gst::ClockTime) {
        self.clock.set_time(self.clock.time().max(time));
        let mut buffer = gst::Buffer::from_slice(generate_picture());
        buffer.make_mut().set_pts(time);
        self.source.push(buffer).unwrap();
    }

    fn subscribe_to_buffers(&self, element: &str, pad: &str) -> mpsc::Receiver<gst::Buffer> {
        let (sender, receiver) = mpsc::channel();
        let pad = self.pipeline.by_name(element).unwrap().static_pad(pad);
        pad.unwrap()
            .add_probe(gst::PadProbeType::BUFFER, move |_, info| {
                let _ = sender.send(info.buffer().unwrap().copy_deep().unwrap());
                gst::PadProbeReturn::Ok
            });
        receiver
    }
}

impl Drop for TestClockHarness {
    fn drop(&mut self) {
        self.pipeline.set_state(gst::State::Null).unwrap();
    }
}

fn generate_picture() -> Vec<u8> {
    let luma = (0..176 * 144u32)
        .map(|index| (64 + (index % 176).pow(2) / 37 % 64 + index / 176 * 7 % 64) as u8);
    luma.chain([128; 176 * 144 / 2]).collect()
}

fn compute_first_row_sse(decoded: &gst::Buffer) -> u64 {
    let squared_error = |(a, b): (&u8, u8)| u64::from(a.abs_diff(b)).pow(2);
    let decoded = decoded.map_readable().unwrap();
    decoded
        .iter()
        .zip(generate_picture())
        .take(176)
        .map(squared_error)
        .sum()
}

#[test]
fn repeated_frame_is_output_refined_and_serves_key_frame_requests() {
    for (encoder, decoder) in [
        ("x264enc", "avdec_h264 max-threads=1"),
        ("vp8enc", "vp8dec"),
        ("x263enc", "x263dec"),
    ] {
        let harness =
            TestClockHarness::new("0/1", &format!("encoder={encoder} bitrate=60000"), decoder);
        let (encoded, decoded) = (
            harness.subscribe_to_buffers("enc", "src"),
            harness.subscribe_to_buffers("out", "sink"),
        );
        let is_key_frame =
            |buffer: gst::Buffer| !buffer.flags().contains(gst::BufferFlags::DELTA_UNIT);
        let get_repeat_count =
            || (harness.bin.property::<gst::Structure>("stats")).get::<u64>("frames-repeated");
        let wait_for_repeats = |count| {
            for _ in 0..count {
                let (previous_count, start) = (get_repeat_count(), std::time::Instant::now());
                harness.clock.advance_time(130 * MS.nseconds() as i64);
                while get_repeat_count() == previous_count {
                    assert!(
                        start.elapsed() < REPEAT_TIMEOUT,
                        "{encoder}: frames-repeated did not increase"
                    );
                    std::thread::sleep(Duration::from_millis(5));
                }
                drop(harness.bin.static_pad("sink").unwrap().stream_lock());
            }
        };
        harness.push_frame(gst::ClockTime::ZERO);
        wait_for_repeats(1);
        let initial_sse = compute_first_row_sse(&decoded.try_recv().expect(encoder));
        wait_for_repeats(25);
        let final_sse = compute_first_row_sse(&decoded.try_iter().last().unwrap());
        assert!(
            2 * final_sse < initial_sse,
            "{encoder}: from {initial_sse} to {final_sse}"
        );

        assert_eq!(
            encoded
                .try_iter()
                .map(is_key_frame)
                .filter(|&key| key)
                .count(),
            1
        );
        let request = gst_video::UpstreamForceKeyUnitEvent::builder().build();
        harness.bin.static_pad("src").unwrap().send_event(request);
        wait_for_repeats(4);
        assert!(encoded.try_iter().any(is_key_frame), "{encoder}");
        assert_eq!(drain_warnings(&harness.pipeline), [""; 0], "{encoder}");
    }
}

#[test]
fn last_frame_is_repeated_only_at_variable_frame_rate_or_when_enabled() {
    let start_stopped_source = |&(factory, framerate, property): &(&str, &str, &str)| {
        let properties = format!("encoder=x264enc bitrate=200000 {property}");
        let harness = TestClockHarness::with_factory(factory, framerate, &properties, "identity");
        harness.push_frame(gst::ClockTime::ZERO);
        harness
    };
    let get_repeat_count = |harness: &TestClockHarness| {
        let stats = harness.bin.property::<gst::Structure>("stats");
        stats.get::<u64>("frames-repeated").unwrap()
    };
    let non_repeating = [
        ("adaptiveq", "30/1", ""),
        ("adaptiveq", "0/1", "repeat-last-frame=never"),
        ("vqmfeedback", "30/1", ""),
        ("asrcencbin", "30/1", ""),
    ];
    let repeating = [
        ("adaptiveq", "0/1", ""),
        ("adaptiveq", "30/1", "repeat-last-frame=always"),
        ("vqmfeedback", "0/1", ""),
        ("asrcencbin", "0/1", ""),
    ];
    let non_repeating_senders = non_repeating.each_ref().map(start_stopped_source);
    let repeating_senders = repeating.each_ref().map(start_stopped_source);
    // Waiting for the repeating senders ensures that the others also had enough time to repeat.
    for expected_count in 1..=5 {
        for harness in non_repeating_senders.iter().chain(&repeating_senders) {
            harness.clock.advance_time(600 * MS.nseconds() as i64);
        }
        let start = std::time::Instant::now();
        for (harness, case) in repeating_senders.iter().zip(repeating) {
            while get_repeat_count(harness) < expected_count {
                assert!(
                    start.elapsed() < REPEAT_TIMEOUT,
                    "{case:?}: frames-repeated is below {expected_count}"
                );
                std::thread::sleep(Duration::from_millis(5));
            }
        }
    }
    for (harness, case) in non_repeating_senders.iter().zip(non_repeating) {
        assert_eq!(get_repeat_count(harness), 0, "{case:?}");
    }
}

/// Pushes 6 s of video into an encoder that takes 50 ms per full-size frame. Returns the delay of
/// each encoded frame.
fn run_slow_encoder(properties: &str) -> (TestClockHarness, Vec<gst::ClockTime>) {
    let harness =
        TestClockHarness::new("30/1", &format!("bitrate=500000 {properties}"), "identity");
    let (clock, (sender, delays)) = (harness.clock.clone(), mpsc::channel());
    let encoder = harness.bin.property::<gst::Element>("encoder");
    (encoder.static_pad("sink").unwrap()).add_probe(gst::PadProbeType::BUFFER, move |_, info| {
        let buffer = info.buffer().unwrap();
        let time = 50 * MS * buffer.size() as u64 / (176 * 144 * 3 / 2);
        clock.advance_time(time.nseconds() as i64);
        sender.send(clock.time() - buffer.pts().unwrap()).unwrap();
        gst::PadProbeReturn::Ok
    });
    (0..180).for_each(|frame| harness.push_frame(gst::ClockTime::SECOND * frame / 30));
    (harness, delays.try_iter().collect())
}

#[test]
fn slow_encoder_skips_frames_with_one_warning() {
    for encoder in ["x264enc", "x263enc"] {
        let (harness, delays) = run_slow_encoder(&format!("encoder={encoder}"));
        assert!(delays.iter().all(|&delay| delay < 100 * MS), "{delays:?}");
        assert!((80..100).contains(&delays.len()), "{}", delays.len());
        let warnings = drain_warnings(&harness.pipeline);
        assert!(
            matches!(&warnings[..], [text] if text.contains("takes 50 ms")),
            "{warnings:?}"
        );
    }
}

#[test]
fn slow_encoder_reduces_resolution_when_adapt_is_set() {
    let (harness, delays) = run_slow_encoder("encoder=x264enc adapt=all min-height=64");
    assert!(
        delays.len() > 165 && *delays.last().unwrap() < 33 * MS,
        "{delays:?}"
    );
    let stats = harness.bin.property::<gst::Structure>("stats");
    assert_eq!(stats.get("size-changes"), Ok(1u64));
    assert_eq!(drain_warnings(&harness.pipeline), [""; 0]);
}
