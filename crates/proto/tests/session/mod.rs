//! Complete calls in virtual time. With `--nocapture`, the tests print their measurements.

mod bonding;
mod delivery;
mod recovery;
mod security;
mod streams;

use ratecontrol_core::units::BitRate;
use ratecontrol_netsim::simulation::{Call, CallOptions, PathConfig};

use crate::ms;

/// A path of `rate` bit/s, with `modify` applied to the defaults.
fn path_with(rate: u64, modify: impl FnOnce(&mut PathConfig)) -> PathConfig {
    let mut config = PathConfig::with_rate(rate);
    modify(&mut config);
    config
}

fn build_lossy_path(rate: u64, loss: f64) -> PathConfig {
    path_with(rate, |path| path.link.loss = loss)
}

fn start_call(path: PathConfig) -> Call {
    Call::new([path], CallOptions::default())
}

fn options_with_seed(seed: u64) -> CallOptions {
    CallOptions {
        seed,
        ..CallOptions::default()
    }
}

/// Runs to the end of an outage of one path during `seconds`. If `is_buffering`, the path queues all
/// packets; otherwise it drops them.
fn run_outage(call: &mut Call, path: usize, seconds: std::ops::Range<f64>, is_buffering: bool) {
    call.run_until(seconds.start);
    let mut original_link = Default::default();
    call.modify_path(path, |path| {
        original_link = path.link;
        path.link.rate = Some(BitRate(1));
        match is_buffering {
            true => path.link.max_queue_time = None,
            false => (path.link.loss, path.link.rate) = (1.0, original_link.rate),
        }
    });
    call.run_until(seconds.end);
    call.modify_path(path, |path| path.link = original_link);
}
