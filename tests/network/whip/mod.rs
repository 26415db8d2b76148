//! `whiplinksink` against mock servers, OpenSSL and MediaMTX.

mod media;
mod signalling;

use std::process::Command;

use gst::prelude::*;
use ratelab::testing::common;

const LIVE_AUDIO: &str = "audiotestsrc is-live=true ! opusenc ! rtpopuspay";
const CHILD_VARIABLE: &str = "WHIP_TEST_CHILD";

fn format_pipeline(properties: &str) -> String {
    format!("{LIVE_AUDIO} ! whiplinksink name=out {properties}")
}

fn run_to_end(description: &str) -> (common::PlaybackOutcome, gst::Structure) {
    let pipeline = common::launch(description);
    let outcome = common::play(&pipeline);
    let stats = pipeline.by_name("out").unwrap().property("stats");
    pipeline.set_state(gst::State::Null).unwrap();
    (outcome, stats)
}

#[track_caller]
fn assert_error_contains(description: &str, expected: &str) {
    let error = run_to_end(description).0.error.unwrap();
    assert!(error.contains(expected), "{error}");
}

fn is_child_process() -> bool {
    std::env::var_os(CHILD_VARIABLE).is_some()
}

/// Runs the current test again through `launcher`, which sets its environment or its namespaces.
fn rerun_in_child(launcher: &mut Command) {
    common::init();
    let output = launcher
        .arg(std::env::current_exe().unwrap())
        .args([std::thread::current().name().unwrap(), "--exact"])
        .env(CHILD_VARIABLE, "1")
        .output()
        .unwrap();
    let log = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && log.contains("1 passed"), "{log}");
}
