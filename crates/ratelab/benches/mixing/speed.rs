//! Speed of mixing sixteen QCIF participants into 4CIF, compared with the stock elements.

use std::path::Path;
use std::time::Instant;

use crate::find_clip;
use crate::participant::{
    BITRATE, CLIP_NAMES, FPS, FRAME_COUNT, Participant, describe_compositor, describe_mixer_inputs,
};
use crate::{faces, measure_element_time, measure_min_seconds, run_to_eos};
use ratelab::testing::common;
use ratelab::testing::video::PipelineRun;

const PARTICIPANT_COUNT: usize = 16;
const MIX_BITRATE: usize = 4 * BITRATE;

pub fn report_speed(clips: &Path) {
    let participants = CLIP_NAMES.map(|name| Participant::new(&find_clip(clips, name), |_| true));
    let stock = format!(
        "{} {} ! avenc_h263 bitrate={MIX_BITRATE}",
        describe_mixer_inputs(&participants, PARTICIPANT_COUNT, "avdec_h263 !"),
        describe_compositor(4)
    );
    // `avenc_h263` undershoots its target, so `mcucompositor` is given the measured bitrate.
    let measure_bitrate = |description: &str| {
        8 * PipelineRun::from_description(description).bytes().len() * FPS / FRAME_COUNT
    };
    let (inputs, rate) = (
        describe_mixer_inputs(&participants, PARTICIPANT_COUNT, ""),
        measure_bitrate(&stock),
    );
    let describe_mixer =
        |options| format!("{inputs} mcucompositor name=mix bitrate={rate} {options}");
    let configurations = [
        ("`avdec_h263`, `compositor`, `avenc_h263`", stock),
        ("`mcucompositor`", describe_mixer("")),
        (
            "With `speed-preset=fast`",
            describe_mixer("encoder=\"x263enc speed-preset=fast\""),
        ),
    ];
    let seconds = measure_min_seconds(&configurations, |(_, description)| {
        let start = Instant::now();
        run_to_eos(&common::launch(&format!("{description} ! fakesink")));
        start.elapsed()
    });
    println!(
        "\n| {PARTICIPANT_COUNT} parties | Frames a second | Against stock | kbit/s |\n|---|---|---|---|"
    );
    for ((name, description), elapsed) in configurations.iter().zip(seconds) {
        let rate = measure_bitrate(description) / 1000;
        println!(
            "| {name} | {:.0} | {:.2}× | {rate} |",
            FRAME_COUNT as f64 / elapsed,
            seconds[0] / elapsed
        );
    }

    // Both decoders output the same pictures within rounding, but only `x263dec` attaches motion vectors.
    let [reuse_seconds, search_seconds] = measure_min_seconds(
        &["x263dec ! faceroi !", "avdec_h263 ! faceroi !"],
        |decoder| {
            let mix = describe_mixer_inputs(&participants, PARTICIPANT_COUNT, decoder);
            measure_element_time(&format!(
                "{mix} mcumosaic name=mix ! x263enc name=timed threads=1 bitrate={MIX_BITRATE} ! fakesink"
            ))
        },
    );
    println!(
        "\nEncoding takes {:.2} ms a frame with the parties' vectors and {:.2} without: {:.0}% less.",
        1e3 * reuse_seconds / FRAME_COUNT as f64,
        1e3 * search_seconds / FRAME_COUNT as f64,
        100.0 * (1.0 - reuse_seconds / search_seconds)
    );
    faces::report_speed(clips);
}
