//! Encoder time and memory as functions of rate control, picture size and thread count.

use std::path::Path;

use crate::{FRAME_COUNT, count_frames, measure_encoding_seconds};
use ratelab::testing::video::*;

const FIXED_QP_ENCODER: &str = "x263enc rate-control=quantizer";

pub fn report_deadline_cost(video: &RawVideo) {
    let bytes = PipelineRun::from_description(&format!(
        "{} ! {FIXED_QP_ENCODER}",
        video.source_description()
    ))
    .expect_success()
    .bytes()
    .len();
    let rate = (bytes as f64 * 8.0 * 30.0 / count_frames(video)) as u32;
    let [fixed_qp_time, deadline_time] = measure_encoding_seconds(
        video,
        [
            &format!("{FIXED_QP_ENCODER} threads=1"),
            &format!("x263enc threads=1 bitrate={rate}"),
        ],
    );
    println!(
        "deadline takes {:.2}× the time of a fixed quantiser, at {rate} bit/s",
        deadline_time / fixed_qp_time
    );
}

pub fn report_thread_scaling(clip: &Path) {
    let video = RawVideo::convert("", clip, (1280, 720), FRAME_COUNT);
    let [one_thread_time, two_thread_time] = measure_encoding_seconds(
        &video,
        [
            &format!("{FIXED_QP_ENCODER} threads=1"),
            &format!("{FIXED_QP_ENCODER} threads=2"),
        ],
    );
    println!(
        "720p: {:.0} frames/s on one thread, {:.2}× on two",
        count_frames(&video) / one_thread_time,
        one_thread_time / two_thread_time
    );
}

/// Larger pictures are tiled from the CIF clip, so that macroblock complexity is constant.
pub fn report_size_scaling(clip: &Path) {
    let cif = RawVideo::convert("", clip, CIF, FRAME_COUNT / 3);
    for tiles_per_side in [1, 2, 4] {
        let tile_options = format!(
            "-vf fps={},tile={tiles_per_side}x{tiles_per_side} -f rawvideo",
            tiles_per_side * tiles_per_side
        );
        let video = RawVideo {
            size: (CIF.0 * tiles_per_side, CIF.1 * tiles_per_side),
            file: write_temp_file(
                &run_ffmpeg(
                    "-f rawvideo -r 1 -s 352x288",
                    cif.file.path(),
                    &tile_options,
                )
                .0,
            ),
        };
        let [time] = measure_encoding_seconds(&video, [&format!("{FIXED_QP_ENCODER} threads=1")]);
        let macroblock_count =
            count_frames(&video) * (396 * tiles_per_side * tiles_per_side) as f64;
        println!(
            "{}x{}: {:.0} ns a macroblock",
            video.size.0,
            video.size.1,
            1e9 * time / macroblock_count
        );
    }
}

fn read_resident_kilobytes() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").expect("Linux");
    status
        .lines()
        .find_map(|line| {
            line.strip_prefix("VmRSS:")?
                .split_whitespace()
                .next()?
                .parse()
                .ok()
        })
        .unwrap()
}

pub fn report_memory(video: &RawVideo) {
    const ENCODER_COUNT: usize = 32;
    let (bytes, (width, height)) = (gst::Buffer::from_slice(video.bytes()), video.size);
    let (baseline_kilobytes, frame_bytes) = (read_resident_kilobytes(), width * height * 3 / 2);
    let run_encoder = |_| {
        let mut harness = gst_check::Harness::new("x263enc");
        harness.set_src_caps_str(&format!(
            "video/x-raw,format=I420,width={width},height={height},framerate=30/1"
        ));
        for frame in 0..(count_frames(video) as usize).min(40) {
            let mut buffer = bytes
                .copy_region(
                    gst::BufferCopyFlags::MEMORY,
                    frame * frame_bytes..(frame + 1) * frame_bytes,
                )
                .unwrap();
            buffer
                .make_mut()
                .set_pts(gst::ClockTime::SECOND * frame as u64 / 30);
            harness.push(buffer).unwrap();
            harness.try_pull();
        }
        harness
    };
    let encoders: Vec<_> = (0..ENCODER_COUNT).map(run_encoder).collect();
    println!(
        "x263enc holds {:.2} MB at {width}x{height}",
        (read_resident_kilobytes() - baseline_kilobytes) / 1000.0 / encoders.len() as f64
    );
}
