//! Mixing benchmarks: `cargo bench -p ratelab --bench mixing -- CLIPS [quality] [faces] [speed] [load]`.

mod faces;
mod load;
mod participant;
mod quality;
mod speed;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use gst::prelude::*;
use ratelab::testing::common;

/// Each reported time is the minimum over this many runs.
const REPETITION_COUNT: usize = 5;

fn main() {
    let arguments = Vec::from_iter(
        std::env::args()
            .skip(1)
            .filter(|argument| argument != "--bench"),
    );
    let Some((clips, selected_parts)) = arguments.split_first() else {
        return println!(
            "Usage: cargo bench -p ratelab --bench mixing -- CLIPS [quality] [faces] [speed] [load]"
        );
    };
    common::init();
    let parts = [
        ("quality", quality::report_quality as fn(&Path)),
        ("faces", faces::report_accuracy),
        ("speed", speed::report_speed),
        ("load", load::report_cpu_load),
    ];
    for (part, report) in parts {
        if selected_parts.is_empty() || selected_parts.iter().any(|name| name == part) {
            report(Path::new(clips));
        }
    }
}

/// The path of the video `name` in `directory`, with any extension.
fn find_clip(directory: &Path, name: &str) -> PathBuf {
    let mut paths =
        (directory.read_dir().into_iter().flatten().flatten()).map(|entry| entry.path());
    (paths.find(|path| path.file_stem().is_some_and(|stem| stem == name))).unwrap_or_else(|| {
        eprintln!("{} has no video named {name}", directory.display());
        std::process::exit(1)
    })
}

fn run_to_eos(pipeline: &gst::Pipeline) {
    assert_eq!(common::play(pipeline).error, None);
    pipeline.set_state(gst::State::Null).unwrap();
}

/// The total time from each input buffer of the element named `timed` to its output buffer or gap event.
fn measure_element_time(description: &str) -> Duration {
    let pipeline = common::launch(description);
    let element = pipeline.by_name("timed").unwrap();
    let timer = Arc::new(Mutex::new((None, Duration::ZERO)));
    let (start, stop) = (timer.clone(), timer.clone());
    element.sink_pads()[0].add_probe(gst::PadProbeType::BUFFER, move |_, _| {
        start.lock().unwrap().0 = Some(Instant::now());
        gst::PadProbeReturn::Ok
    });
    element.src_pads()[0].add_probe(gst::PadProbeType::DATA_DOWNSTREAM, move |_, info| {
        let (entry_time, total) = &mut *stop.lock().unwrap();
        if info
            .event()
            .is_none_or(|event| event.type_() == gst::EventType::Gap)
        {
            *total += entry_time
                .take()
                .map_or(Duration::ZERO, |entry_time: Instant| entry_time.elapsed());
        }
        gst::PadProbeReturn::Ok
    });
    run_to_eos(&pipeline);
    timer.lock().unwrap().1
}

/// The minimum time of each job. The jobs are interleaved, so that background load affects them equally.
fn measure_min_seconds<T, const N: usize>(
    jobs: &[T; N],
    time_job: impl Fn(&T) -> Duration,
) -> [f64; N] {
    let mut min_seconds = [f64::MAX; N];
    for _ in 0..REPETITION_COUNT {
        min_seconds =
            std::array::from_fn(|job| min_seconds[job].min(time_job(&jobs[job]).as_secs_f64()));
    }
    min_seconds
}
