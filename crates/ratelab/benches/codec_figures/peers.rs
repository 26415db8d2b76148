//! Compression and speed compared with FFmpeg.

use gst::prelude::*;

use crate::{count_frames, measure_encoding_seconds, measure_seconds, run_to_eos};
use ratelab::testing::common;
use ratelab::testing::video::*;

const QUANTIZERS: [u32; 4] = [4, 8, 14, 24];
const TIMED_QUANTIZER: u32 = 8;
const FFMPEG_BEST_OPTIONS: &str =
    "-mbd rd -trellis 2 -cmp 2 -subcmp 2 -mpv_flags +cbp_rd+mv0 -last_pred 2";

/// PSNR in dB and the natural logarithm of the stream size, for each of `QUANTIZERS`.
type RdCurve = [(f64, f64); 4];

fn measure_rd_curve(video: &RawVideo, format: &str, encode: impl Fn(u32) -> Vec<u8>) -> RdCurve {
    let (source, luma_size) = (video.bytes(), video.size.0 * video.size.1);
    let planes = [
        (0..luma_size, 6.0),
        (luma_size..luma_size * 5 / 4, 1.0),
        (luma_size * 5 / 4..luma_size * 3 / 2, 1.0),
    ];
    let compute_weighted_psnr = |(original, output): (&[u8], &[u8])| {
        planes
            .iter()
            .map(|(plane, weight)| {
                weight / 8.0 * psnr(&original[plane.clone()], &output[plane.clone()])
            })
            .sum::<f64>()
    };
    QUANTIZERS.map(|quantizer| {
        let stream = encode(quantizer);
        let decoded = decode_with_ffmpeg(&format!("-f {format}"), write_temp_file(&stream).path());
        let total: f64 = source
            .chunks(luma_size * 3 / 2)
            .zip(decoded.chunks(luma_size * 3 / 2))
            .map(compute_weighted_psnr)
            .sum();
        (total / count_frames(video), (stream.len() as f64).ln())
    })
}

/// The Bjøntegaard delta rate: the mean difference in size at equal PSNR, in percent.
fn compute_bd_rate(tested: &RdCurve, reference: &RdCurve) -> f64 {
    let interpolate = |curve: &RdCurve, psnr_db: f64| -> f64 {
        let weight = |x: f64| {
            curve
                .iter()
                .filter(|other| other.0 != x)
                .map(|other| (psnr_db - other.0) / (x - other.0))
                .product::<f64>()
        };
        curve.iter().map(|&(x, y)| y * weight(x)).sum()
    };
    let (low, high) = (
        tested[3].0.max(reference[3].0),
        tested[0].0.min(reference[0].0),
    );
    let differences = (0..100)
        .map(|step| low + (high - low) * f64::from(step) / 99.0)
        .map(|psnr_db| interpolate(tested, psnr_db) - interpolate(reference, psnr_db));
    100.0 * (differences.sum::<f64>() / 100.0).exp_m1()
}

fn is_h261_size(video: &RawVideo) -> bool {
    [QCIF, CIF].contains(&video.size)
}

pub fn compare_encoders(video: &RawVideo) {
    let (h263, h263_plus) = (
        "h263 -ps 1200",
        "h263p -ps 1200 -flags +aic+mv4 -umv 1 -aiv 1",
    );
    let is_baseline_size =
        is_h261_size(video) || [(128, 96), (704, 576), (1408, 1152)].contains(&video.size);
    println!(
        "{:<44}{:<16}{:>8}{:>8}{:>9}",
        "Ours", "FFmpeg", "Rate", "Speed", "Frames/s"
    );
    for (element, caps, name, ffmpeg_options, is_supported) in [
        (
            "x263enc speed-preset=fast",
            "",
            "h263",
            h263.to_owned(),
            is_baseline_size,
        ),
        (
            "x263enc speed-preset=balanced",
            "",
            "h263, best",
            format!("{h263} {FFMPEG_BEST_OPTIONS}"),
            is_baseline_size,
        ),
        (
            "x263enc speed-preset=best",
            "",
            "h263, best",
            format!("{h263} {FFMPEG_BEST_OPTIONS}"),
            is_baseline_size,
        ),
        (
            "x263enc speed-preset=best",
            " ! video/x-h263,h263version=h263p",
            "h263p, best",
            format!("{h263_plus} {FFMPEG_BEST_OPTIONS}"),
            true,
        ),
        (
            "h261enc speed-preset=balanced",
            "",
            "h261, best",
            format!("h261 {FFMPEG_BEST_OPTIONS}"),
            is_h261_size(video),
        ),
    ] {
        if !is_supported {
            continue;
        }
        let describe_encoder = |quantizer| {
            format!("{element} threads=1 rate-control=quantizer quantizer={quantizer}{caps}")
        };
        let encode_with_ffmpeg = |quantizer| {
            video
                .encode_with_ffmpeg(&format!("{ffmpeg_options} -q:v {quantizer}"))
                .0
        };
        let encode_with_element = |quantizer| {
            PipelineRun::from_description(&format!(
                "{} ! {}",
                video.source_description(),
                describe_encoder(quantizer)
            ))
            .expect_success()
            .bytes()
        };
        let rate = compute_bd_rate(
            &measure_rd_curve(video, &ffmpeg_options[..4], encode_with_element),
            &measure_rd_curve(video, &ffmpeg_options[..4], encode_with_ffmpeg),
        );

        let [element_time] = measure_encoding_seconds(video, [&describe_encoder(TIMED_QUANTIZER)]);
        let read_input = || {
            drop(run_ffmpeg(
                &format!("-f rawvideo -s {}x{}", video.size.0, video.size.1),
                video.file.path(),
                "-f null",
            ))
        };
        let [ffmpeg_time] =
            measure_seconds(&read_input, [&|| drop(encode_with_ffmpeg(TIMED_QUANTIZER))]);
        let label = format!("{element}{}", if caps.is_empty() { "" } else { ", H.263+" });
        println!(
            "{label:<44}{name:<16}{rate:>+7.1}%{:>7.2}×{:>9.0}",
            ffmpeg_time / element_time,
            count_frames(video) / element_time
        );
    }
}

/// Both decoders receive the same FFmpeg-encoded stream, one picture per buffer.
pub fn compare_decoders(video: &RawVideo) {
    const REPEAT_COUNT: usize = 4;
    for codec in ["h263", "h261"]
        .into_iter()
        .filter(|&codec| codec == "h263" || is_h261_size(video))
    {
        let stream = video
            .encode_with_ffmpeg(&format!("{codec} -q:v {TIMED_QUANTIZER}"))
            .0;
        let is_picture_start = |bytes: &[u8]| match codec {
            "h263" => bytes[..2] == [0, 0] && bytes[2] >> 2 == 0x20,
            _ => bytes[..2] == [0, 1] && bytes[2] >> 4 == 0,
        };
        let mut start_offsets: Vec<_> = stream
            .windows(3)
            .enumerate()
            .filter(|(_, bytes)| is_picture_start(bytes))
            .map(|(start, _)| start)
            .collect();
        start_offsets.push(stream.len());
        let play = |decoder: &str| {
            let caps = if codec == "h263" {
                "video/x-h263,variant=itu"
            } else {
                "video/x-h261"
            };
            let pipeline = common::launch(&format!(
                "appsrc name=in format=time max-bytes=0 caps={caps},framerate=30/1 ! {decoder} ! fakesink"
            ));
            let source: gst_app::AppSrc = pipeline.by_name("in").unwrap().downcast().unwrap();
            pipeline.set_state(gst::State::Paused).unwrap();
            for (frame, bounds) in
                (0..).zip(std::iter::repeat_n(start_offsets.windows(2), REPEAT_COUNT).flatten())
            {
                let mut buffer = gst::Buffer::from_slice(stream[bounds[0]..bounds[1]].to_vec());
                buffer
                    .make_mut()
                    .set_pts(gst::ClockTime::SECOND * frame / 30);
                source.push_buffer(buffer).unwrap();
            }
            source.end_of_stream().unwrap();
            run_to_eos(&pipeline);
        };
        let (element, ffmpeg_element) = (select_decoder(codec), format!("avdec_{codec}"));
        let [element_time, ffmpeg_time] = measure_seconds(
            &|| play("identity"),
            [&|| play(element), &|| play(&ffmpeg_element)],
        );
        println!(
            "{element}: {:.0} frames/s, {:.2}× {ffmpeg_element}",
            REPEAT_COUNT as f64 * count_frames(video) / element_time,
            ffmpeg_time / element_time
        );
    }
}
