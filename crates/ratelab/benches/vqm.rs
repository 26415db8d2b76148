//! Benchmarks of `vqmfeedback` and `vqmreporter`.

use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use gst::prelude::*;
use ratelab::testing::quality_loop::{
    FPS, LoopHarness, LoopRecord, compute_displayed_psnr, copy_bytes, describe_link,
    get_frame_index, intercept_buffers, replace_bytes,
};
use ratelab::testing::video::RawVideo;

const FRAME_COUNT: usize = 300;
/// The key frame intervals and intra refresh periods to compare with.
const REFRESH_PERIODS_MS: [u32; 4] = [500, 1000, 2000, 4000];
const SEED_COUNT: u32 = 5;

fn compute_mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let (sum, count) =
        (values.into_iter()).fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / count
}

fn compute_kbps(buffers: &[gst::Buffer], header: usize, frames: usize) -> f64 {
    let bytes: usize = buffers.iter().map(|buffer| buffer.size() + header).sum();
    (8 * bytes * FPS) as f64 / frames as f64 / 1000.0
}

/// Received PSNR at 1% random loss, compared with periodic key frames and intra refresh at their best
/// period. All use the same rate control, packetization and concealment.
fn report_repair_gain(video: &RawVideo, bitrate: u32) {
    let source = video.bytes();
    let frames = source.len() / (video.size.0 * video.size.1 * 3 / 2);
    let measure_psnr = |label: &str, sender: &str, loss: f64, round_trip_ms: f64| {
        let runs = (0..if loss > 0.0 { SEED_COUNT } else { 1 }).map(|seed| {
            let (sender, link) = (
                format!("bitrate={bitrate} {sender}"),
                describe_link(&format!("loss={loss} seed={seed}")),
            );
            let harness = LoopHarness::new(&video.source_description(), &sender, &link, "");
            for link_name in ["link", "back"] {
                harness
                    .element(link_name)
                    .set_property("delay", round_trip_ms / 2.0);
            }
            let run = harness.with_picture_capture().run();
            [
                compute_displayed_psnr(video, &source, &run.received),
                compute_kbps(&run.packets, 0, frames),
                compute_kbps(&run.reports, 28, frames),
                run.counter("key-frames") as f64,
            ]
        });
        let runs: Vec<_> = runs.collect();
        let [psnr, rate, reports, key_frames] =
            [0, 1, 2, 3].map(|column| compute_mean(runs.iter().map(|run| run[column])));
        println!(
            "  {label:26} {psnr:.2} dB, {rate:.1} kbit/s, reports {reports:.2} kbit/s, {key_frames:.1} key frames"
        );
        psnr
    };
    println!("At {bitrate} bit/s and 1% loss, over {SEED_COUNT} seeds:");
    measure_psnr("no loss", "control=false", 0.0, 100.0);
    // As in the other configurations, only the bitrate limits the quantizer.
    let repair_properties = "min-quantizer=1 max-quantizer=1";
    let [long_rtt_psnr, short_rtt_psnr] = [100.0, 20.0].map(|rtt_ms| {
        measure_psnr(
            &format!("repair, round trip {rtt_ms} ms"),
            repair_properties,
            0.01,
            rtt_ms,
        )
    });
    let alternatives = ["keyframe-interval", "intra-refresh"]
        .into_iter()
        .flat_map(|method| REFRESH_PERIODS_MS.map(|period| format!("{method}={period}")));
    let alternatives = alternatives.map(|method| {
        measure_psnr(
            &method,
            &format!("control=false encoder=\"x263enc {method}\""),
            0.01,
            100.0,
        )
    });
    let best = alternatives.fold(0.0, f64::max);
    println!(
        "  gain {:+.2} and {:+.2} dB",
        long_rtt_psnr - best,
        short_rtt_psnr - best
    );
}

/// Drops one of the first `packet_count` packets of one frame in every 37. The offsets vary with `trial`
/// to cover each position in a window and in a picture. Also returns the indices of the affected frames.
fn run_with_single_losses(
    video: &RawVideo,
    sender: &str,
    packet_count: usize,
    trial: usize,
) -> (LoopRecord, Vec<usize>) {
    let lossy_frames = Arc::new(Mutex::new(Vec::new()));
    let shared_frames = lossy_frames.clone();
    let run = LoopHarness::new(&video.source_description(), sender, &describe_link(""), "")
        .with_picture_capture()
        .with_packet_loss(move |frame, packet_index| {
            let is_lost = frame % 37 == 10 + trial
                && frame < 230
                && packet_index == (5 * (frame / 37) + trial) % packet_count;
            shared_frames
                .lock()
                .unwrap()
                .extend(is_lost.then_some(frame));
            is_lost
        });
    (run.run(), lossy_frames.lock().unwrap().clone())
}

/// The fraction of single GOB losses that produce a score above zero.
fn report_detection_rate(video: &RawVideo) {
    // Every GOB has a header, and a key frame every 37 frames stops error propagation.
    let sender = "control=false encoder=\"x263enc rate-control=quantizer quantizer=4 packet-size=1 keyframe-interval=1230\"";
    let (mut trial_count, mut changed_count, mut detected_count) = (0, 0, 0);
    for trial in 0..18 {
        let has_loss = move |frame: usize| frame % 37 == 6 + trial && frame < 230;
        let gob_count = video.size.1 / 16;
        let harness = LoopHarness::new(
            &video.source_description(),
            &format!("{sender} mtu=65000"),
            &describe_link(""),
            "",
        )
        .with_picture_capture();
        intercept_buffers(&harness.pad("link", "src"), move |packet| {
            let frame = get_frame_index(&packet);
            match has_loss(frame) {
                true => vec![remove_gob(&packet, (5 * (frame / 37) + trial) % gob_count)],
                false => vec![packet],
            }
        });
        let run = harness.run();
        let (damaged, scores) = (run.damaged_frames(), run.scores());
        for frame in (0..FRAME_COUNT).filter(|&frame| has_loss(frame)) {
            trial_count += 1;
            changed_count += usize::from(damaged.contains(&frame));
            // The first window has no score.
            detected_count += usize::from(
                scores[frame / 6 - 1..][..2]
                    .iter()
                    .any(|&score| score > 0.0),
            );
        }
    }
    println!(
        "Of {trial_count} lost groups of blocks {changed_count} changed the picture, and {detected_count} were seen within two windows."
    );
}

/// Removes GOB `gob_index` from `packet`, which must contain a whole picture.
fn remove_gob(packet: &gst::Buffer, gob_index: usize) -> gst::Buffer {
    const HEADER_SIZE: usize = 14;
    let mut bytes = copy_bytes(packet);
    let codes = (HEADER_SIZE..bytes.len())
        .filter(|&offset| matches!(bytes[offset..], [0, 0, 0x80..=0xff, ..]));
    // The payload header replaces the two zero bytes of the first start code.
    let starts: Vec<_> = [HEADER_SIZE]
        .into_iter()
        .chain(codes.map(|offset| offset + 2))
        .chain([bytes.len()])
        .collect();
    bytes.drain(starts[gob_index]..starts[gob_index + 1]);
    replace_bytes(packet, bytes)
}

/// The duration of error propagation after one lost packet, at an RTT of 100 ms.
fn report_recovery_time(video: &RawVideo) {
    let bitrate = format!("bitrate={}", 3 * video.size.0 * video.size.1);
    for sender in ["", &bitrate] {
        let (mut durations, mut key_frames) = (Vec::new(), 0);
        for trial in 0..8 {
            let (run, lossy_frames) = run_with_single_losses(video, sender, 1 + trial % 2, trial);
            let damaged = run.damaged_frames();
            key_frames += run.counter("key-frames") - 1;
            for frame in lossy_frames {
                let last = damaged
                    .iter()
                    .rfind(|&last| (frame..frame + 37).contains(last));
                durations.push(last.map_or(0, |last| (last + 1 - frame) * 1000 / FPS));
            }
        }
        durations.sort();
        let (count, median, max) = (
            durations.len(),
            durations[durations.len() / 2],
            durations[durations.len() - 1],
        );
        let slow_count = durations.iter().filter(|&&duration| duration > 500).count();
        println!(
            "vqmfeedback {sender}: {count} losses, every sample right again after {median} ms (median), {max} ms at most, {slow_count} over 500 ms; {key_frames} key frames"
        );
    }
}

/// Scores the same losses with each `region-size`.
fn report_region_sizes(video: &RawVideo) {
    let runs = [8, 16, 32, 48, 64, 0].map(|size| {
        let (link, receiver) = (
            describe_link("loss=0.02 seed=1"),
            format!("region-size={size}"),
        );
        (
            size,
            LoopHarness::new(
                &video.source_description(),
                "repair=false max-quantizer=4",
                &link,
                &receiver,
            )
            .run(),
        )
    });
    let reference_scores = runs[0].1.scores();
    for (size, run) in &runs {
        let scores = run.scores();
        let subtract_mean = |scores: &[f64]| -> Vec<_> {
            let mean_score = compute_mean(scores.iter().copied());
            scores.iter().map(|score| score - mean_score).collect()
        };
        let compute_covariance = |a: &[f64], b: &[f64]| {
            compute_mean(
                subtract_mean(a)
                    .iter()
                    .zip(subtract_mean(b))
                    .map(|(a, b)| a * b),
            )
        };
        let correlation = compute_covariance(&reference_scores, &scores)
            / (compute_covariance(&reference_scores, &reference_scores)
                * compute_covariance(&scores, &scores))
            .sqrt();
        println!(
            "region-size={size}: mean score {:.4}, correlation {correlation:.3}, {:.2} kbit/s with UDP and IP",
            compute_mean(scores),
            compute_kbps(&run.reports, 28, FRAME_COUNT)
        );
    }
}

/// One hour on a lossless link whose bitrate forces frame skips. RTP timestamps wrap after 30 minutes.
fn report_hour_run(video: &RawVideo) {
    let ((width, height), path) = (video.size, video.file.path().display());
    let loop_count = 3600 * FPS * width * height * 3 / 2 / video.bytes().len();
    let source = format!(
        "multifilesrc location={path} loop=true num-buffers={loop_count} ! rawvideoparse width={width} height={height} framerate=30/1"
    );
    let sender = format!("timestamp-offset={}", u32::MAX - 1800 * 90_000);
    let bottleneck = format!(
        "ratepacer virtual-time=true bitrate={} ! {}",
        width * height * 2 / 5,
        describe_link("")
    );
    let run = LoopHarness::new(&source, &sender, &bottleneck, "").run();
    println!("{}", run.stats());
}

/// The time from the decoder's output to the output of `vqmreporter`: feature extraction, the checksum,
/// and the report for every sixth picture.
fn report_feature_time(video: &RawVideo) {
    let harness = LoopHarness::new(&video.source_description(), "", &describe_link(""), "");
    let timer = Arc::new(Mutex::new((Instant::now(), Vec::<Duration>::new())));
    let (start, stop) = (timer.clone(), timer.clone());
    let receiver: gst::Bin = harness.element("receiver").downcast().unwrap();
    receiver.connect_deep_element_added(move |_, _, child| {
        let start = start.clone();
        if child
            .factory()
            .is_some_and(|factory| factory.name() == "x263dec")
        {
            child
                .static_pad("src")
                .unwrap()
                .add_probe(gst::PadProbeType::BUFFER, move |_, _| {
                    start.lock().unwrap().0 = Instant::now();
                    gst::PadProbeReturn::Ok
                });
        }
    });
    harness
        .pad("receiver", "src")
        .add_probe(gst::PadProbeType::BUFFER, move |_, _| {
            let (start, times) = &mut *stop.lock().unwrap();
            times.push(start.elapsed());
            gst::PadProbeReturn::Ok
        });
    harness.run();
    let times = &timer.lock().unwrap().1;
    println!(
        "Features take {:.3} ms a frame.",
        compute_mean(times.iter().map(|time| 1000.0 * time.as_secs_f64()))
    );
}

fn main() {
    let arguments: Vec<_> = std::env::args()
        .skip(1)
        .filter(|argument| argument != "--bench")
        .collect();
    let [clip, size, parts @ ..] = &arguments[..] else {
        return println!(
            "Usage: cargo bench -p ratelab --bench vqm -- CLIP WxH [repair[=BITRATE]] [detection] [recovery] [regions] [hour] [speed]"
        );
    };
    let size = size
        .split_once('x')
        .and_then(|(width, height)| width.parse().ok().zip(height.parse().ok()));
    let video = RawVideo::convert(
        "",
        Path::new(clip),
        size.expect("the size should be WxH, such as 352x288"),
        FRAME_COUNT,
    );
    for part in parts {
        match part.split_once('=').unwrap_or((part, "")) {
            ("repair", bitrate) => report_repair_gain(&video, bitrate.parse().unwrap_or(384_000)),
            ("detection", _) => report_detection_rate(&video),
            ("recovery", _) => report_recovery_time(&video),
            ("regions", _) => report_region_sizes(&video),
            ("hour", _) => report_hour_run(&video),
            ("speed", _) => report_feature_time(&video),
            _ => println!("Unknown benchmark '{part}'."),
        }
    }
}
