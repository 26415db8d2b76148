//! Runs the example programs, which `cargo test` builds beside the tests.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::resolve_project_path;

/// The directory that contains this test binary and the plugin.
fn find_build_directory() -> PathBuf {
    std::env::current_exe().unwrap().parent().unwrap().into()
}

fn capture_stdout(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| {
        panic!("{command:?}: {error}; a plain `cargo test` builds the examples")
    });
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

fn run_example(name: &str) -> String {
    capture_stdout(&mut Command::new(
        find_build_directory().join("../examples").join(name),
    ))
}

/// Parses the integer that follows each occurrence of `label` in `stdout`.
fn parse_numbers_after(stdout: &str, label: &str) -> Vec<u32> {
    let parse_number = |rest: &str| {
        rest.split(|c: char| !c.is_ascii_digit())
            .next()
            .unwrap()
            .parse()
            .unwrap()
    };
    stdout.split(label).skip(1).map(parse_number).collect()
}

fn assert_encoder_tracks_pacer(stdout: &str) {
    let [high, low] = parse_numbers_after(stdout, "plans for ")[..] else {
        panic!("{stdout}")
    };
    assert!(
        (200_000..=256_000).contains(&high) && (40_000..=64_000).contains(&low),
        "{stdout}"
    );
    assert!(
        parse_numbers_after(stdout, "sent ")
            .iter()
            .all(|&rate| rate > 0),
        "{stdout}"
    );
}

#[test]
fn rust_sender_tracks_pacer_bitrate() {
    assert_encoder_tracks_pacer(&run_example("sender"));
}

#[test]
fn python_sender_tracks_pacer_bitrate() {
    let plugin_directory = tempfile::tempdir().unwrap();
    let plugin = format!("libgstratecontrol{}", std::env::consts::DLL_SUFFIX);
    std::os::unix::fs::symlink(
        find_build_directory().join(&plugin),
        plugin_directory.path().join(plugin),
    )
    .unwrap();
    // The distribution's `gi` package is installed only for the distribution's Python.
    let python = Some("/usr/bin/python3").filter(|path| Path::new(path).exists());
    let mut command = Command::new(python.unwrap_or("python3"));
    command.arg(resolve_project_path("examples/sender.py"));
    command
        .env("GST_PLUGIN_PATH", plugin_directory.path())
        .env("GST_REGISTRY", plugin_directory.path().join("registry"));
    assert_encoder_tracks_pacer(&capture_stdout(&mut command));
}

#[test]
fn standalone_controller_meets_max_delay_at_each_bitrate() {
    let stdout = run_example("without_gstreamer");
    let (rates, sent) = (
        parse_numbers_after(&stdout, "link "),
        parse_numbers_after(&stdout, "sent "),
    );
    assert_eq!(rates.len(), 3, "{stdout}");
    assert!(
        rates
            .iter()
            .zip(sent)
            .all(|(rate, sent)| rate.abs_diff(sent) < rate / 8),
        "{stdout}"
    );
    assert!(
        parse_numbers_after(&stdout, "longest delay ")
            .iter()
            .all(|&delay| delay <= 150),
        "{stdout}"
    );
}

#[test]
fn demo_recovers_lost_packets() {
    let stdout = run_example("demo");
    let parse_first = |label| parse_numbers_after(&stdout, label)[0];
    assert!(
        parse_first("lost ") > 4 * parse_first("unrepaired "),
        "{stdout}"
    );
    assert!(
        10 * parse_first("decoded ") > 9 * parse_first("Pictures  coded "),
        "{stdout}"
    );
    assert!(parse_first("played ") > 400, "{stdout}");
}

#[test]
fn webrtc_example_raises_bitrate_from_twcc_feedback() {
    assert!(run_example("webrtc").starts_with("transport-wide feedback"));
}
