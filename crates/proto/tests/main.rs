//! Closed-loop tests of the sans-I/O state machines over simulated paths, in virtual time.

mod congestion;
mod session;
mod transports;

use std::time::Duration;

const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}
