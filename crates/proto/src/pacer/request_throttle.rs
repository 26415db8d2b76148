//! Rate-limits a repeated request, such as the NACK for one packet.

use std::time::Duration;

/// Receivers repeat a NACK on a timer, so a repetition that arrives while the retransmission may
/// still be in flight is ignored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RequestThrottle {
    last_accept_time: Option<Duration>,
}

impl RequestThrottle {
    /// Accepts a request at `now`, and returns true, unless the last accepted one is less than
    /// `min_interval` old.
    pub fn try_accept(&mut self, now: Duration, min_interval: Duration) -> bool {
        let is_due = (self.last_accept_time).is_none_or(|last| now >= last + min_interval);
        if is_due {
            self.last_accept_time = Some(now);
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rejected_request_does_not_restart_interval() {
        let mut throttle = RequestThrottle::default();
        let results = [0, 99, 100, 150, 200].map(|time_ms| {
            throttle.try_accept(Duration::from_millis(time_ms), Duration::from_millis(100))
        });
        assert_eq!(results, [true, false, true, false, true]);
    }
}
