//! Timestamps in containers and elementary streams when the encoder skips frames.

use gst::prelude::*;
use tempfile::NamedTempFile;

use ratelab::testing::video::{PipelineRun, QCIF, RawVideo};
use ratelab::testing::{common, video};

/// At this bitrate, about 12 frames are skipped while the first picture is transmitted.
const ENCODER: &str = "x263enc name=enc bitrate=32000";

#[test]
fn skipped_frame_produces_gap_event() {
    let (video, (sender, gaps)) = (RawVideo::generate(QCIF, 30), std::sync::mpsc::channel());
    let run = PipelineRun::with_setup(
        &format!("{} ! {ENCODER}", video.source_description()),
        |pipeline| {
            let pad = pipeline.by_name("enc").unwrap().static_pad("src").unwrap();
            pad.add_probe(gst::PadProbeType::EVENT_DOWNSTREAM, move |_, info| {
                if let gst::EventView::Gap(gap) = info.event().unwrap().view() {
                    sender.send((gap.get().0.useconds() + 500) / 1000).unwrap();
                }
                gst::PadProbeReturn::Ok
            });
        },
    );
    let mut times = Vec::from_iter(gaps.try_iter());
    assert!(times.len() > 5);
    times.extend(run.timestamps_ms());
    times.sort();
    assert_eq!(
        times,
        Vec::from_iter((0..30).map(|frame| (100 * frame + 1) / 3))
    );
}

#[test]
fn containers_preserve_pictures_and_timestamps() {
    let video = RawVideo::generate(QCIF, 30);
    let encoded =
        PipelineRun::from_description(&format!("{} ! {ENCODER}", video.source_description()));
    for (muxer, demuxer) in [
        ("qtmux", "qtdemux"),
        ("3gppmux", "qtdemux"),
        ("matroskamux", "matroskademux"),
    ] {
        let file = NamedTempFile::new().unwrap();
        let path = file.path().display();
        let pipeline = common::launch(&format!(
            "{} ! {ENCODER} ! {muxer} ! filesink location={path}",
            video.source_description()
        ));
        assert_eq!(common::play(&pipeline).error, None);
        pipeline.set_state(gst::State::Null).unwrap();
        let demuxed =
            PipelineRun::from_description(&format!("filesrc location={path} ! {demuxer}"))
                .expect_success();
        assert!(
            demuxed.buffer_contents() == encoded.buffer_contents(),
            "{muxer}"
        );
        let times = Vec::from_iter(
            demuxed
                .buffers()
                .map(|buffer| buffer.dts_or_pts().unwrap().mseconds()),
        );
        let mut pairs = times.iter().zip(encoded.timestamps_ms());
        assert!(
            pairs.all(|(demuxed, encoded)| demuxed.abs_diff(encoded) <= 1),
            "{muxer}: {times:?}"
        );
    }
}

#[test]
fn qtmux_accepts_default_mcucompositor_output() {
    let description = "videotestsrc num-buffers=3 ! video/x-raw,width=176,height=144 ! mcucompositor ! qtmux ! fakesink";
    let pipeline = common::launch(description);
    assert_eq!(common::play(&pipeline).error, None);
    pipeline.set_state(gst::State::Null).unwrap();
}

/// Encodes 5 s of video into a file.
fn write_file(framerate: u32, chain: &str) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    let pipeline = common::launch(&format!(
        "videotestsrc num-buffers={} pattern=ball ! video/x-raw,width=176,height=144,framerate={framerate}/1 ! \
         {chain} ! filesink location={}",
        5 * framerate,
        file.path().display()
    ));
    assert_eq!(common::play(&pipeline).error, None);
    pipeline.set_state(gst::State::Null).unwrap();
    file
}

/// Returns the presentation time in seconds of each picture that FFmpeg decodes.
fn probe_times(file: &NamedTempFile, format: &str) -> Vec<f64> {
    let output = std::process::Command::new("ffprobe")
        .args(["-v", "error", "-f", format, "-of", "csv=p=0"])
        .args(["-show_entries", "frame=best_effort_timestamp_time"])
        .arg(file.path())
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    let text = String::from_utf8(output.stdout).unwrap();
    Vec::from_iter(
        text.lines()
            .flat_map(|line| line.trim_matches(',').parse::<f64>()),
    )
}

#[test]
fn avi_preserves_timestamps_with_skipped_frames() {
    let encoder = "x263enc bitrate=12000 speed-preset=fast";
    let source = "videotestsrc num-buffers=150 pattern=ball ! video/x-raw,width=176,height=144,framerate=30/1";
    let expected = PipelineRun::from_description(&format!("{source} ! {encoder}")).timestamps_ms();
    assert!(expected.len() < 140, "{}", expected.len());
    for intermediate_elements in ["", "h263parse ! queue !"] {
        let file = write_file(30, &format!("{encoder} ! {intermediate_elements} avimux"));
        let demuxed = PipelineRun::from_description(&format!(
            "filesrc location={} ! avidemux",
            file.path().display()
        ));
        let probed = probe_times(&file, "avi")
            .into_iter()
            .map(|time| (time * 1e3) as u64);
        let demuxed_times =
            (demuxed.buffers()).map(|buffer| buffer.dts_or_pts().unwrap().mseconds());
        for times in [Vec::from_iter(demuxed_times), probed.collect()] {
            assert_eq!(times.len(), expected.len(), "{intermediate_elements}");
            let mut pairs = times.iter().zip(&expected);
            assert!(
                pairs.all(|(a, b)| a.abs_diff(*b) <= 1),
                "{intermediate_elements}: {times:?}"
            );
        }
    }
}

#[test]
fn elementary_stream_from_60_fps_input_has_correct_duration() {
    for (encoder, caps, format, frame_count) in [
        ("x263enc", "", "h263", 300),
        ("x263enc", "! video/x-h263,h263version=h263", "h263", 150),
        ("h261enc", "", "h261", 150),
    ] {
        let chain =
            format!("{encoder} rate-control=quantizer quantizer=20 speed-preset=fast {caps}");
        let file = write_file(60, &chain);
        let decoded = video::decode_stream(format, &std::fs::read(&file).unwrap()).timestamps_ms();
        assert_eq!(decoded.len(), frame_count, "{chain}");
        // While it probes an elementary stream, FFmpeg timestamps the first pictures at 25 fps.
        let probed = probe_times(&file, format);
        let probed_interval = (probed[probed.len() - 1] - probed[probed.len() - 51]) / 50.0;
        let end_times = [
            *decoded.last().unwrap() as f64 / 1e3,
            probed_interval * probed.len() as f64,
        ];
        assert!(
            end_times.iter().all(|time| (4.9..5.05).contains(time)),
            "{chain}: {end_times:?}"
        );
    }
}

#[test]
fn avi_preserves_duration_downstream_of_adaptiveq() {
    for encoder in ["x264enc", "x263enc"] {
        let chain = format!("adaptiveq encoder={encoder} bitrate=12000 ! avimux");
        let times = probe_times(&write_file(30, &chain), "avi");
        assert!(times.len() < 140, "{encoder}: {}", times.len());
        let end_time = times.last().unwrap();
        assert!((4.5..5.0).contains(end_time), "{encoder}: {end_time}");
    }
}
