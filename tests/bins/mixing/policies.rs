//! Bit allocation between tiles under each `policy` of `mcucompositor`.

use std::path::Path;
use std::sync::LazyLock;

use gst::prelude::*;

use super::{describe_mixer_pipeline, run_mixer};
use ratelab::testing::conference::{Rect, get_tile_stats, select_displayed_pictures};
use ratelab::testing::video::{
    CIF, PipelineRun, QCIF, RawVideo, decode_with_ffmpeg, psnr, select_ffmpeg_format,
    write_temp_file,
};

const FRAME_COUNT: usize = 40;
const SPEAKER_INDEX: usize = 2;

/// A high-motion video (panning and rotating) and a low-motion one.
static VIDEOS: LazyLock<[RawVideo; 2]> = LazyLock::new(|| {
    let low_motion = RawVideo::convert(
        "-f lavfi",
        Path::new("testsrc2=s=176x144:r=30"),
        QCIF,
        FRAME_COUNT,
    );
    [RawVideo::generate(QCIF, FRAME_COUNT), low_motion]
});

fn select_video(tile_index: usize) -> &'static RawVideo {
    &VIDEOS[usize::from(tile_index != SPEAKER_INDEX)]
}

fn describe_participants() -> [String; 4] {
    std::array::from_fn(|tile_index| select_video(tile_index).source_description())
}

/// Returns each tile's luma PSNR over the last quarter of the frames, decoded by FFmpeg, and each
/// tile's `stats`.
fn measure_tiles(options: &str) -> ([f64; 4], Vec<gst::Structure>) {
    let (run, mixer) = run_mixer(
        &describe_participants(),
        &format!("mcucompositor name=mix bitrate=400000 {options}"),
    );
    let run = run.expect_success();
    let format = select_ffmpeg_format(options);
    let pictures = decode_with_ffmpeg(format, write_temp_file(&run.bytes()).path());
    let displayed = select_displayed_pictures(&run, &pictures, 30, FRAME_COUNT);
    let compute_tile_psnr = |tile_index| {
        let (source, luma_size) = (select_video(tile_index).bytes(), QCIF.0 * QCIF.1);
        let pairs = displayed
            .iter()
            .zip(source.chunks(luma_size * 3 / 2))
            .skip(FRAME_COUNT * 3 / 4);
        let frame_psnrs = pairs.map(|(displayed, original)| {
            psnr(
                &Rect::from_tile_index(tile_index).crop_luma(displayed, CIF),
                &original[..luma_size],
            )
        });
        frame_psnrs.sum::<f64>() / (FRAME_COUNT / 4) as f64
    };
    if !options.contains("tmn8") {
        assert_eq!(
            mixer.property::<gst::Structure>("stats").get("frames-late"),
            Ok(0u64)
        );
    }
    (
        std::array::from_fn(compute_tile_psnr),
        get_tile_stats(&mixer),
    )
}

#[test]
fn activity_policy_raises_active_tile_psnr_with_every_controller() {
    for encoder in ["x263enc", "h261enc"] {
        for rate_control in ["deadline", "tmn8"] {
            let measure = |policy| {
                measure_tiles(&format!(
                    "policy={policy} encoder=\"{encoder} rate-control={rate_control}\""
                ))
            };
            let ((direct_psnrs, _), (activity_psnrs, tiles)) =
                (measure("direct"), measure("activity"));
            assert!(
                activity_psnrs[SPEAKER_INDEX] > direct_psnrs[SPEAKER_INDEX] + 1.0,
                "{encoder} {rate_control}: {direct_psnrs:?} {activity_psnrs:?}"
            );
            let get_field = |tile_index: usize, field| {
                tiles[tile_index]
                    .value(field)
                    .unwrap()
                    .transform::<f64>()
                    .unwrap()
            };
            let compute_ratio = |field| {
                get_field(SPEAKER_INDEX, field).get::<f64>().unwrap()
                    / get_field(0, field).get::<f64>().unwrap()
            };
            assert!(
                compute_ratio("activity") > 1.5
                    && compute_ratio("bits") > 1.25
                    && compute_ratio("quantizer") < 1.0,
                "{tiles:?}"
            );
        }
    }
}

#[test]
fn pad_priority_overrides_activity() {
    let (tile_psnrs, _) = measure_tiles("policy=activity sink_0::priority=4");
    assert!(tile_psnrs[0] > tile_psnrs[1] + 2.0, "{tile_psnrs:?}");
}

#[test]
fn static_tile_is_skipped_and_colour_change_is_encoded_immediately() {
    let describe_colour_segment = |name| {
        format!(
            "videotestsrc pattern={name} num-buffers=20 ! video/x-raw,format=I420,width=176,height=144 ! parts. "
        )
    };
    let static_participant =
        describe_colour_segment("red") + &describe_colour_segment("white") + "concat name=parts";
    let run_with_policy = |policy| {
        let participants = [
            static_participant.clone(),
            select_video(SPEAKER_INDEX).source_description(),
        ];
        let mixer_description = format!(
            "mcucompositor name=mix policy={policy} bitrate=1000000 sink_0::xpos=0 sink_1::xpos=176 sink_1::ypos=144 ! x263dec"
        );
        let (run, mixer) = run_mixer(&participants, &mixer_description);
        let skip_counts = Vec::from_iter(
            get_tile_stats(&mixer)
                .iter()
                .map(|tile| tile.get::<u64>("skips").unwrap()),
        );
        (skip_counts, run.expect_success())
    };
    assert_eq!(run_with_policy("direct").0, [0, 0]);
    let (skip_counts, run) = run_with_policy("skip");
    assert!(
        skip_counts[0] > 10 && skip_counts[1] == 0,
        "{skip_counts:?}"
    );
    let pictures = run.bytes();
    let is_white = |frame: &&[u8]| {
        Rect::from_tile_index(0)
            .crop_luma(frame, CIF)
            .iter()
            .all(|&sample| sample > 220)
    };
    assert_eq!(
        select_displayed_pictures(&run, &pictures, 30, FRAME_COUNT)
            .iter()
            .position(is_white),
        Some(20)
    );
}

#[test]
fn encoder_output_is_independent_of_other_tee_branches() {
    let single_encoder_run = run_mixer(
        &describe_participants(),
        "mcumosaic name=mix ! x263enc bitrate=200000",
    )
    .0;
    let mixer_description = "mcumosaic name=mix ! tee name=both ! queue ! h261enc bitrate=900000 ! fakesink async=false \
        both. ! queue ! x263enc bitrate=200000";
    assert!(
        run_mixer(&describe_participants(), mixer_description)
            .0
            .expect_success()
            .bytes()
            == single_encoder_run.expect_success().bytes()
    );
}

#[test]
fn reused_motion_vectors_find_motion_that_the_search_misses() {
    let noise =
        "color=gray:s=400x144:r=30,noise=alls=60,trim=end_frame=1,loop=-1:1,crop=176:144:n*6:0";
    let video = RawVideo::convert("-f lavfi", Path::new(noise), QCIF, 12);
    // `-dia_size 1040` selects FFmpeg's exhaustive motion search.
    let stream = write_temp_file(&video.encode_with_ffmpeg("h263 -q:v 4 -dia_size 1040").0);
    // At half the frame rate, each output motion vector is the composition of two input vectors.
    let measure_output_bytes = |decoder| {
        let participant = format!(
            "filesrc location={} ! h263parse ! {decoder}",
            stream.path().display()
        );
        let mixer_description = "mcumosaic name=mix ! video/x-raw,framerate=15000/1001 ! x263enc rate-control=quantizer speed-preset=fast";
        let run = PipelineRun::from_description(&describe_mixer_pipeline(
            &[participant],
            mixer_description,
        ));
        assert!(run.samples.len() >= 6, "{:?}", run.outcome);
        run.buffer_contents()[1..6].concat().len()
    };
    let (bytes_with_reuse, bytes_with_search) = (
        measure_output_bytes("x263dec"),
        measure_output_bytes("avdec_h263"),
    );
    assert!(
        2 * bytes_with_reuse < bytes_with_search,
        "{bytes_with_reuse} against {bytes_with_search}"
    );
}

#[test]
fn external_encoder_warns_only_for_unsupported_policy() {
    let collect_warnings = |policy| {
        let mixer_description = format!(
            "mcucompositor name=mix bitrate=500000 {policy} encoder=\"x264enc speed-preset=ultrafast\" ! avdec_h264"
        );
        let (run, _) = run_mixer(&describe_participants(), &mixer_description);
        assert!(run.samples.len() > FRAME_COUNT / 2 && run.caps().get("width") == Ok(352));
        run.outcome.warnings
    };
    assert_eq!(collect_warnings(""), [""; 0]);
    assert_eq!(collect_warnings("policy=direct"), [""; 0]);
    assert!(
        matches!(&collect_warnings("policy=faces")[..], [warning] if warning.contains("no effect with x264enc"))
    );
}
