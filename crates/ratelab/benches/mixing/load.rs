//! The CPU time of a conference with a separate mix for each participant.

use std::path::Path;
use std::time::Duration;

use crate::find_clip;
use crate::run_to_eos;
use ratelab::testing::common;
use ratelab::testing::process::read_cpu_time;
use ratelab::testing::video::{CIF, RawVideo, write_temp_file};

const CLIP_NAMES: [&str; 8] = [
    "akiyo",
    "claire",
    "salesman",
    "carphone",
    "mother-daughter",
    "news",
    "paris",
    "foreman",
];
const FRAME_COUNT: usize = 300;
const CLIP_DURATION: Duration = Duration::from_secs(10);
const BITRATE: usize = 384_000;

pub fn report_cpu_load(clips: &Path) {
    let streams = CLIP_NAMES.map(|name| {
        let video = RawVideo::convert("", &find_clip(clips, name), CIF, FRAME_COUNT);
        write_temp_file(&video.encode_with_ffmpeg(&format!("h263 -b:v {BITRATE}")).0)
    });
    println!(
        "\n| {} CIF parties, a mix each | Cores |\n|---|---|",
        CLIP_NAMES.len()
    );
    for options in ["layout=grid", "layout=speaker speaker=3"] {
        let rates = String::from_iter(
            (0..CLIP_NAMES.len()).map(|index| format!(" src_{index}::bitrate={BITRATE}")),
        );
        let links = String::from_iter(streams.iter().enumerate().map(|(index, stream)| {
            let path = stream.path().display();
            format!(
                " filesrc location={path} ! h263parse ! mix.sink_{index} mix.src_{index} ! fakesink"
            )
        }));
        let initial_cpu_time = read_cpu_time();
        run_to_eos(&common::launch(&format!(
            "mcucompositor name=mix {options}{rates}{links}"
        )));
        println!(
            "| `{options}` | {:.2} |",
            (read_cpu_time() - initial_cpu_time).div_duration_f64(CLIP_DURATION)
        );
    }
}
