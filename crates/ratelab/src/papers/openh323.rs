//! The example in OpenH323's notes on bit rate and encode quality.

use anyhow::Result;

use super::ExperimentResults;
use crate::clip::{CIF, Clip, ClipFormat, FrameRate};
use crate::link::Link;
use crate::measure;
use crate::report::table::Table;
use crate::transmission::Transmission;

/// Large shapes with sharp edges, like the example's bouncing squares.
const PATTERN: &str = "videotestsrc pattern=ball background-color=0xff406080 ! video/x-raw,width=66,height=54,framerate=30/1 \
     ! videoscale method=nearest-neighbour ! video/x-raw,width=352,height=288";
/// In bit/s. OpenH323 defines a kilobit as 1024 bits.
const LOW_BITRATE: u32 = 32 * 1024;
const HIGH_BITRATE: u32 = 2048 * 1024;
const DURATION_SECONDS: f64 = 30.0;

/// Means over the second half of a run.
struct SteadyState {
    fps: f64,
    quantizer: f64,
    bitrate: f64,
}

fn measure_steady_state(clip: &Clip, properties: &str, bitrate: u32) -> Result<SteadyState> {
    let sender = format!("adaptiveq mode=openh323 encoder=h261enc {properties}");
    let transmission = Transmission::run(
        clip,
        &sender,
        &Link::constant(bitrate).create_element(0)?,
        drop,
    )?;
    let frames = transmission
        .frames
        .range(clip.frames.len() / 2..)
        .map(|(_, frame)| frame);
    let seconds = clip.seconds() / 2.0;
    Ok(SteadyState {
        fps: frames.clone().count() as f64 / seconds,
        quantizer: measure::mean(frames.clone().filter_map(|frame| frame.stat("quantizer"))),
        bitrate: frames.map(|frame| frame.bits as f64).sum::<f64>() / seconds,
    })
}

pub fn run_experiment() -> Result<ExperimentResults> {
    let load_pattern = |frame_rate| {
        Clip::from_launch_line(
            PATTERN,
            ClipFormat {
                size: Some(CIF),
                frame_rate,
                seconds: DURATION_SECONDS,
            },
        )
    };
    let clip = load_pattern(FrameRate::Native)?;
    let fixed = measure_steady_state(&clip, "target-frame-time=0", LOW_BITRATE)?;
    let adaptive = measure_steady_state(&clip, "", LOW_BITRATE)?;
    let slow_source = measure_steady_state(
        &load_pattern(FrameRate::Decimated(3))?,
        "target-frame-time=33",
        HIGH_BITRATE,
    )?;

    let mut results = ExperimentResults::new(
        "OpenH323: controlling video bit rate and encode quality",
        "A moving test pattern in CIF through H.261 for 30 s, of which the second half is measured.",
    );
    let mut table = Table::new(["", "Frames a second", "Quantiser", "bit/s"]);
    for (name, run) in [
        ("32 kbit/s, pacing alone", &fixed),
        ("32 kbit/s, aiming at 6 frames a second", &adaptive),
        (
            "2048 kbit/s, aiming at 30 from a source of 10",
            &slow_source,
        ),
    ] {
        table.add_row([
            name.into(),
            format!("{:.1}", run.fps),
            format!("{:.1}", run.quantizer),
            format!("{:.0}", run.bitrate),
        ]);
    }
    results.add_table("Where each run settles:", table);
    results.add_claim(
        "The frame rate settles within 10% of its target",
        "6 a second",
        &format!(
            "{:.1}, against {:.1} with pacing alone",
            adaptive.fps, fixed.fps
        ),
        (adaptive.fps / 6.0 - 1.0).abs() <= 0.1,
    );
    results.add_claim(
        "The quantiser rises to get there",
        "above 9",
        &format!("{:.1}", adaptive.quantizer),
        adaptive.quantizer > 9.0,
    );
    results.add_claim(
        "A slow source does not make the quantiser rise",
        "no spiral from 9",
        &format!("{:.1}", slow_source.quantizer),
        slow_source.quantizer <= 9.0,
    );
    Ok(results)
}
