//! The closed loop of `vqmfeedback` and `vqmreporter`.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use gst::prelude::*;
use ratelab::testing::quality_loop::{
    LoopHarness, LoopRecord, copy_bytes, describe_link, get_frame_index, intercept_buffers,
    replace_bytes,
};
use ratelab::testing::video::{QCIF, RawVideo};
use ratelab::testing::{common, quality_loop, video};

/// One RTT (3 frames) plus two scoring windows (12 frames).
const MAX_REPAIR_FRAMES: usize = 3 + 12;
/// These settings make the output independent of the CPU's speed and core count.
const EXTERNAL_ENCODERS: [&str; 2] = [
    r#"encoder="vp8enc cpu-used=-16""#,
    r#"encoder="x264enc threads=1 speed-preset=ultrafast""#,
];

/// Describes an animated QCIF zone plate at 30 fps.
fn describe_source(frame_count: usize) -> String {
    format!(
        "videotestsrc num-buffers={frame_count} pattern=zone-plate kx2=8 ky2=8 kt=12 ! \
         video/x-raw,format=I420,width=176,height=144,framerate=30/1"
    )
}

fn build_harness(frame_count: usize, sender: &str) -> LoopHarness {
    LoopHarness::new(
        &describe_source(frame_count),
        sender,
        &describe_link(""),
        "",
    )
}

#[track_caller]
fn assert_no_damage(run: &LoopRecord, min_window_count: u64) {
    assert_eq!(run.outcome.warnings, [""; 0]);
    assert!(
        run.counter("windows") >= min_window_count,
        "{}",
        run.stats()
    );
    assert_eq!(run.counter("windows-damaged"), 0, "{:?}", run.scores());
    assert_eq!(run.counter("reports-lost") + run.counter("reports-late"), 0);
}

#[test]
fn lossless_link_scores_zero_with_every_encoder() {
    for encoder in ["", "encoder=h261enc"].iter().chain(&EXTERNAL_ENCODERS) {
        let run = build_harness(40, encoder).run();
        assert_no_damage(&run, 4);
        assert_eq!(run.counter("key-frames"), 1, "{encoder}");
        assert_eq!(run.quantizers(), vec![4; run.counter("windows") as usize]);
    }
}

#[test]
fn skipped_frames_and_timestamp_wraparound_score_zero_deterministically() {
    let low_rate_link = format!(
        "ratepacer virtual-time=true bitrate=16000 ! {}",
        describe_link("")
    );
    let sender = format!(
        "ssrc=1 seqnum-offset=65530 timestamp-offset={}",
        u32::MAX - 150_000
    );
    let [run, second_run] = [(); 2]
        .map(|()| LoopHarness::new(&describe_source(100), &sender, &low_rate_link, "").run());
    assert_no_damage(&run, 12);
    assert!(run.counter("frames-coded") < 90, "{}", run.stats());
    let collect_report_bytes = |run: &LoopRecord| {
        run.reports
            .iter()
            .map(|report| copy_bytes(report))
            .collect()
    };
    let (first, second): (Vec<_>, Vec<_>) = (
        collect_report_bytes(&run),
        collect_report_bytes(&second_run),
    );
    assert_eq!(first, second);
}

#[test]
fn single_packet_loss_is_repaired_without_key_frame() {
    let video = RawVideo::generate(QCIF, 45);
    let small_mtu = "mtu=400";
    for (sender, lost_index) in [
        (small_mtu, 0),
        (small_mtu, 1),
        ("bitrate=200000", 0),
        ("encoder=h261enc mtu=400", 1),
    ] {
        let harness = LoopHarness::new(&video.source_description(), sender, &describe_link(""), "")
            .with_picture_capture();
        let run = harness
            .with_packet_loss(move |frame, packet_index| (frame, packet_index) == (20, lost_index))
            .run();
        let damaged = run.damaged_frames();
        assert_eq!(damaged.first(), Some(&20), "{sender}");
        assert!(damaged.len() <= MAX_REPAIR_FRAMES, "{sender}: {damaged:?}");
        assert!(run.counter("windows-damaged") > 0 && run.counter("macroblocks-repaired") > 0);
        assert_eq!(run.counter("key-frames"), 1, "{sender}");
    }
}

#[test]
fn external_encoder_recovers_with_one_key_frame() {
    for encoder in EXTERNAL_ENCODERS {
        let harness = build_harness(70, encoder).with_picture_capture();
        let run = harness.with_packet_loss(|frame, _| frame == 40).run();
        let damaged = run.damaged_frames();
        assert_eq!(damaged.first(), Some(&40), "{encoder}");
        assert!(damaged.len() <= MAX_REPAIR_FRAMES, "{encoder}: {damaged:?}");
        assert_eq!(run.counter("key-frames"), 2, "{encoder}");
    }
}

#[test]
fn packet_loss_raises_quantizer_until_loss_ends() {
    for encoder in [""].iter().chain(&EXTERNAL_ENCODERS) {
        let harness = build_harness(210, &format!("{encoder} threshold=0.01"));
        let run = harness
            .with_packet_loss(|frame, _| (40..100).contains(&frame) && frame % 3 > 0)
            .run();
        let quantizers = run.quantizers();
        assert_eq!(quantizers.iter().max(), Some(&8), "{encoder}");
        assert_eq!(quantizers.last(), Some(&4), "{encoder}: {:?}", run.scores());
        // The median excludes the key frames in each range.
        let compute_median_size = |frames: std::ops::Range<usize>| {
            let sum_frame_bytes = |frame| {
                let packets = run
                    .packets
                    .iter()
                    .filter(|packet| get_frame_index(packet) == frame);
                packets.map(|packet| packet.size()).sum::<usize>()
            };
            let mut sizes: Vec<_> = frames.map(sum_frame_bytes).collect();
            sizes.sort();
            sizes[sizes.len() / 2]
        };
        let (size_before_loss, size_after_loss) =
            (compute_median_size(20..40), compute_median_size(110..130));
        assert!(
            10 * size_after_loss < 8 * size_before_loss,
            "{encoder}: {size_before_loss} to {size_after_loss}"
        );
    }
}

#[test]
fn bitrate_property_limits_output() {
    let [unlimited, capped] = ["", "bitrate=100000"].map(|sender| build_harness(90, sender).run());
    let compute_bitrate = |run: &LoopRecord| 8 * run.counter("bytes") / 3;
    assert!(
        compute_bitrate(&unlimited) > 150_000,
        "{}",
        compute_bitrate(&unlimited)
    );
    assert!(
        (70_000..105_000).contains(&compute_bitrate(&capped)),
        "{}",
        compute_bitrate(&capped)
    );
}

#[test]
fn control_false_reports_scores_without_changing_output() {
    // The bitrate is high enough that the encoder does not skip frame 20, which the link drops.
    let sender = "control=false bitrate=400000";
    let harness = build_harness(40, &format!("{sender} threshold=0.001"));
    let (score_sender, event_scores) = mpsc::channel();
    harness
        .pad("sender", "sink")
        .add_probe(gst::PadProbeType::EVENT_UPSTREAM, move |_, info| {
            let fields = info.event().and_then(|event| event.structure());
            if let Some(fields) =
                fields.filter(|structure| structure.has_name("RateControlQuality"))
            {
                score_sender
                    .send(fields.get::<f64>("score").unwrap())
                    .unwrap();
            }
            gst::PadProbeReturn::Ok
        });
    let run = harness.with_packet_loss(|frame, _| frame == 20).run();
    let lossless_run = build_harness(40, sender).run();
    assert_eq!(run.counter("bytes"), lossless_run.counter("bytes"));
    let scores = run.scores();
    assert!(scores[0] == 0.0 && scores[3] > 0.0, "{scores:?}");
    assert_eq!(event_scores.try_iter().collect::<Vec<_>>(), scores);
    assert_eq!(run.stats().get("score").ok(), scores.last().copied());
}

#[test]
fn application_quality_events_control_quantizer() {
    let harness = build_harness(10, "");
    let pad = harness.pad("sender", "src");
    let mut scores = ["0.5", "1", "0.3", "bad"].into_iter();
    intercept_buffers(&harness.pad("link", "src"), move |packet| {
        if let Some(score) = scores.next() {
            let fields = format!("RateControlQuality,score={score}").parse().unwrap();
            pad.send_event(gst::event::CustomUpstream::new(fields));
        }
        vec![packet]
    });
    let run = harness.run();
    assert!(run.stats().get::<u32>("quantizer").unwrap() > 5);
    assert!(matches!(&run.outcome.warnings[..], [warning] if warning.contains("from 0 to 1")));
}

#[test]
fn invalid_reports_are_counted_and_ignored() {
    let harness = build_harness(80, "");
    let (mut report_count, mut delayed_report) = (0, None);
    intercept_buffers(&harness.pad("back", "src"), move |report| {
        let bytes = copy_bytes(&report);
        let corrupt_byte = |index: usize| {
            let mut changed = bytes[..bytes.len() - 4].to_vec();
            changed[index] ^= 2;
            changed.extend(crc32fast::hash(&changed).to_be_bytes());
            changed
        };
        report_count += 1;
        let chunks = match report_count {
            2 => vec![bytes.clone(), bytes],
            3 => vec![bytes[..20].to_vec()],
            4 => vec![corrupt_byte(3), corrupt_byte(6), bytes],
            5 => delayed_report.replace(bytes).into_iter().collect(),
            6 => vec![bytes, delayed_report.take().unwrap()],
            7 => bytes.chunks(5).map(Vec::from).collect(),
            _ => vec![bytes],
        };
        let buffers = chunks
            .into_iter()
            .map(|chunk| replace_bytes(&report, chunk));
        buffers.collect()
    });
    let run = harness.run();
    for category in [
        "repeated",
        "malformed",
        "other-version",
        "other-stream",
        "late",
    ] {
        assert_eq!(run.counter(&format!("reports-{category}")), 1, "{category}");
    }
    assert_eq!(run.counter("reports-lost"), 2);
    assert_eq!(
        (run.counter("windows-damaged"), run.counter("key-frames")),
        (0, 1)
    );
    assert!(matches!(&run.outcome.warnings[..], [warning] if warning.contains("version 3")));
}

#[test]
fn report_timeout_raises_quantizer() {
    let harness = build_harness(110, "");
    intercept_buffers(&harness.pad("back", "src"), |_| Vec::new());
    let run = harness.run();
    assert_eq!(run.stats().get("quantizer"), Ok(8u32));
    assert!(matches!(&run.outcome.warnings[..], [warning] if warning.contains("No report")));
}

#[test]
fn late_joining_receiver_gets_key_frame_and_aligned_windows() {
    for encoder in [""].iter().chain(&EXTERNAL_ENCODERS) {
        let harness = build_harness(100, encoder).with_picture_capture();
        let run = harness.with_packet_loss(|frame, _| frame < 20).run();
        assert!(
            run.damaged_frames().iter().all(|&frame| frame < 65),
            "{encoder}"
        );
        assert!(run.scores().ends_with(&[0.0; 3]), "{encoder}");
        assert_eq!(run.counter("key-frames"), 2, "{encoder}");
    }
}

/// Runs a sender in a separate pipeline until it has posted five scores of 0.
fn wait_for_zero_scores(sender: &str, transport: &str) {
    let source = describe_source(0).replace("num-buffers=0", "is-live=true");
    let pipeline = common::launch(&format!(
        "{source} ! vqmfeedback name=v {sender} ! {transport}"
    ));
    pipeline.set_state(gst::State::Playing).unwrap();
    let bus = pipeline.bus().unwrap();
    let messages = bus.iter_timed(gst::ClockTime::from_seconds(60));
    let scores = messages.filter_map(|message| message.structure()?.get::<f64>("score").ok());
    let zero_score_count = scores
        .take(300)
        .filter(|&score| score == 0.0)
        .take(5)
        .count();
    pipeline.set_state(gst::State::Null).unwrap();
    assert_eq!(zero_score_count, 5, "{sender}");
}

#[test]
fn reports_over_tcp_continue_across_sender_restarts() {
    let receiver = common::launch(
        "udpsrc name=in address=127.0.0.1 port=0 ! vqmreporter name=r ! fakesink async=false \
         r.report_src ! tcpserversink name=out host=127.0.0.1 port=0 async=false",
    );
    receiver.set_state(gst::State::Playing).unwrap();
    let get_port = |name, property| receiver.by_name(name).unwrap().property::<i32>(property);
    let transport = format!(
        "udpsink host=127.0.0.1 port={} tcpclientsrc host=127.0.0.1 port={} ! v.report_sink",
        get_port("in", "port"),
        get_port("out", "current-port")
    );
    // The second sender's RTP timestamps jump backwards, and the third has a different SSRC.
    for sender in [
        "ssrc=1 timestamp-offset=900000 seqnum-offset=1000",
        "ssrc=1 timestamp-offset=0 seqnum-offset=20000",
        "ssrc=2",
    ] {
        wait_for_zero_scores(sender, &transport);
    }
    receiver.set_state(gst::State::Null).unwrap();
}

#[test]
fn blocked_report_pad_does_not_block_video() {
    let pipeline = common::launch(&format!(
        "{} ! vqmfeedback ! vqmreporter name=r ! appsink name=out sync=false \
         r.report_src ! fakesink name=reports async=false",
        describe_source(40)
    ));
    let reports = pipeline
        .by_name("reports")
        .unwrap()
        .static_pad("sink")
        .unwrap();
    let probe_type = gst::PadProbeType::BLOCK | gst::PadProbeType::BUFFER;
    let (block_sender, block_receiver) = mpsc::channel();
    reports.add_probe(probe_type, move |_, _| {
        block_sender.send(()).unwrap();
        gst::PadProbeReturn::Ok
    });
    pipeline.set_state(gst::State::Playing).unwrap();
    block_receiver
        .recv_timeout(Duration::from_secs(60))
        .unwrap();
    let sink: gst_app::AppSink = pipeline.by_name("out").unwrap().downcast().unwrap();
    let pictures = std::iter::from_fn(|| sink.try_pull_sample(gst::ClockTime::from_seconds(60)));
    assert_eq!(pictures.count(), 40);
    pipeline.set_state(gst::State::Null).unwrap();
}

#[test]
fn invalid_configuration_posts_descriptive_error() {
    for (description, cause) in [
        ("vqmfeedback min-quantizer=9", "above max-quantizer=8"),
        ("vqmfeedback poor-to-fall=1", "above poor-to-fall=1"),
        ("vqmfeedback poor-to-rise=6", "at most window=5"),
        ("vqmfeedback encoder=jpegenc", "makes none of"),
        ("jpegenc ! rtpjpegpay ! vqmreporter", "The stream is JPEG"),
    ] {
        let pipeline = common::launch(&format!(
            "{} ! {description} ! fakesink",
            describe_source(2)
        ));
        let error = common::play(&pipeline).error.unwrap_or_default();
        pipeline.set_state(gst::State::Null).unwrap();
        assert!(error.contains(cause), "{description}: {error}");
    }
}

#[test]
fn receiver_reaches_eos_without_report_path_or_input() {
    for source in [
        format!("{} ! vqmfeedback", describe_source(30)),
        "fakesrc num-buffers=0".into(),
    ] {
        let pipeline = common::launch(&format!("{source} ! vqmreporter ! fakesink"));
        assert_eq!(common::play(&pipeline).error, None, "{source}");
        pipeline.set_state(gst::State::Null).unwrap();
    }
}

#[test]
fn repair_query_succeeds_only_when_report_pad_is_linked() {
    for (reports, is_repair_expected) in [("r.report_src ! fakesink", true), ("", false)] {
        let description = format!("queue name=upstream ! vqmreporter name=r ! fakesink {reports}");
        let pipeline = common::launch(&description);
        let upstream = pipeline.by_name("upstream").unwrap();
        let mut query = gst::query::Custom::new(gst::Structure::new_empty("RateControlRepair"));
        assert_eq!(
            upstream.src_pads()[0].peer_query(&mut query),
            is_repair_expected
        );
    }
}

/// Returns each `RateControlQuality` event in arrival order, with the time in seconds of the latest
/// source frame at its arrival.
fn collect_quality_events(harness: LoopHarness) -> Vec<(f64, gst::Structure)> {
    let (current_frame, (event_sender, events)) = (Arc::new(AtomicUsize::new(0)), mpsc::channel());
    let source_pad = harness.pad("sender", "sink").peer().unwrap();
    source_pad.add_probe(gst::PadProbeType::DATA_BOTH, move |_, info| {
        if let Some(frame) = info.buffer() {
            current_frame.store(get_frame_index(frame), Relaxed);
        }
        let fields = info.event().and_then(|event| event.structure());
        if let Some(fields) = fields.filter(|structure| structure.has_name("RateControlQuality")) {
            (event_sender.send((current_frame.load(Relaxed) as f64 / 30.0, fields.to_owned())))
                .unwrap();
        }
        gst::PadProbeReturn::Ok
    });
    harness.run();
    events.try_iter().collect()
}

/// Returns the minimum and maximum of `field` over the events that arrived in `seconds`.
fn compute_field_range(
    events: &[(f64, gst::Structure)],
    field: &str,
    seconds: std::ops::Range<f64>,
) -> (f64, f64) {
    let events_in_range = events.iter().filter(|(time, _)| seconds.contains(time));
    let mut values: Vec<f64> = events_in_range
        .map(|(_, fields)| fields.get(field).unwrap())
        .collect();
    values.sort_by(f64::total_cmp);
    println!("{field} in {seconds:?} s: {values:.2?}");
    (values[0], values[values.len() - 1])
}

/// Runs over a link that reports its capacity upstream. `capacity` is CSV: milliseconds, bit/s.
fn run_with_capacity_trace(
    video: &RawVideo,
    sender: &str,
    capacity: &str,
) -> Vec<(f64, gst::Structure)> {
    let trace = video::write_temp_file(capacity.as_bytes());
    let link = format!(
        "linksim virtual-time=true delay=50 trace={}",
        trace.path().display()
    );
    collect_quality_events(LoopHarness::new(
        &video.source_description(),
        sender,
        &link,
        "",
    ))
}

#[test]
fn outage_raises_score_within_one_second_with_or_without_link_feedback() {
    let video = RawVideo::generate(QCIF, 240);
    let without_link_feedback =
        LoopHarness::new(&video.source_description(), "", &describe_link(""), "");
    for events in [
        collect_quality_events(
            without_link_feedback.with_packet_loss(|frame, _| (60..150).contains(&frame)),
        ),
        run_with_capacity_trace(&video, "", "0,900000\n2000,0\n5000,900000\n9000,900000\n"),
    ] {
        assert_eq!(compute_field_range(&events, "score", 0.0..2.0).1, 0.0);
        assert!(compute_field_range(&events, "score", 2.0..3.0).1 > 0.2);
        assert!(compute_field_range(&events, "score", 3.0..5.0).0 > 0.2);
        assert!(compute_field_range(&events, "view-score", 3.0..5.0).0 > 0.4);
        assert_eq!(compute_field_range(&events, "score", 7.0..8.0).1, 0.0);
        let start_times = events
            .iter()
            .map(|(_, fields)| fields.get::<u64>("running-time").unwrap());
        assert!(start_times.is_sorted());
    }
}

#[test]
fn capacity_drop_raises_view_score_within_one_second() {
    let video = RawVideo::generate(QCIF, 120);
    let events = run_with_capacity_trace(&video, "", "0,900000\n2000,20000\n9000,20000\n");
    let baseline_score = compute_field_range(&events, "view-score", 1.0..2.0).1;
    assert!(compute_field_range(&events, "view-score", 2.0..3.0).1 > baseline_score + 0.2);
    assert!(compute_field_range(&events, "view-score", 3.0..4.0).0 > baseline_score + 0.2);
}

#[test]
fn view_score_matches_full_reference_score_on_lossless_link() {
    let video = RawVideo::generate(QCIF, 45);
    for sender in [
        "min-quantizer=25 max-quantizer=25",
        "control=false bitrate=200000",
    ] {
        let sender = format!("{sender} timestamp-offset=0");
        let run = LoopHarness::new(&video.source_description(), &sender, &describe_link(""), "")
            .with_picture_capture()
            .run();
        let (source, luma_size) = (video.bytes(), QCIF.0 * QCIF.1);
        let pictures = (run.received.iter()).map(|(frame, picture)| (*frame, copy_bytes(picture)));
        let pairs = Vec::from_iter(
            source
                .chunks(luma_size * 3 / 2)
                .zip(quality_loop::hold_pictures(luma_size, pictures)),
        );
        assert!(run.quality_messages.len() >= 4);
        for quality in &run.quality_messages {
            let first = quality.get::<u32>("rtp-timestamp").unwrap() as usize / 3000;
            let mut join = gstratecontrol::quality::Join::new(QCIF.0, QCIF.1);
            (pairs[first..][..6].iter())
                .for_each(|(source_frame, displayed)| join.add(source_frame, displayed));
            let (reported_score, reference_score) = (
                quality.get::<f64>("view-score").unwrap(),
                join.value().unwrap(),
            );
            assert!(
                reference_score > 0.05 && (reported_score - reference_score).abs() < 0.01,
                "{reported_score} against {reference_score}"
            );
        }
    }
}
