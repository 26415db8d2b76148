//! Fuzz harnesses for the protocol and the trace parser, shared with the property tests. Each function
//! has the name of its fuzz target.

mod feedback;
pub mod input;
mod session;

pub use feedback::feedback;
pub use session::{paths, payload, session, tunnel};

use std::time::Duration;

use crate::channel::trace;

/// # Panics
///
/// If an accepted trace has no capacity at all, or its cumulative capacity decreases.
pub fn trace(bytes: &[u8]) {
    if let Ok(trace) = trace::parse(bytes) {
        assert!(trace.capacity.completion_time(1).is_some());
        let times = [0, 1, 1000, 86_400_000].map(Duration::from_millis);
        assert!(
            times
                .map(|time| trace.capacity.work_until(time))
                .is_sorted()
        );
    }
}
