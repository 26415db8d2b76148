//! Runs a test in a child process, since the leak tracer and fatal criticals are process-wide.

use std::io::{Read, Seek};
use std::process::Command;
use std::time::{Duration, Instant};

use gst::glib;
use gst::prelude::*;

use ratelab::testing::common;

const CHILD_VARIABLE: &str = "LIFE_CYCLE_INSIDE";
const CHILD_TIMEOUT: Duration = Duration::from_secs(120);

pub fn run_isolated(test: &str, body: impl FnOnce()) {
    if let Some(Err(output)) = try_run_isolated(test, body) {
        panic!("{output}");
    }
}

/// Runs `test` in a child process. The child runs `body` and returns `None`; the parent returns the result.
pub fn try_run_isolated(test: &str, body: impl FnOnce()) -> Option<Result<(), String>> {
    if std::env::var_os(CHILD_VARIABLE).is_some() {
        common::init();
        body();
        assert_no_leaks();
        return None;
    }
    // Updates the registry in the parent, where warnings from other plugins are not fatal.
    common::init();
    let mut log = tempfile::tempfile().unwrap();
    let mut child = Command::new(std::env::current_exe().unwrap())
        .args([test, "--exact", "--nocapture"])
        .envs([
            (CHILD_VARIABLE, "1"),
            ("GST_TRACERS", "leaks"),
            ("G_DEBUG", "fatal-warnings"),
            ("GST_REGISTRY_UPDATE", "no"),
        ])
        .stdout(log.try_clone().unwrap())
        .stderr(log.try_clone().unwrap())
        .spawn()
        .unwrap();
    let start = Instant::now();
    while child.try_wait().unwrap().is_none() && start.elapsed() < CHILD_TIMEOUT {
        std::thread::sleep(Duration::from_millis(20));
    }
    child.kill().unwrap();
    let (status, mut output) = (child.wait().unwrap(), String::new());
    log.rewind().unwrap();
    log.read_to_string(&mut output).unwrap();
    let has_passed = status.success() && output.contains("1 passed");
    Some(if has_passed {
        Ok(())
    } else {
        Err(format!("{status} after {:?}\n{output}", start.elapsed()))
    })
}

/// The number of this process's threads that are not sleeping according to `/proc`, including the caller.
fn count_busy_threads() -> usize {
    let threads = std::fs::read_dir("/proc/self/task")
        .into_iter()
        .flatten()
        .flatten();
    let states =
        threads.filter_map(|thread| std::fs::read_to_string(thread.path().join("stat")).ok());
    states.filter(|state| !state.contains(") S ")).count()
}

fn list_live_objects() -> Vec<String> {
    // The tracer races with threads that are freeing an object, so wait until they sleep.
    for _ in 0..3 {
        std::thread::sleep(Duration::from_millis(10));
        while count_busy_threads() > 1 {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
    let tracers = gst::active_tracers();
    let tracer = tracers
        .iter()
        .find(|tracer| tracer.type_().name() == "GstLeaksTracer")
        .unwrap();
    let report: gst::Structure = tracer.emit_by_name("get-live-objects", &[]);
    let entries: gst::List = report.get("live-objects-list").unwrap();
    let describe = |entry: &glib::SendValue| {
        let object = entry
            .get::<&gst::StructureRef>()
            .unwrap()
            .value("object")
            .unwrap();
        let registry_types = [
            gst::Plugin::static_type(),
            gst::PluginFeature::static_type(),
        ];
        let is_registered = registry_types.iter().any(|&kind| object.type_().is_a(kind));
        // The DTLS plugin keeps one agent, with its certificate, for the whole process.
        let is_singleton = object.type_().name() == "GstDtlsAgent";
        (!is_registered && !is_singleton).then(|| format!("{object:?}"))
    };
    let descriptions = entries.iter().filter_map(describe).collect();
    // The tracer returns references that it does not own, so they must not be released.
    std::mem::forget(entries);
    descriptions
}

/// Polls, since a thread pool may release its last reference after the pipeline has stopped.
fn assert_no_leaks() {
    for _ in 0..100 {
        if list_live_objects().is_empty() {
            return;
        }
        std::thread::sleep(Duration::from_millis(30));
    }
    let leaked = list_live_objects();
    panic!(
        "{} leaked: {:#?}",
        leaked.len(),
        &leaked[..leaked.len().min(12)]
    );
}
