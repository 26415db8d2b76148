//! `ratepacer` in isolation, in virtual time or on a test clock.

use std::sync::mpsc;
use std::time::Duration;

use gst::ClockTime;
use gst::prelude::*;
use gst_check::Harness;
use ratelab::testing::common;

use crate::support::{ms, query_link};

const TIMEOUT: Duration = Duration::from_secs(60);

/// A pacer between two test pads, with a bus.
struct PacerHarness {
    harness: Harness,
    pacer: gst::Element,
    bus: gst::Bus,
}

impl PacerHarness {
    fn new(properties: &str) -> Self {
        Self::with_caps(properties, "application/x-rtp")
    }

    fn with_caps(properties: &str, caps: &str) -> Self {
        common::init();
        let pacer = gst::parse::launch(&format!("ratepacer {properties}")).unwrap();
        let bus = gst::Bus::new();
        pacer.set_bus(Some(&bus));
        let mut harness = Harness::with_element(&pacer, Some("sink"), Some("src"));
        harness.use_testclock();
        harness.set_src_caps_str(caps);
        Self {
            harness,
            pacer,
            bus,
        }
    }

    fn push_frame(&mut self, time: ClockTime, packet_count: usize) {
        for buffer in create_frame(time, packet_count) {
            self.harness.push(buffer).unwrap();
        }
    }

    /// Pushes EOS and returns all output buffers. Requires `virtual-time=true`.
    fn drain_output(&mut self) -> Vec<gst::Buffer> {
        assert!(self.harness.push_event(gst::event::Eos::new()));
        std::iter::from_fn(|| self.harness.try_pull()).collect()
    }

    fn read_stat(&self, name: &str) -> u64 {
        self.pacer
            .property::<gst::Structure>("stats")
            .get(name)
            .unwrap()
    }

    fn pop_warnings_and_errors(&self) -> Vec<String> {
        (self.bus.iter())
            .filter_map(|message| match message.view() {
                gst::MessageView::Error(error) => Some(error.error().to_string()),
                gst::MessageView::Warning(warning) => Some(warning.error().to_string()),
                _ => None,
            })
            .collect()
    }

    fn pull_upstream_events(&mut self, name: &str) -> Vec<gst::Structure> {
        std::iter::from_fn(|| self.harness.try_pull_upstream_event())
            .filter_map(|event| {
                Some(
                    event
                        .structure()
                        .filter(|structure| structure.has_name(name))?
                        .to_owned(),
                )
            })
            .collect()
    }
}

/// `packet_count` packets of 1200 bytes with distinct contents and the PTS `time`.
fn create_frame(time: ClockTime, packet_count: usize) -> impl Iterator<Item = gst::Buffer> {
    (0..packet_count).map(move |index| {
        let mut buffer = gst::Buffer::from_slice([time.mseconds() as u8, index as u8].repeat(600));
        buffer.get_mut().unwrap().set_pts(time);
        buffer
    })
}

fn collect_departure_times(buffers: &[gst::Buffer]) -> Vec<ClockTime> {
    buffers.iter().map(|buffer| buffer.dts().unwrap()).collect()
}

/// The number of packets that a 17 Mbit/s link with a 10-packet queue would drop.
fn count_bottleneck_losses(arrivals: &[ClockTime]) -> usize {
    let packet_duration = ClockTime::SECOND * 1228 * 8 / 17_000_000;
    let mut idle_time = ClockTime::ZERO;
    let is_lost = |&&arrival: &&ClockTime| {
        let is_full = idle_time.saturating_sub(arrival) > packet_duration * 10;
        if !is_full {
            idle_time = idle_time.max(arrival) + packet_duration;
        }
        is_full
    };
    arrivals.iter().filter(is_lost).count()
}

#[test]
fn paced_stream_is_unmodified_and_does_not_overflow_a_short_queue() {
    for (bitrate, use_buffer_lists) in [
        (8_000_000, false),
        (15_000_000, true),
        (0, false),
        (0, true),
    ] {
        let mut fixture = PacerHarness::new(&format!("virtual-time=true bitrate={bitrate}"));
        let times = || (0..100).map(|index| ms(40 * index));
        for time in times() {
            match use_buffer_lists {
                true => drop(
                    fixture
                        .harness
                        .srcpad()
                        .unwrap()
                        .push_list(create_frame(time, 25).collect())
                        .unwrap(),
                ),
                false => fixture.push_frame(time, 25),
            }
        }
        let sent = fixture.drain_output();
        let input: Vec<_> = times().flat_map(|time| create_frame(time, 25)).collect();
        let contents =
            |buffer: &gst::Buffer| (buffer.pts(), buffer.map_readable().unwrap().to_vec());
        assert!(sent.iter().map(contents).eq(input.iter().map(contents)));

        let unpaced: Vec<_> = input.iter().map(|buffer| buffer.pts().unwrap()).collect();
        assert!(count_bottleneck_losses(&unpaced) > 1000);
        assert_eq!(
            count_bottleneck_losses(&collect_departure_times(&sent)),
            0,
            "bitrate={bitrate}"
        );
        assert!(fixture.pop_warnings_and_errors().is_empty());
    }
}

#[test]
fn burst_size_is_at_most_burst_time_budget_plus_one_packet() {
    let mut fixture = PacerHarness::new("virtual-time=true bitrate=15000000");
    (0..30).for_each(|index| fixture.push_frame(ms(33 * index), 42));
    let times = collect_departure_times(&fixture.drain_output());
    assert_eq!(times.len(), 30 * 42);
    assert!(
        times
            .windows(9)
            .all(|window| window[8] - window[0] >= ms(5))
    );
}

#[test]
fn wire_rate_is_bitrate_minus_reserve() {
    let mut fixture =
        PacerHarness::new("virtual-time=true bitrate=164000 reserve=64000 packet-overhead=50");
    fixture.push_frame(ms(1000), 3);
    assert_eq!(
        collect_departure_times(&fixture.drain_output()),
        [1000, 1100, 1200].map(ms)
    );
    assert_eq!(
        (
            fixture.read_stat("packets-sent"),
            fixture.read_stat("bytes-sent")
        ),
        (3, 3750)
    );
}

#[test]
fn untimestamped_transport_stream_is_paced_without_loss() {
    let mut fixture = PacerHarness::with_caps("virtual-time=true bitrate=40000000", "video/mpegts");
    let packet = gst::Buffer::from_slice([0x47; 1316]);
    for _ in 0..20_001 {
        fixture.harness.push(packet.clone()).unwrap();
    }
    let times = collect_departure_times(&fixture.drain_output());
    assert_eq!(times[20_000], ms(20_000 * 1344 * 8 / 40_000));
    assert!(fixture.pop_warnings_and_errors().is_empty());
}

#[test]
fn automatic_rate_bounds_delay_after_input_step() {
    let mut fixture = PacerHarness::new("virtual-time=true");
    for index in 0..200 {
        fixture.push_frame(ms(40 * index), if index < 100 { 1 } else { 50 });
    }
    let sent = fixture.drain_output();
    let queue_delay = |buffer: &gst::Buffer| buffer.dts().unwrap() - buffer.pts().unwrap();
    assert!(sent.iter().all(|buffer| queue_delay(buffer) < ms(400)));
    assert!((ms(10)..ms(20)).contains(&queue_delay(sent.last().unwrap())));
}

#[test]
fn sustained_overload_warns_once_and_drops_nothing() {
    let mut fixture = PacerHarness::new("virtual-time=true bitrate=100000");
    (0..100).for_each(|index| fixture.push_frame(ms(40 * index), 1));
    assert_eq!(fixture.drain_output().len(), 100);
    let messages = fixture.pop_warnings_and_errors();
    assert!(
        matches!(&messages[..], [text] if text.contains("Raise bitrate")),
        "{messages:?}"
    );
}

#[test]
fn invalid_properties_post_error_with_hint() {
    for (properties, caps, hint) in [
        ("overflow=drop", "video/mpegts", "Use overflow=block"),
        (
            "bitrate=64000 reserve=64000",
            "application/x-rtp",
            "Lower reserve",
        ),
    ] {
        let mut fixture = PacerHarness::with_caps(properties, caps);
        assert_eq!(
            fixture.harness.push(gst::Buffer::new()),
            Err(gst::FlowError::Error)
        );
        assert!(fixture.pop_warnings_and_errors()[0].contains(hint));
    }
}

#[test]
fn query_and_events_merge_pacer_and_downstream_link() {
    let mut fixture = PacerHarness::new("virtual-time=true bitrate=100000 packet-overhead=50");
    let encoder = fixture.harness.srcpad().unwrap();
    fixture.push_frame(ms(0), 3);
    assert_eq!(query_link(&encoder, ms(0)), Some((100_000, 30_000)));

    for event in [
        "RateControlDataRate, running-time=(guint64)0, bitrate=50000",
        "RateControlOccupancy, running-time=(guint64)20000000, bits=7000",
    ] {
        let event = gst::event::CustomUpstream::new(event.parse().unwrap());
        assert!(fixture.harness.push_upstream_event(event));
    }
    assert_eq!(query_link(&encoder, ms(20)), Some((50_000, 35_000)));
    let rates = fixture.pull_upstream_events("RateControlDataRate");
    assert!(
        rates
            .iter()
            .map(|event| event.get::<u32>("bitrate").unwrap())
            .eq([100_000, 50_000])
    );
    fixture.push_frame(ms(100), 1);
    let occupancy = fixture
        .pull_upstream_events("RateControlOccupancy")
        .pop()
        .unwrap();
    assert_eq!(
        (occupancy.get("running-time"), occupancy.get("bits")),
        (Ok(ms(100)), Ok(33_000u64))
    );
}

#[test]
fn real_time_pacing_is_never_early_and_compensates_late_wakeup() {
    let mut fixture = PacerHarness::new("bitrate=100000 packet-overhead=50");
    let clock = fixture.harness.testclock().unwrap();
    let source = fixture.harness.srcpad().unwrap();
    let push_thread =
        std::thread::spawn(move || source.push_list(create_frame(ms(1000), 3).collect()));
    for (deadline, wake_time) in [(1000, 1000), (1100, 1130), (1200, 1200)] {
        assert_eq!(clock.wait_for_next_pending_id().time(), ms(deadline));
        assert!(fixture.harness.try_pull().is_none());
        clock.set_time(ms(wake_time));
        clock.process_next_clock_id();
        assert_eq!(fixture.harness.pull().unwrap().dts(), Some(ms(wake_time)));
    }
    push_thread.join().unwrap().unwrap();
}

#[test]
fn link_query_for_future_time_blocks_until_flush() {
    let mut fixture = PacerHarness::new("bitrate=100000");
    let encoder = fixture.harness.srcpad().unwrap();
    let query_thread = std::thread::spawn(move || query_link(&encoder, ms(1000)));
    let clock = fixture.harness.testclock().unwrap();
    assert_eq!(clock.wait_for_next_pending_id().time(), ms(950));
    fixture.harness.push_event(gst::event::FlushStart::new());
    assert_eq!(query_thread.join().unwrap(), None);
}

#[test]
fn flush_is_immediate_and_eos_is_serialized() {
    let mut fixture = PacerHarness::new("bitrate=100000");
    fixture.push_frame(ms(0), 5);
    fixture.harness.pull().unwrap();
    fixture.harness.push_event(gst::event::FlushStart::new());
    fixture.harness.push_event(gst::event::FlushStop::new(true));
    fixture.harness.push_event(gst::event::Segment::new(
        &gst::FormattedSegment::<ClockTime>::new(),
    ));

    fixture.push_frame(ms(0), 2);
    fixture.harness.push_event(gst::event::Eos::new());
    assert_eq!(
        fixture.harness.pull().unwrap().map_readable().unwrap()[1],
        0
    );
    let is_eos = |event: gst::Event| event.type_() == gst::EventType::Eos;
    assert!(!std::iter::from_fn(|| fixture.harness.try_pull_event()).any(is_eos));
    fixture.harness.crank_single_clock_wait().unwrap();
    while !is_eos(fixture.harness.pull_event().unwrap()) {}
    assert_eq!(fixture.harness.buffers_in_queue(), 1);
}

#[test]
fn dts_compensates_for_latency_of_synchronizing_sink() {
    let mut fixture = PacerHarness::new("bitrate=100000 max-queue-time=500");
    fixture.harness.set_upstream_latency(ms(30));
    let mut query = gst::query::Latency::new();
    assert!(fixture.harness.sinkpad().unwrap().peer_query(&mut query));
    assert_eq!(query.result().1, ms(35));

    fixture
        .harness
        .push_upstream_event(gst::event::Latency::new(ms(55)));
    fixture.harness.set_time(ms(1030)).unwrap();
    let sent = fixture
        .harness
        .push_and_pull(create_frame(ms(1000), 1).next().unwrap())
        .unwrap();
    assert_eq!(
        (sent.pts(), sent.dts()),
        (Some(ms(1000)), Some(ms(1030 - 55)))
    );
}

#[test]
fn second_packet_is_delayed_by_sink_latency_of_first() {
    let mut fixture = PacerHarness::new("bitrate=100000 packet-overhead=50");
    fixture.push_frame(ms(0), 1);
    fixture.harness.pull().unwrap();
    fixture
        .harness
        .push_upstream_event(gst::event::Latency::new(ms(55)));
    fixture.push_frame(ms(0), 1);
    let clock = fixture.harness.testclock().unwrap();
    assert_eq!(clock.wait_for_next_pending_id().time(), ms(155));
}

#[test]
fn outage_drops_whole_frames_and_requests_one_key_frame() {
    let mut fixture = PacerHarness::new("bitrate=100000000 overflow=drop");
    fixture.push_frame(ms(0), 1);
    fixture.harness.pull().unwrap();
    // The pacer compensates for the duration of its first push, so the clock must not advance until it returns.
    let sinkpad = fixture.pacer.static_pad("sink").unwrap();
    sinkpad.query(&mut gst::query::Drain::new());
    let (stall_sender, stall_receiver) = mpsc::channel();
    let srcpad = fixture.pacer.static_pad("src").unwrap();
    let block_probe = srcpad.add_probe(
        gst::PadProbeType::BLOCK | gst::PadProbeType::BUFFER,
        move |_, _| {
            stall_sender.send(()).unwrap();
            gst::PadProbeReturn::Ok
        },
    );
    for index in 1..100 {
        fixture.harness.set_time(ms(40 * index)).unwrap();
        fixture.push_frame(ms(40 * index), 2);
        if index == 1 {
            stall_receiver.recv_timeout(TIMEOUT).unwrap();
        }
    }
    assert_eq!(fixture.read_stat("refresh-requests"), 0);
    fixture.harness.set_time(ms(4000)).unwrap();
    srcpad.remove_probe(block_probe.unwrap());
    while !gst_video::ForceKeyUnitEvent::is(&fixture.harness.pull_upstream_event().unwrap()) {}

    fixture.harness.set_time(ms(4040)).unwrap();
    fixture.push_frame(ms(4040), 1);
    let sent: Vec<_> = (0..3)
        .map(|_| fixture.harness.pull().unwrap().pts().unwrap())
        .collect();
    assert_eq!(sent, [40, 40, 4040].map(ms));
    let counts = ["frames-dropped", "packets-dropped", "refresh-requests"]
        .map(|name| fixture.read_stat(name));
    assert_eq!(counts, [98, 196, 1]);
    assert!(
        matches!(&fixture.pop_warnings_and_errors()[..], [text] if text.contains("the link has stalled"))
    );
}

#[test]
fn overflow_drops_are_counted_with_one_warning() {
    let mut fixture =
        PacerHarness::new("virtual-time=true bitrate=100000 overflow=drop max-queue-time=500");
    for index in 0..100 {
        fixture.push_frame(ms(40 * index), 2);
    }
    let sent_frames = fixture.drain_output().len() as u64 / 2;
    assert!(sent_frames < 50, "{sent_frames}");
    assert_eq!(sent_frames + fixture.read_stat("frames-dropped"), 100);
    let warnings = fixture.pop_warnings_and_errors();
    assert!(
        matches!(&warnings[..], [text] if text.contains("exceeds the pacing rate")),
        "{warnings:?}"
    );
}

#[test]
fn latency_includes_max_delay_only_upstream_of_a_decoder() {
    for (is_live, decoder, expected) in [
        (true, "x263dec !", (true, 205)),
        (false, "x263dec !", (true, 205)),
        (false, "", (false, 5)),
    ] {
        let pipeline = common::launch(&format!(
            "videotestsrc is-live={is_live} num-buffers=2 ! video/x-raw,width=128,height=96 ! \
             x263enc name=enc max-delay=200 ! ratepacer name=pacer bitrate=500000 ! {decoder} fakesink"
        ));
        assert_eq!(common::play(&pipeline).error, None);
        let [upstream, total] = ["enc", "pacer"].map(|name| {
            let mut query = gst::query::Latency::new();
            let pad = pipeline.by_name(name).unwrap().static_pad("src").unwrap();
            assert!(pad.query(&mut query));
            query.result()
        });
        let added = total.1 - if is_live { upstream.1 } else { ms(0) };
        assert_eq!((total.0, added.mseconds()), expected);
        pipeline.set_state(gst::State::Null).unwrap();
    }
}

#[test]
fn downstream_decoder_prerolls_and_seeks() {
    let pipeline = common::launch(
        "videotestsrc num-buffers=300 ! video/x-raw,format=I420,width=64,height=48 ! rtpvrawpay mtu=500 \
         ! ratepacer bitrate=4000000 ! rtpvrawdepay ! fakesink sync=true",
    );
    pipeline.set_state(gst::State::Paused).unwrap();
    assert_eq!(
        pipeline.state(ms(60_000)).0,
        Ok(gst::StateChangeSuccess::Success)
    );
    pipeline.set_state(gst::State::Playing).unwrap();
    let flush = gst::SeekFlags::FLUSH;
    pipeline
        .seek(
            1.0,
            flush,
            gst::SeekType::Set,
            ms(5000),
            gst::SeekType::Set,
            ms(5200),
        )
        .unwrap();
    let outcome = common::play(&pipeline);
    assert_eq!((outcome.error, outcome.warnings.len()), (None, 0));
    pipeline.set_state(gst::State::Null).unwrap();
}

#[test]
fn backward_timestamps_are_rebased_with_one_warning() {
    let mut fixture = PacerHarness::new("virtual-time=true bitrate=10000000");
    for time in [0, 1000, 2000, 0, 1000, 0, 1000] {
        fixture.push_frame(ms(time), 1);
    }
    let times = collect_departure_times(&fixture.drain_output());
    assert_eq!(times, [0, 1000, 2000, 2001, 3001, 3002, 4002].map(ms));
    assert!(
        matches!(&fixture.pop_warnings_and_errors()[..], [text] if text.contains("stepped back"))
    );
}

#[test]
fn malformed_event_is_ignored_with_one_warning() {
    for (event, field) in [
        (
            "RateControlDataRate, running-time=0, bitrate=-5",
            "`bitrate`",
        ),
        ("RateControlDataRate, bitrate=5000", "`running-time`"),
        ("RateControlOccupancy, running-time=0, bits=many", "`bits`"),
    ] {
        let mut fixture = PacerHarness::new("virtual-time=true bitrate=100000");
        for _ in 0..2 {
            let event = gst::event::CustomUpstream::new(event.parse().unwrap());
            fixture.harness.push_upstream_event(event);
        }
        let encoder = fixture.harness.srcpad().unwrap();
        assert_eq!(query_link(&encoder, ms(0)), Some((100_000, 0)));
        assert!(matches!(&fixture.pop_warnings_and_errors()[..], [text] if text.contains(field)));
    }
}

#[test]
fn malformed_feedback_does_not_change_bitrate() {
    let mut fixture = PacerHarness::new("virtual-time=true start-bitrate=300000");
    fixture.push_frame(ms(0), 1);
    for fields in ["", ", packets=5", ", packets=<1,2>, running-time=-1"] {
        let event = format!("RTPTWCCPackets{fields}").parse().unwrap();
        (fixture.harness).push_upstream_event(gst::event::CustomUpstream::new(event));
    }
    let encoder = fixture.harness.srcpad().unwrap();
    assert_eq!(query_link(&encoder, ms(500)), Some((300_000, 0)));
}

#[test]
fn outlier_timestamp_is_ignored_with_one_warning() {
    let mut fixture = PacerHarness::new("virtual-time=true bitrate=8000000");
    for time in [0, 40, 3_600_000, 120, 160] {
        fixture.push_frame(ms(time), 1);
    }
    assert_eq!(
        collect_departure_times(&fixture.drain_output())[3..],
        [ms(120), ms(160)]
    );
    assert!(matches!(&fixture.pop_warnings_and_errors()[..], [text] if text.contains("jumped")));
}

#[test]
fn stats_are_posted_every_stats_interval() {
    let mut fixture = PacerHarness::new("virtual-time=true bitrate=8000000 stats-interval=200");
    (0..=25).for_each(|index| fixture.push_frame(ms(40 * index), 1));
    let sent = |message: gst::Message| message.structure()?.get::<u64>("packets-sent").ok();
    assert_eq!(
        Vec::from_iter(fixture.bus.iter().filter_map(sent)),
        [6, 11, 16, 21, 26]
    );
}
