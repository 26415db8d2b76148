//! Padded, converted and badly timestamped raw video, for every element that accepts raw video.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU64, Ordering};

use gst::prelude::*;
use ratelab::testing::common;
use ratelab::testing::video::*;

use crate::helpers::{INVALID_PTS_GENERATORS, create_padded_source};

const BITRATE: usize = 200_000;

/// Each description has deterministic output. Those that set `bitrate` are encoders.
fn describe_elements_under_test() -> Vec<String> {
    let encoders = [
        "adaptiveq",
        "adaptiveq mode=openh323 target-frame-time=33",
        "adaptiveq encoder=\"x264enc speed-preset=ultrafast threads=1\"",
        "asrcencbin",
        "h261enc",
        "mcucompositor",
        "vqmfeedback control=false ssrc=1 seqnum-offset=0 timestamp-offset=0",
        "x263enc",
    ];
    let encoders = encoders.map(|encoder| format!("{encoder} bitrate={BITRATE}"));
    encoders
        .into_iter()
        .chain(["faceroi ! x263enc".into(), "mcumosaic".into()])
        .collect()
}

fn describe_moving_source(frame_count: usize, caps: &str) -> String {
    format!(
        "videotestsrc num-buffers={frame_count} pattern=zone-plate kx2=30 ky2=30 kt=9 ! video/x-raw,format=I420,{caps}"
    )
}

#[test]
fn every_raw_video_element_is_under_test() {
    common::init();
    for feature in gst::Registry::get().features_by_plugin("ratecontrol") {
        let factory: gst::ElementFactory = feature.downcast().unwrap();
        let accepts_raw_video = factory.static_pad_templates().iter().any(|template| {
            template.direction() == gst::PadDirection::Sink
                && template
                    .caps()
                    .iter()
                    .any(|format| format.has_name("video/x-raw"))
        });
        let name = factory.name();
        assert!(
            !accepts_raw_video
                || describe_elements_under_test()
                    .iter()
                    .any(|description| description.starts_with(name.as_str())),
            "{name}"
        );
    }
}

#[test]
fn output_is_independent_of_stride_and_format_conversion() {
    let video = RawVideo::generate(QCIF, 12);
    let (_padded_file, padded_source) = create_padded_source(&video);
    let sources = [
        padded_source,
        format!(
            "{} ! videoconvert ! video/x-raw,format=NV12 ! videoconvert ! video/x-raw,format=I420",
            video.source_description()
        ),
    ];
    for element in describe_elements_under_test() {
        let collect_output = |source: &str| {
            PipelineRun::from_description(&format!("{source} ! {element}"))
                .expect_success()
                .bytes()
        };
        let expected = collect_output(&video.source_description());
        for source in &sources {
            assert!(collect_output(source) == expected, "{source} ! {element}");
        }
    }
}

#[test]
fn videoconvert_and_videoscale_negotiate_for_any_source() {
    for element in describe_elements_under_test() {
        for caps in [
            "NV12,width=640,height=480",
            "YUY2,width=576,height=768",
            "RGB,width=175,height=99",
        ] {
            let description = format!(
                "videotestsrc num-buffers=2 pattern=ball ! video/x-raw,format={caps} ! videoconvert ! videoscale ! {element}"
            );
            let run = PipelineRun::from_description(&description);
            assert!(
                run.outcome.error.is_none() && !run.samples.is_empty(),
                "{description}: {:?}",
                run.outcome
            );
        }
    }
}

#[test]
fn bitrate_uses_timestamps_instead_of_caps_framerate() {
    const DURATION_SECONDS: usize = 6;
    for element in describe_elements_under_test()
        .iter()
        .filter(|description| description.contains("bitrate") && !description.contains("openh323"))
    {
        let measure_bitrate = |caps_framerate: &str| {
            let source = describe_moving_source(
                20 * DURATION_SECONDS,
                "width=176,height=144,framerate=20/1",
            );
            let run = PipelineRun::from_description(&format!(
                "{source} ! capssetter caps=video/x-raw,framerate={caps_framerate} ! {element} max-delay=300"
            ));
            assert_eq!(run.outcome.error, None, "{element}");
            8 * run.bytes().len() / DURATION_SECONDS
        };
        for caps_framerate in ["0/1", "60/1"] {
            let rate = measure_bitrate(caps_framerate);
            assert!(
                (BITRATE * 85 / 100..BITRATE * 112 / 100).contains(&rate),
                "{element}: {rate} at {caps_framerate}"
            );
        }
    }
}

#[test]
fn invalid_timestamps_warn_once_without_stopping_stream() {
    for element in describe_elements_under_test() {
        for (case_index, generate_pts) in INVALID_PTS_GENERATORS.into_iter().enumerate() {
            let source = describe_moving_source(60, "width=176,height=144,framerate=30/1");
            let run = PipelineRun::with_setup(
                &format!("{source} ! identity name=camera ! {element}"),
                |pipeline| {
                    let (pad, frame_count) = (
                        pipeline.by_name("camera").unwrap().src_pads().remove(0),
                        AtomicU64::new(0),
                    );
                    pad.add_probe(gst::PadProbeType::BUFFER, move |_, info| {
                        let time = generate_pts(frame_count.fetch_add(1, Ordering::Relaxed))
                            .map(gst::ClockTime::from_mseconds);
                        info.buffer_mut().unwrap().make_mut().set_pts(time);
                        gst::PadProbeReturn::Ok
                    });
                },
            );
            let timestamps: HashSet<_> = run.buffers().filter_map(|buffer| buffer.pts()).collect();
            let outcome = (&run.outcome.error, run.outcome.warnings.len());
            assert!(
                outcome == (&None, 1) && timestamps.len() >= 30,
                "{element}, case {case_index}: {} pictures, {:?}",
                timestamps.len(),
                run.outcome
            );
        }
    }
}
