//! Initialisation, pipeline and port helpers for all integration tests.

pub mod live;
pub mod mediamtx;
pub mod whip;

use std::net::UdpSocket;
use std::path::{Path, PathBuf};
use std::sync::Once;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use gst::glib;
use gst::prelude::*;

pub fn init() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        gst::init().unwrap();
        gstratecontrol::plugin_register_static().unwrap();
    });
}

pub fn launch(description: &str) -> gst::Pipeline {
    init();
    gst::parse::launch(description).unwrap().downcast().unwrap()
}

/// The error and the warnings that a pipeline posted before EOS.
#[derive(Debug, Default)]
pub struct PlaybackOutcome {
    pub error: Option<String>,
    pub warnings: Vec<String>,
}

/// Plays until the end of the stream or the first error, and leaves the pipeline playing.
pub fn play(pipeline: &gst::Pipeline) -> PlaybackOutcome {
    // A failed start also posts its error on the bus.
    let _ = pipeline.set_state(gst::State::Playing);
    let mut outcome = PlaybackOutcome::default();
    for message in pipeline
        .bus()
        .unwrap()
        .iter_timed(gst::ClockTime::from_seconds(120))
    {
        match message.view() {
            gst::MessageView::Eos(_) => return outcome,
            gst::MessageView::Warning(warning) => {
                outcome.warnings.push(warning.error().to_string())
            }
            gst::MessageView::Error(error) => {
                outcome.error = Some(error.error().to_string());
                return outcome;
            }
            _ => {}
        }
    }
    panic!("no bus message for 120 s while waiting for EOS");
}

/// Polls `condition`, and panics if it is still false after two minutes.
#[track_caller]
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(
            start.elapsed() < Duration::from_secs(120),
            "condition still false after 120 s"
        );
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// Returns the path of `name` in the optional directory of recorded clips, streams and traces next
/// to the checkout. Tests use these files only in addition to generated input.
pub fn find_shared_data(name: &str) -> Option<PathBuf> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../../../shared/data")
        .join(name);
    path.exists().then_some(path)
}

/// Returns the properties of `class`, excluding those inherited from GStreamer's base classes.
pub fn list_own_properties(class: glib::Type) -> Vec<glib::ParamSpec> {
    let Some(class) = glib::Class::<glib::Object>::from_type(class) else {
        return Vec::new();
    };
    let base_types = [
        gst::Bin::static_type(),
        gst::Pad::static_type(),
        gst_base::Aggregator::static_type(),
        gst_base::BaseTransform::static_type(),
        gst_rtp::RTPBaseDepayload::static_type(),
        gst_rtp::RTPBasePayload::static_type(),
        gst_video::VideoAggregator::static_type(),
        gst_video::VideoAggregatorConvertPad::static_type(),
        gst_video::VideoDecoder::static_type(),
        gst_video::VideoEncoder::static_type(),
    ];
    let is_own = |property: &&glib::ParamSpec| {
        !base_types
            .iter()
            .any(|base| base.is_a(property.owner_type()))
    };
    class
        .list_properties()
        .iter()
        .filter(is_own)
        .cloned()
        .collect()
}

/// Returns an even port such that it and `port + 1` are free on loopback. The range is below the
/// ephemeral ports and its start depends on the process ID, so that no other socket binds the pair
/// while a pipeline is stopped.
pub fn find_free_port_pair() -> u16 {
    static ATTEMPT_COUNT: AtomicU32 = AtomicU32::new(0);
    let next_candidate = || {
        20_000
            + 2 * ((std::process::id() % 100 * 60 + ATTEMPT_COUNT.fetch_add(1, Ordering::Relaxed))
                % 6000) as u16
    };
    let is_free = |port: &u16| {
        [*port, port + 1]
            .iter()
            .all(|&port| UdpSocket::bind(("127.0.0.1", port)).is_ok())
    };
    std::iter::repeat_with(next_candidate)
        .find(is_free)
        .unwrap()
}
