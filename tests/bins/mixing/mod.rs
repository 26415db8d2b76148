//! Pipeline tests of `mcumosaic`, `mcucompositor` and `faceroi`.

mod cuts;
mod faces;
mod layout;
mod live;
mod participant_outputs;
mod policies;

use gst::prelude::*;

use ratelab::testing::video::PipelineRun;

/// The luma of black in limited range.
const BLACK: u8 = 16;

/// Links each participant to a sink pad of the element `mix`. `mixer_description` must start with
/// that element.
fn describe_mixer_pipeline(participants: &[impl AsRef<str>], mixer_description: &str) -> String {
    let describe_link = |(index, participant): (usize, &_)| {
        format!("{} ! mix.sink_{index} ", AsRef::<str>::as_ref(participant))
    };
    participants
        .iter()
        .enumerate()
        .map(describe_link)
        .collect::<String>()
        + mixer_description
}

/// Plays the pipeline. Also returns the element `mix`, whose `stats` remain readable after the run.
fn run_mixer(
    participants: &[impl AsRef<str>],
    mixer_description: &str,
) -> (PipelineRun, gst::Element) {
    let mut element = None;
    let run = PipelineRun::with_setup(
        &describe_mixer_pipeline(participants, mixer_description),
        |pipeline| element = pipeline.by_name("mix"),
    );
    (run, element.unwrap())
}

/// Calls `action` for each buffer on the source pad of the element `name`.
fn add_buffer_probe(
    pipeline: &gst::Pipeline,
    name: &str,
    action: impl Fn(&mut gst::Buffer) + Send + Sync + 'static,
) {
    let pad = pipeline.by_name(name).unwrap().static_pad("src").unwrap();
    pad.add_probe(gst::PadProbeType::BUFFER, move |_, info| {
        action(info.buffer_mut().unwrap());
        gst::PadProbeReturn::Ok
    });
}
