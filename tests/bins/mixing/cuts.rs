//! Decoded output across layout changes and scene cuts on a low-bitrate link.

use std::sync::{Arc, Mutex};

use gst::prelude::*;

use super::{add_buffer_probe, describe_mixer_pipeline};
use ratelab::testing::conference::{Rect, select_displayed_pictures};
use ratelab::testing::video::{CIF, PipelineRun, decode_with_ffmpeg, write_temp_file};

const FPS: u64 = 15;
const FRAME_BYTES: usize = CIF.0 * CIF.1 * 3 / 2;
/// In luma levels. The mean of an intra macroblock has a much smaller error, even at the maximum
/// quantiser.
const MAX_MEAN_LUMA_ERROR: u64 = 12;

/// The content is static, so any large error in a decoded picture is left over from before a cut.
fn describe_static_source(pattern: &str, first_frame: u64, frame_count: u64) -> String {
    format!(
        "videotestsrc pattern={pattern} num-buffers={frame_count} timestamp-offset={} \
         ! video/x-raw,format=I420,width=352,height=288,framerate={FPS}/1",
        first_frame * 1_000_000_000 / FPS
    )
}

struct CutMetrics {
    /// The number of pictures that contain macroblocks of an earlier frame.
    partial_picture_count: usize,
    /// For each cut, the time until its first picture has been transmitted.
    cut_delays_ms: Vec<u64>,
}

/// `description` must end with an encoder whose input comes from the element `raw_element`.
/// `on_frame` is called with the mixer and the frame count after each frame.
fn measure_cuts(
    description: &str,
    raw_element: &str,
    (bitrate, cut_frames): (u64, &[u64]),
    on_frame: fn(&gst::Element, u64),
) -> CutMetrics {
    let frames = Arc::new(Mutex::new(Vec::new()));
    let run = PipelineRun::with_setup(description, |pipeline| {
        let (frames, mixer) = (
            frames.clone(),
            pipeline.by_name("mix").map(|mixer| mixer.downgrade()),
        );
        add_buffer_probe(pipeline, raw_element, move |buffer| {
            let mut frames = frames.lock().unwrap();
            frames.push(buffer.map_readable().unwrap().to_vec());
            if let Some(mixer) = mixer.as_ref().and_then(|mixer| mixer.upgrade()) {
                on_frame(&mixer, frames.len() as u64);
            }
        });
    })
    .expect_success();
    let format = format!("-f {}", &run.caps().name()["video/x-".len()..]);
    let (pictures, frames) = (
        decode_with_ffmpeg(&format, write_temp_file(&run.bytes()).path()),
        frames.lock().unwrap(),
    );
    let (displayed, times) = (
        select_displayed_pictures(&run, &pictures, FPS, frames.len()),
        run.timestamps_ms(),
    );
    assert_eq!(displayed[0].len(), FRAME_BYTES);
    let is_partial = |frame: &usize| {
        let macroblocks =
            (0..CIF.0 * CIF.1 / 256).map(|index| Rect(index % 22 * 16, index / 22 * 16, 16, 16));
        let compute_mean_luma = |rect: Rect, picture| {
            rect.crop_luma(picture, CIF)
                .into_iter()
                .map(u64::from)
                .sum::<u64>()
                / 256
        };
        { macroblocks }.any(|rect| {
            compute_mean_luma(rect, displayed[*frame])
                .abs_diff(compute_mean_luma(rect, &frames[*frame]))
                > MAX_MEAN_LUMA_ERROR
        })
    };
    let sent_frames = times
        .iter()
        .map(|time| ((time * FPS + 500) / 1000) as usize);
    let arrivals = Vec::from_iter(times.iter().zip(run.buffers()).scan(
        0,
        |link_idle_time_us: &mut u64, (&time, buffer)| {
            *link_idle_time_us =
                (*link_idle_time_us).max(1000 * time) + 8_000_000 * buffer.size() as u64 / bitrate;
            Some((time, *link_idle_time_us / 1000))
        },
    ));
    let compute_cut_delay = |frame: &u64| {
        let cut_time = 1000 * frame / FPS;
        arrivals
            .iter()
            .find(|(time, _)| *time >= cut_time)
            .unwrap()
            .1
            - cut_time
    };
    CutMetrics {
        partial_picture_count: sent_frames.filter(is_partial).count(),
        cut_delays_ms: cut_frames.iter().map(compute_cut_delay).collect(),
    }
}

/// Runs this sequence: a participant joins, the speaker changes, one leaves, the layout changes,
/// and more leave so that the remaining tiles grow.
fn run_layout_changes(bitrate: u64, options: &str) -> CutMetrics {
    let participants = [
        describe_static_source("smpte75", 0, 105),
        describe_static_source("pinwheel", 0, 45),
        describe_static_source("gradient", 0, 75),
        describe_static_source("colors", 15, 60),
    ];
    let mixer_description = format!(
        "mcucompositor name=mix layout=speaker bitrate={bitrate} {options} ! capsfilter caps=\"video/x-h263,width=352,height=288;video/x-h261\""
    );
    let on_frame = |mixer: &gst::Element, frame| match frame {
        30 => mixer.set_property("speaker", 1),
        60 => mixer.set_property_from_str("layout", "grid"),
        90 => (mixer
            .sink_pads()
            .iter()
            .filter(|pad| pad.name() != "sink_0"))
        .for_each(|pad| mixer.release_request_pad(pad)),
        _ => {}
    };
    measure_cuts(
        &describe_mixer_pipeline(&participants, &mixer_description),
        "mosaic",
        (bitrate, &[15, 30, 45, 60, 75, 90]),
        on_frame,
    )
}

#[test]
fn layout_change_is_encoded_in_one_picture_within_cut_delay() {
    for (bitrate, options) in [
        (64_000, ""),
        (128_000, ""),
        (64_000, "encoder=h261enc"),
        (
            64_000,
            "encoder=\"x263enc rate-control=tmn8\" policy=activity",
        ),
    ] {
        let CutMetrics {
            partial_picture_count: partial_count,
            cut_delays_ms: delays_ms,
        } = run_layout_changes(bitrate, options);
        println!("{bitrate} bit/s {options}: {delays_ms:?} ms");
        assert_eq!(partial_count, 0, "{bitrate} {options}");
        assert!(
            delays_ms.iter().all(|&delay| delay <= 700),
            "{bitrate} {options}: {delays_ms:?}"
        );
    }
    assert!(run_layout_changes(64_000, "cut-delay=0").partial_picture_count > 5);
}

#[test]
fn scene_cut_is_encoded_in_one_picture_if_cut_delay_allows() {
    let scenes = String::from_iter(
        ["smpte75", "pinwheel", "gradient"]
            .map(|pattern| describe_static_source(pattern, 0, 20) + " ! scenes. "),
    );
    for encoder in ["x263enc", "h261enc"] {
        let measure = |cut_delay| {
            let description = format!(
                "{scenes} concat name=scenes ! identity single-segment=true name=raw ! {encoder} bitrate=64000 cut-delay={cut_delay}"
            );
            measure_cuts(&description, "raw", (64_000, &[20, 40]), |_, _| {})
        };
        let (with_cut_delay, without_cut_delay) = (measure(600), measure(0));
        assert!(
            with_cut_delay.partial_picture_count == 0
                && without_cut_delay.partial_picture_count > 2,
            "{encoder}: {} and {}",
            with_cut_delay.partial_picture_count,
            without_cut_delay.partial_picture_count
        );
        assert!(
            with_cut_delay
                .cut_delays_ms
                .iter()
                .all(|&delay| delay <= 601),
            "{encoder}: {:?}",
            with_cut_delay.cut_delays_ms
        );
    }
}

#[test]
fn cut_exceeding_cut_delay_warns_once() {
    let scenes = String::from_iter(
        ["smpte75", "pinwheel", "gradient"]
            .map(|pattern| describe_static_source(pattern, 0, 20) + " ! scenes. "),
    );
    let run = PipelineRun::from_description(&format!(
        "{scenes} concat name=scenes ! x263enc bitrate=64000 cut-delay=200"
    ));
    assert!(
        matches!(&run.outcome.warnings[..], [warning] if warning.contains("cut-delay is 200")),
        "{:?}",
        run.outcome
    );
}
