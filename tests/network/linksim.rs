//! `linksim` in isolation, in virtual time or on a test clock.

use std::sync::mpsc;

use gst::ClockTime;
use gst::prelude::*;
use gst_check::Harness;
use ratelab::testing::common;

use crate::support::{ms, query_link, run_pipeline};

fn create_harness(description: &str) -> Harness {
    common::init();
    let mut harness = Harness::new_parse(description);
    harness.set_src_caps_str("application/x-test");
    harness
}

fn create_packet(time: u64, size: usize) -> gst::Buffer {
    let bytes: Vec<u8> = (0..size)
        .map(|index| (index as u64 * 31 + time) as u8)
        .collect();
    let mut buffer = gst::Buffer::from_mut_slice(bytes);
    buffer.make_mut().set_pts(ms(time));
    buffer
}

/// Pushes packets of `size` bytes at `times`. Returns the PTS and arrival time in ms of each delivered one.
fn transmit_packets(
    harness: &mut Harness,
    size: usize,
    times: impl IntoIterator<Item = u64>,
) -> Vec<(u64, u64)> {
    for time in times {
        harness.push(create_packet(time, size)).unwrap();
    }
    harness.push_event(gst::event::Eos::new());
    std::iter::from_fn(|| harness.try_pull())
        .map(|buffer| {
            let sent = buffer.pts().unwrap().mseconds();
            assert_eq!(
                *buffer.map_readable().unwrap(),
                *create_packet(sent, size).map_readable().unwrap()
            );
            (sent, buffer.dts().unwrap().mseconds())
        })
        .collect()
}

fn simulate_link(
    properties: &str,
    size: usize,
    times: impl IntoIterator<Item = u64>,
) -> Vec<(u64, u64)> {
    transmit_packets(
        &mut create_harness(&format!("linksim virtual-time=true {properties}")),
        size,
        times,
    )
}

fn read_stat(harness: &mut Harness, name: &str) -> u64 {
    let link = harness.find_element("linksim").unwrap();
    link.property::<gst::Structure>("stats").get(name).unwrap()
}

fn write_trace_file(text: &str) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    file
}

#[test]
fn burst_is_serialized_delayed_and_tail_dropped() {
    let mut link = create_harness(
        "linksim virtual-time=true bitrate=80000 packet-overhead=28 delay=30 max-queue-time=25",
    );
    let arrivals = transmit_packets(&mut link, 72, [0, 0, 0, 0, 0, 500]);
    assert_eq!(arrivals, [(0, 40), (0, 50), (0, 60), (500, 540)]);
    assert_eq!(read_stat(&mut link, "buffers-dropped"), 2);
}

#[test]
fn loss_is_deterministic_per_seed() {
    let simulate_with_seed = |seed| simulate_link(&format!("loss=0.1 seed={seed}"), 10, 0..3000);
    assert!((2640..2760).contains(&simulate_with_seed(1).len()));
    assert_eq!(simulate_with_seed(1), simulate_with_seed(1));
    assert_ne!(simulate_with_seed(1), simulate_with_seed(2));
}

#[test]
fn jitter_varies_delay_and_preserves_order() {
    let run = |seed, gap: u64| {
        let properties = format!("delay=20 jitter=40 seed={seed}");
        simulate_link(&properties, 10, (0..2000).map(|index| index * gap))
    };
    let delays: Vec<u64> = run(1, 50)
        .iter()
        .map(|(sent, arrival)| arrival - sent)
        .collect();
    let (min, max) = (delays.iter().min(), delays.iter().max());
    assert_eq!((min, max), (Some(&20), Some(&59)));
    assert!((38..=40).contains(&(delays.iter().sum::<u64>() / 2000)));
    let dense_arrivals = run(1, 1);
    assert!(dense_arrivals.iter().map(|&(sent, _)| sent).eq(0..2000));
    assert!(dense_arrivals.is_sorted_by_key(|&(_, arrival)| arrival));
    assert_eq!(dense_arrivals, run(1, 1));
    assert_ne!(dense_arrivals, run(2, 1));
}

#[test]
fn reorder_delays_a_fraction_of_buffers_by_30_ms() {
    let arrivals = simulate_link("delay=10 reorder=0.03", 10, 0..5000);
    let count_with_delay = |delay| {
        arrivals
            .iter()
            .filter(|(sent, arrival)| arrival - sent == delay)
            .count()
    };
    assert!((115..185).contains(&count_with_delay(40)));
    assert_eq!(count_with_delay(10) + count_with_delay(40), 5000);
    assert!(arrivals.is_sorted_by_key(|&(_, arrival)| arrival));
}

#[test]
fn duplicate_repeats_a_fraction_of_buffers_within_50_ms() {
    let mut link = create_harness("linksim virtual-time=true duplicate=0.02");
    let mut arrivals = transmit_packets(&mut link, 10, 0..5000);
    assert!((5070..5130).contains(&arrivals.len()));
    assert!(arrivals.iter().all(|(sent, arrival)| arrival - sent < 50));
    assert!(arrivals.iter().any(|(sent, arrival)| arrival - sent > 45));
    arrivals.sort();
    arrivals.dedup_by_key(|&mut (sent, _)| sent);
    assert!(arrivals.into_iter().eq((0..5000).map(|time| (time, time))));
    assert_eq!(read_stat(&mut link, "buffers-delivered"), 5000);
}

/// Pushes a packet at 0 ms with the reordering delay, then `event`, then an undelayed packet at 5 ms.
fn push_reordered_pair(link: &mut Harness, event: Option<gst::Event>) {
    let element = link.find_element("linksim").unwrap();
    element.set_property("reorder", 1.0);
    link.push(create_packet(0, 10)).unwrap();
    event.map(|event| link.push_event(event));
    element.set_property("reorder", 0.0);
    link.push(create_packet(5, 10)).unwrap();
}

#[test]
fn buffers_are_not_reordered_across_events() {
    let caps = || gst::event::Caps::new(&gst::Caps::new_empty_simple("application/x-other"));
    for (has_event, expected) in [(false, [(5, 5), (0, 30)]), (true, [(0, 30), (5, 30)])] {
        let mut link = create_harness("linksim virtual-time=true");
        push_reordered_pair(&mut link, has_event.then(caps));
        assert_eq!(transmit_packets(&mut link, 10, []), expected);
    }
}

#[test]
fn reordered_buffer_is_reported_lost_only_if_feedback_precedes_its_arrival() {
    for (interval, expected) in [
        (10, vec![vec![true, false], vec![false]]),
        (50, vec![vec![false; 2]]),
    ] {
        let mut link = create_harness(&format!(
            "linksim virtual-time=true feedback-interval={interval}"
        ));
        push_reordered_pair(&mut link, None);
        query_link(&link.srcpad().unwrap(), ms(100));
        let parse_loss_flags = |event: gst::Event| {
            let packets = event.structure()?.value("packets").ok()?;
            let packets = packets.get::<gst::glib::ValueArray>().unwrap();
            let is_lost = |packet: &gst::glib::Value| {
                packet.get::<gst::Structure>().unwrap().get("lost").unwrap()
            };
            Some(packets.iter().map(is_lost).collect::<Vec<bool>>())
        };
        let reports =
            std::iter::from_fn(|| link.try_pull_upstream_event()).filter_map(parse_loss_flags);
        assert_eq!(reports.collect::<Vec<_>>(), expected);
    }
}

#[test]
fn spreadsheet_csv_trace_sets_bitrate() {
    let file =
        write_trace_file("\u{FEFF}My link\r\nTime (s);kbit/s\r\n0;80\r\n\r\n0,5;0\r\n1;8\r\n");
    let properties = format!("trace={} max-queue-time=0", file.path().display());
    assert_eq!(
        simulate_link(&properties, 100, [0, 600, 2000]),
        [(0, 10), (600, 1100), (2000, 2100)]
    );
}

#[test]
fn mahimahi_trace_delivers_1500_bytes_per_line() {
    // Bursts within a millisecond, short gaps, and an outage.
    let gaps = [0, 0, 3, 41, 1, 0, 17, 900, 2].into_iter().cycle();
    let times = gaps.take(600).scan(5, |time, gap| {
        *time += gap;
        Some(format!("{time}\n"))
    });
    let generated = write_trace_file(&String::from_iter(times));
    let recorded = common::find_shared_data("traces/Verizon-EVDO-driving.up");
    for path in [generated.path().into()].into_iter().chain(recorded) {
        let text = std::fs::read_to_string(&path).unwrap();
        let lines = text
            .lines()
            .take(500)
            .map(|line| line.parse::<u64>().unwrap());
        let arrivals = simulate_link(
            &format!("trace={} max-queue-time=0", path.display()),
            1500,
            [0; 500],
        );
        assert_eq!(arrivals.len(), 500);
        assert!(
            lines
                .zip(arrivals)
                .all(|(line, (_, arrival))| (line - 1..=line).contains(&arrival))
        );
    }
}

#[test]
fn trace_adds_delay_and_loss() {
    let file = write_trace_file(
        "ms,a_kbps,b_kbps,rtt_ms,loss\n0,8,80,40,0\n100,8,80,40,1\n200,8,40,100,0\n",
    );
    let properties = format!(
        "trace={} trace-column=b_kbps delay=5",
        file.path().display()
    );
    assert_eq!(
        simulate_link(&properties, 100, [0, 100, 200]),
        [(0, 35), (200, 275)]
    );
    let link = create_harness(&format!("linksim {properties}"));
    assert_eq!(link.query_latency(), Some(ms(255)));
}

#[test]
fn modified_trace_is_reloaded_while_another_link_uses_it() {
    let text = |rate| format!("0,{rate}\n{}", "# remark\n".repeat(150_000));
    let file = write_trace_file(&text(80_000));
    let properties = format!("trace={}", file.path().display());
    let _other = create_harness(&format!("linksim {properties}"));
    assert_eq!(simulate_link(&properties, 100, [0]), [(0, 10)]);
    std::fs::write(&file, text(8000)).unwrap();
    assert_eq!(simulate_link(&properties, 100, [0]), [(0, 100)]);
}

#[test]
fn invalid_properties_are_named_in_messages() {
    let file = write_trace_file("0,64000\n\n1000,fast\n");
    let path = file.path().display();
    let run = |properties: &str| {
        run_pipeline(&format!(
            "audiotestsrc num-buffers=2 ! linksim virtual-time=true {properties} ! fakesink"
        ))
    };
    let error = |properties: &str| run(properties).error.unwrap();
    assert!(error(&format!("trace={path}")).contains(&format!("{path}, line 3: the rate `fast`")));
    assert!(error("trace=/no/such.csv").contains("/no/such.csv: cannot be read"));
    assert!(error("model=fading delay=200").contains("Raise max-queue-time"));
    assert_eq!(run("snr=10").warnings, ["Set model=fading to use snr."]);
}

#[test]
fn fading_delivers_complete_buffers_within_max_queue_time() {
    let run = |seed| {
        simulate_link(
            &format!("model=fading snr=14 delay=6.5 seed={seed}"),
            240,
            (0..600).map(|index| index * 67),
        )
    };
    let arrivals = run(1);
    assert!((300..590).contains(&arrivals.len()), "{}", arrivals.len());
    assert!(
        arrivals[1..]
            .iter()
            .all(|(sent, arrived)| arrived - sent <= 200)
    );
    assert_eq!(arrivals, run(1));
    assert_ne!(arrivals, run(2));
}

#[test]
fn only_first_picture_is_exempt_from_max_queue_time() {
    let mut link = create_harness("linksim virtual-time=true model=fading snr=100");
    for (time, size) in [(0, 1000), (0, 1000), (1000, 1000), (2000, 10)] {
        link.push(create_packet(time, size)).unwrap();
    }
    link.push_event(gst::event::Eos::new());
    let to_size_and_discont = |buffer: gst::Buffer| {
        (
            buffer.size(),
            buffer.flags().contains(gst::BufferFlags::DISCONT),
        )
    };
    let received: Vec<_> =
        std::iter::from_fn(|| link.try_pull().map(to_size_and_discont)).collect();
    assert_eq!(received, [(1000, false), (1000, false), (10, true)]);
}

#[test]
fn link_query_and_events_require_report_property() {
    for (report, response, events) in [(true, Some((80_000, 4000)), 2), (false, None, 0)] {
        let mut link = create_harness(&format!(
            "linksim virtual-time=true bitrate=80000 report={report}"
        ));
        link.push(create_packet(0, 1000)).unwrap();
        assert_eq!(query_link(&link.srcpad().unwrap(), ms(50)), response);
        let upstream = std::iter::from_fn(|| link.try_pull_upstream_event());
        assert_eq!(
            upstream
                .filter(|event| event.type_() == gst::EventType::CustomUpstream)
                .count(),
            events
        );
    }
}

#[test]
fn chained_links_merge_reports_and_sum_delays() {
    let mut links = create_harness(
        "linksim virtual-time=true bitrate=800000 delay=5 ! linksim virtual-time=true bitrate=80000",
    );
    links.push(create_packet(0, 1000)).unwrap();
    assert_eq!(
        query_link(&links.srcpad().unwrap(), ms(65)),
        Some((80_000, 4000))
    );
    assert_eq!(transmit_packets(&mut links, 1000, []), [(0, 115)]);
}

#[test]
fn bitrate_change_applies_from_next_buffer() {
    let mut link = create_harness("linksim virtual-time=true bitrate=80000");
    link.push(create_packet(0, 100)).unwrap();
    link.find_element("linksim")
        .unwrap()
        .set_property("bitrate", 8000u32);
    assert_eq!(
        transmit_packets(&mut link, 100, [100]),
        [(0, 10), (100, 200)]
    );
}

#[test]
fn timestamp_reset_causes_no_burst() {
    let times = (0..100).chain(0..100).map(|index| index * 20);
    assert_eq!(simulate_link("bitrate=80000", 100, times).len(), 200);
}

#[test]
fn untimestamped_stream_is_delivered_with_one_warning() {
    let pipeline = common::launch(
        "fakesrc num-buffers=50 sizetype=fixed sizemax=1000 filltype=zero ! \
         linksim name=link virtual-time=true bitrate=80000 ! fakesink",
    );
    assert_eq!(common::play(&pipeline).warnings.len(), 1);
    let stats: gst::Structure = pipeline.by_name("link").unwrap().property("stats");
    assert_eq!(stats.get("buffers-delivered"), Ok(50u64));
    pipeline.set_state(gst::State::Null).unwrap();
}

#[test]
fn unlimited_queue_returns_error_at_2_gib() {
    let mut link = create_harness("linksim virtual-time=true bitrate=1000 max-queue-time=0");
    let mebibyte = create_packet(0, 1 << 20);
    let accepted = (0..3000).take_while(|_| link.push(mebibyte.clone()).is_ok());
    assert_eq!(accepted.count(), 2048);
}

#[test]
fn real_time_buffer_is_held_until_arrival_time() {
    let mut link = create_harness("linksim bitrate=80000 delay=30");
    link.use_testclock();
    assert_eq!(link.query_latency(), Some(ms(230)));
    link.push(create_packet(0, 100)).unwrap();
    let clock = link.testclock().unwrap();
    for time in [10, 40] {
        assert_eq!(clock.wait_for_next_pending_id().time(), ms(time));
        assert_eq!(link.buffers_received(), 0);
        link.crank_single_clock_wait().unwrap();
    }
    assert_eq!(link.pull().unwrap().pts(), Some(ms(0)));
}

#[test]
fn real_time_gap_timestamp_compensates_for_latency() {
    let mut link = create_harness("linksim bitrate=80000");
    link.use_testclock();
    link.push_upstream_event(gst::event::Latency::new(ms(200)));
    link.set_time(ms(1000)).unwrap();
    link.push_event(gst::event::Gap::new(ms(1000), ms(40)));
    let start =
        std::iter::from_fn(|| link.pull_event().ok()).find_map(|event| match event.view() {
            gst::EventView::Gap(gap) => Some(gap.get().0),
            _ => None,
        });
    assert_eq!(start, Some(ms(800)));
}

#[test]
fn flush_clears_queue_and_stream_resumes() {
    for virtual_time in [false, true] {
        let mut link = create_harness(&format!("linksim delay=60000 virtual-time={virtual_time}"));
        link.use_testclock();
        link.push(create_packet(0, 1)).unwrap();
        link.push_event(gst::event::FlushStart::new());
        link.push_event(gst::event::FlushStop::new(true));
        link.find_element("linksim")
            .unwrap()
            .set_property("delay", 0.0);
        link.push_event(gst::event::Segment::new(
            &gst::FormattedSegment::<ClockTime>::new(),
        ));
        link.push(create_packet(0, 2)).unwrap();
        assert_eq!(link.pull().unwrap().size(), 2);
    }
}

#[test]
fn real_time_seek_plays_non_live_segment_to_eos() {
    let pipeline = common::launch("audiotestsrc ! linksim delay=20 ! fakesink name=sink sync=true");
    let (pts_sender, pts_receiver) = mpsc::channel();
    let pad = pipeline
        .by_name("sink")
        .unwrap()
        .static_pad("sink")
        .unwrap();
    pad.add_probe(gst::PadProbeType::BUFFER, move |_, info| {
        pts_sender
            .send(info.buffer().unwrap().pts().unwrap())
            .unwrap();
        gst::PadProbeReturn::Ok
    });
    pipeline.set_state(gst::State::Playing).unwrap();
    assert_eq!(pts_receiver.recv(), Ok(ms(0)));
    for start in [1_000_000, 500_000] {
        let (flags, set) = (gst::SeekFlags::FLUSH, gst::SeekType::Set);
        pipeline
            .seek(1.0, flags, set, ms(start), set, ms(start + 100))
            .unwrap();
        assert_eq!(common::play(&pipeline).error, None);
        assert_eq!(
            pts_receiver
                .try_iter()
                .filter(|&pts| pts >= ms(start))
                .count(),
            5
        );
    }
    pipeline.set_state(gst::State::Null).unwrap();
}
