//! Codec benchmarks on a given clip: `cargo bench -p ratelab --bench codec_figures -- CLIP [WxH] [PART…]`.

mod costs;
mod peers;

use std::path::Path;
use std::time::Instant;

use gst::prelude::*;
use ratelab::testing::common;
use ratelab::testing::video::{CIF, RawVideo};

const FRAME_COUNT: usize = 300;
/// Each reported time is the minimum over this many runs.
const REPETITION_COUNT: usize = 5;

fn main() {
    let arguments: Vec<_> = std::env::args()
        .skip(1)
        .filter(|argument| argument != "--bench")
        .collect();
    let Some((clip, options)) = arguments.split_first() else {
        return println!(
            "Usage: cargo bench -p ratelab --bench codec_figures -- CLIP [WxH] [encoders] [decoders] [deadline] [threads] [sizes] [memory]"
        );
    };
    let clip = Path::new(clip);
    if !clip.is_file() {
        eprintln!("{}: no such file", clip.display());
        std::process::exit(1);
    }
    let parse_size = |text: &String| {
        text.split_once('x')
            .and_then(|(width, height)| width.parse().ok().zip(height.parse().ok()))
    };
    let size = options.iter().find_map(parse_size);
    let is_selected = |part: &str| {
        options.len() == usize::from(size.is_some()) || options.iter().any(|option| option == part)
    };
    common::init();
    let video = RawVideo::convert("", clip, size.unwrap_or(CIF), FRAME_COUNT);
    let parts: [(&str, &dyn Fn()); 6] = [
        ("memory", &|| costs::report_memory(&video)),
        ("encoders", &|| peers::compare_encoders(&video)),
        ("decoders", &|| peers::compare_decoders(&video)),
        ("deadline", &|| costs::report_deadline_cost(&video)),
        ("threads", &|| costs::report_thread_scaling(clip)),
        ("sizes", &|| costs::report_size_scaling(clip)),
    ];
    parts
        .iter()
        .filter(|(part, _)| is_selected(part))
        .for_each(|(_, measure)| measure());
}

/// The run time of each job minus that of `baseline`, in seconds. The jobs are interleaved, so that
/// background load affects them equally.
fn measure_seconds<const N: usize>(baseline: &dyn Fn(), jobs: [&dyn Fn(); N]) -> [f64; N] {
    let time_job = |job: &dyn Fn()| {
        let start = Instant::now();
        job();
        start.elapsed().as_secs_f64()
    };
    let (mut min_baseline, mut min_seconds) = (f64::MAX, [f64::MAX; N]);
    for _ in 0..REPETITION_COUNT {
        min_baseline = min_baseline.min(time_job(baseline));
        min_seconds = std::array::from_fn(|job| min_seconds[job].min(time_job(jobs[job])));
    }
    min_seconds.map(|seconds| seconds - min_baseline)
}

fn run_to_eos(pipeline: &gst::Pipeline) {
    assert_eq!(common::play(pipeline).error, None);
    pipeline.set_state(gst::State::Null).unwrap();
}

/// The time that each of `encoders` takes to encode `video`, in seconds.
fn measure_encoding_seconds<const N: usize>(video: &RawVideo, encoders: [&str; N]) -> [f64; N] {
    let run_encoder = |encoder: &str| {
        run_to_eos(&common::launch(&format!(
            "{} ! {encoder} ! fakesink",
            video.source_description()
        )))
    };
    let jobs = encoders.map(|encoder| move || run_encoder(encoder));
    measure_seconds(
        &|| run_encoder("identity"),
        jobs.each_ref().map(|job| job as &dyn Fn()),
    )
}

fn count_frames(video: &RawVideo) -> f64 {
    (video.file.as_file().metadata().unwrap().len() as usize
        / (video.size.0 * video.size.1 * 3 / 2)) as f64
}
