//! A long simulated call, for benchmarks of memory use.

use super::{Call, CallOptions, MediaSource, PathConfig};
use ratecontrol_core::units::BitRate;
use ratecontrol_proto::session::tunnel::Secret;

/// Runs video and audio at up to `rate` over `path_count` paths with 2% loss each. After each minute,
/// calls `report` with that minute's delivered video bitrate in bit/s and its on-time ratio.
pub fn run_soak_test(
    rate: BitRate,
    path_count: u64,
    passphrase: Option<&str>,
    minutes: u32,
    mut report: impl FnMut(f64, f64),
) {
    let secret = passphrase.and_then(Secret::new);
    let mut options = CallOptions {
        secrets: [secret.clone(), secret],
        ..CallOptions::default()
    };
    options.sender.limits.max_rate = Some(rate);
    let mut path = PathConfig::with_rate(rate.0 / path_count);
    path.link.loss = 0.02;
    let mut call = Call::new((0..path_count).map(|_| path.clone()), options);
    call.sources.push(MediaSource::microphone());
    for minute in 0..minutes {
        let seconds = f64::from(60 * minute)..f64::from(60 * minute + 59);
        call.run_until(seconds.end + 1.0);
        report(
            call.sources[0].score(seconds.clone()).delivered_bitrate(),
            call.sources[0].score(seconds).on_time_ratio(),
        );
        call.sources
            .iter_mut()
            .for_each(|source| source.truncate_history(100));
    }
}
