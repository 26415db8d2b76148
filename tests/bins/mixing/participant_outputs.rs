//! Per-participant outputs of `mcucompositor`, each with its own codec, resolution and bitrate.

use std::sync::mpsc;

use gst::prelude::*;

use super::{BLACK, describe_mixer_pipeline, run_mixer};
use ratelab::testing::common::{launch, play};
use ratelab::testing::conference::Rect;
use ratelab::testing::video::{CIF, PipelineRun, QCIF, RawVideo, Size};

fn describe_grey_source(level: u32, frame_count: usize, (width, height): Size) -> String {
    format!(
        "videotestsrc pattern=solid-color foreground-color={} num-buffers={frame_count} \
         ! video/x-raw,format=I420,width={width},height={height},framerate=30/1",
        0xff00_0000 + 0x01_0101 * level
    )
}

fn describe_appsink(name: &str) -> String {
    format!("appsink name={name} sync=false wait-on-eos=false")
}

fn pull_samples(pipeline: &gst::Pipeline, name: &str) -> Vec<gst::Sample> {
    let sink: gst_app::AppSink = pipeline.by_name(name).unwrap().downcast().unwrap();
    std::iter::from_fn(|| sink.try_pull_sample(gst::ClockTime::ZERO)).collect()
}

/// Returns the format of a decoded picture, and the luma at the centres of its left and right
/// halves.
fn sample_left_and_right_luma(sample: &gst::Sample) -> (gst_video::VideoInfo, [u8; 2]) {
    let info = gst_video::VideoInfo::from_caps(sample.caps().unwrap()).unwrap();
    let frame = gst_video::VideoFrameRef::from_buffer_ref_readable(sample.buffer().unwrap(), &info)
        .unwrap();
    let stride = gst_video::VideoFrameExt::plane_stride(&frame)[0] as usize;
    let row = &frame.plane_data(0).unwrap()[info.height() as usize / 2 * stride..];
    let levels = [1, 3].map(|quarter| row[info.width() as usize * quarter / 4]);
    (info, levels)
}

#[test]
fn each_participant_receives_the_others_in_its_own_codec() {
    let participants = [
        describe_grey_source(255, 12, QCIF) + " ! x263enc",
        describe_grey_source(170, 12, (640, 360))
            + " ! x264enc speed-preset=ultrafast tune=zerolatency",
        describe_grey_source(85, 12, CIF) + " ! vp8enc deadline=1 lag-in-frames=0",
    ];
    let mixer_description = format!(
        "mcucompositor name=mix \
         mix.src_0 ! video/x-h263,width=176,height=144 ! avdec_h263 ! {} \
         mix.src_1 ! rtph264pay ! rtph264depay ! avdec_h264 ! {} \
         mix.src_2 ! queue ! video/x-vp8,framerate=10/1 ! vp8dec ! {}",
        describe_appsink("h263_out"),
        describe_appsink("h264_out"),
        describe_appsink("vp8_out")
    );
    let pipeline = launch(&describe_mixer_pipeline(&participants, &mixer_description));
    for _ in 0..2 {
        let outcome = play(&pipeline);
        assert_eq!((outcome.error, outcome.warnings), (None, vec![]));
        for (name, expected_format, expected_levels, min_frame_count) in [
            ("h263_out", (176, 144, (12, 11)), [162, 89], 6),
            ("h264_out", (640, 360, (1, 1)), [235, 89], 6),
            ("vp8_out", (352, 288, (1, 1)), [235, 162], 3),
        ] {
            let decoded = pull_samples(&pipeline, name);
            assert!(
                (min_frame_count..=2 * min_frame_count).contains(&decoded.len()),
                "{name}: {}",
                decoded.len()
            );
            let (info, actual) = sample_left_and_right_luma(decoded.last().unwrap());
            assert_eq!(
                (info.width(), info.height(), info.par().into()),
                expected_format,
                "{name}"
            );
            assert!(
                actual
                    .iter()
                    .zip(expected_levels)
                    .all(|(actual, level)| actual.abs_diff(level) < 6),
                "{name}: {actual:?}"
            );
        }
        let main_output_stats: gst::Structure = pipeline.by_name("mix").unwrap().property("stats");
        assert_eq!(main_output_stats.get("frames-coded"), Ok(0u64));
        pipeline.set_state(gst::State::Null).unwrap();
    }
}

#[test]
fn each_output_has_independent_bitrate() {
    let video = RawVideo::generate(QCIF, 60);
    let mixer_description = format!(
        "mcucompositor name=mix bitrate=500000 encoder=\"x263enc speed-preset=fast\" src_1::bitrate=250000 ! {} \
         mix.src_0 ! linksim virtual-time=true bitrate=100000 ! {} mix.src_1 ! {}",
        describe_appsink("500000"),
        describe_appsink("100000"),
        describe_appsink("250000")
    );
    let pipeline = launch(&describe_mixer_pipeline(
        &[video.source_description(), video.source_description()],
        &mixer_description,
    ));
    assert_eq!(play(&pipeline).error, None);
    for rate in [500_000, 100_000, 250_000] {
        let samples = pull_samples(&pipeline, &rate.to_string());
        let bits: usize = samples
            .iter()
            .map(|sample| 8 * sample.buffer().unwrap().size())
            .sum();
        assert!(
            (rate * 17 / 10..rate * 22 / 10).contains(&bits),
            "{bits} bits in 2 s at {rate}"
        );
    }
    let src_pad = pipeline
        .by_name("mix")
        .unwrap()
        .static_pad("src_0")
        .unwrap();
    let preset = src_pad
        .property::<gst::Element>("encoder")
        .property_value("speed-preset");
    assert_eq!(preset.serialize().unwrap(), "fast");
    pipeline.set_state(gst::State::Null).unwrap();
}

#[test]
fn input_starting_with_delta_frame_triggers_key_frame_request() {
    for encoder in [
        "x263enc",
        "x264enc speed-preset=ultrafast tune=zerolatency",
        "vp8enc deadline=1 lag-in-frames=0",
    ] {
        let participant = format!(
            "{} ! {encoder} ! identity name=encoded",
            describe_grey_source(255, 30, QCIF)
        );
        let description = describe_mixer_pipeline(
            &[participant],
            "mcucompositor name=mix encoder=identity policy=direct",
        );
        let (request_sender, requests) = mpsc::channel();
        let run = PipelineRun::with_setup(&description, |pipeline| {
            let encoded_pad = pipeline
                .by_name("encoded")
                .unwrap()
                .static_pad("src")
                .unwrap();
            let frames = std::sync::atomic::AtomicUsize::new(0);
            encoded_pad.add_probe(gst::PadProbeType::DATA_BOTH, move |_, info| {
                if info
                    .event()
                    .is_some_and(|event| gst_video::UpstreamForceKeyUnitEvent::parse(event).is_ok())
                {
                    request_sender.send(()).unwrap();
                }
                match info.buffer().is_some()
                    && frames.fetch_add(1, std::sync::atomic::Ordering::Relaxed) < 3
                {
                    true => gst::PadProbeReturn::Drop,
                    false => gst::PadProbeReturn::Ok,
                }
            });
        });
        assert_eq!(run.outcome.error, None, "{encoder}");
        assert!(requests.try_iter().count() >= 1, "{encoder}");
        assert!(
            sample_left_and_right_luma(run.samples.last().unwrap()).1[0] > 225,
            "{encoder}"
        );
    }
}

#[test]
fn unsupported_output_caps_post_error_with_pad_name() {
    let pipeline = launch(&describe_mixer_pipeline(
        &[describe_grey_source(0, 1, QCIF)],
        "mcucompositor name=mix mix.src_3 ! video/x-dv ! fakesink",
    ));
    let error = play(&pipeline).error.unwrap();
    pipeline.set_state(gst::State::Null).unwrap();
    assert!(
        error.contains("src_3") && error.contains("video/x-dv"),
        "{error}"
    );
}

#[test]
fn pixel_aspect_ratio_is_square_unless_codec_defines_one() {
    let participant = describe_grey_source(255, 2, QCIF) + ",pixel-aspect-ratio=12/11";
    for (participant_count, options, format) in [
        (4, "", (352, 288, (12, 11))),
        (9, "", (576, 432, (1, 1))),
        (4, "encoder=vp8enc policy=direct", (384, 288, (1, 1))),
    ] {
        let (run, _) = run_mixer(
            &vec![&participant; participant_count],
            &format!("mcucompositor name=mix bitrate=1000000 {options}"),
        );
        let (caps, get_dimension) = (run.caps(), |name| run.caps().get::<i32>(name).unwrap());
        let par = caps.get::<gst::Fraction>("pixel-aspect-ratio").unwrap();
        assert_eq!(
            (get_dimension("width"), get_dimension("height"), par.into()),
            format
        );
    }
}

#[test]
fn label_is_plain_text_with_size_independent_of_input_resolution() {
    let render_label = |size, label: &'static str| {
        let mixer_description = "mcumosaic name=mix ! video/x-raw,width=176,height=144";
        let run = PipelineRun::with_setup(
            &describe_mixer_pipeline(&[describe_grey_source(128, 1, size)], mixer_description),
            |pipeline| {
                pipeline.by_name("mix").unwrap().sink_pads()[0].set_property("label", label);
            },
        );
        Rect(0, 128, 176, 16).crop_luma(&run.expect_success().bytes(), QCIF)
    };
    let measure_label_width = |strip: &[u8]| {
        strip[..176]
            .iter()
            .filter(|&&sample| sample == BLACK)
            .count()
    };
    let label_luma = render_label(QCIF, "Zoë Åberg");
    assert!(label_luma == render_label((704, 576), "Zoë Åberg"));
    let text_rows = label_luma
        .chunks(176)
        .filter(|row| row.iter().any(|&sample| sample > 180));
    assert!(text_rows.count() >= 9 && (56..120).contains(&measure_label_width(&label_luma)));
    assert!(
        measure_label_width(&render_label(QCIF, "<b>R&D</b>"))
            > 2 * measure_label_width(&render_label(QCIF, "R&D"))
    );
    assert_eq!(measure_label_width(&render_label(QCIF, "")), 0);
    assert_eq!(
        measure_label_width(&render_label(QCIF, "long\n".repeat(500).leak())),
        176
    );
}

#[test]
fn blocked_or_stopped_live_output_does_not_block_other_outputs() {
    let participant =
        "videotestsrc is-live=true num-buffers=3000 ! video/x-raw,width=176,height=144";
    let mixer_description = "mcucompositor name=mix encoder=\"x263enc speed-preset=fast\" mix.src_0 ! fakesink name=blocked async=false \
        mix.src_1 ! appsink name=active async=false sync=false max-buffers=1 drop=true";
    let pipeline = launch(&describe_mixer_pipeline(
        &[participant, participant],
        mixer_description,
    ));
    let (blocked_sink, active_sink) = (
        pipeline.by_name("blocked").unwrap(),
        pipeline.by_name("active").unwrap(),
    );
    let active_sink: gst_app::AppSink = active_sink.downcast().unwrap();
    let is_output_flowing = || {
        (0..10).all(|_| {
            active_sink
                .try_pull_sample(gst::ClockTime::from_seconds(60))
                .is_some()
        })
    };
    let probe_type = gst::PadProbeType::BLOCK | gst::PadProbeType::BUFFER;
    blocked_sink.sink_pads()[0].add_probe(probe_type, |_, _| gst::PadProbeReturn::Ok);
    pipeline.set_state(gst::State::Playing).unwrap();
    assert!(is_output_flowing());
    blocked_sink.set_locked_state(true);
    blocked_sink.set_state(gst::State::Null).unwrap();
    assert!(is_output_flowing());
    let mixer = pipeline.by_name("mix").unwrap();
    mixer.release_request_pad(&mixer.static_pad("src_0").unwrap());
    assert!(is_output_flowing());
    pipeline.set_state(gst::State::Null).unwrap();
}

#[test]
fn pad_linked_directly_to_decodebin_keeps_its_properties() {
    for mixer in ["mcumosaic", "mcucompositor"] {
        let pipeline = launch(&format!(
            "{} ! decodebin ! mix.sink_0 {mixer} name=mix sink_0::xpos=32 sink_0::priority=4 ! fakesink",
            describe_grey_source(100, 2, QCIF)
        ));
        assert_eq!(play(&pipeline).error, None);
        let mix = pipeline.by_name("mix").unwrap();
        let get_placement =
            |pad: &gst::Pad| (pad.property::<i32>("xpos"), pad.property::<f64>("priority"));
        let pad = mix.static_pad("sink_0").unwrap();
        assert_eq!(get_placement(&pad), (32, 4.0), "{mixer}");
        pipeline.set_state(gst::State::Null).unwrap();

        // A new pad does not inherit the properties of a released, previously linked pad of that
        // name.
        mix.release_request_pad(&pad);
        let pad = mix.request_pad_simple("sink_0").unwrap();
        assert_eq!(get_placement(&pad), (-1, 1.0), "{mixer}");
    }
}
