//! Decides which frames to drop after a stream has lost its reference frames.

use std::time::Duration;

/// Minimum time for which delta frames are dropped while a key frame is awaited. An encoder that
/// has produced none by then is assumed to ignore requests, and the stream resumes with artifacts
/// instead of stopping. Empirical.
pub const KEY_FRAME_TIMEOUT: Duration = Duration::from_secs(1);

/// The drop state of one stream. A dropped frame makes every later delta frame undecodable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DropState {
    /// No frame is dropped.
    #[default]
    Open,
    /// All frames are dropped: the link is still congested, so a key frame would overflow too.
    Blocked,
    /// Delta frames are dropped until a key frame arrives, or a frame starts at or after `deadline`.
    /// `None` starts [`KEY_FRAME_TIMEOUT`] at the next frame.
    AwaitingKeyFrame { deadline: Option<Duration> },
}

impl DropState {
    pub fn is_open(self) -> bool {
        self == Self::Open
    }

    /// Starts to drop delta frames. It has no effect if frames are being dropped already.
    pub fn await_key_frame(&mut self) {
        if self.is_open() {
            *self = Self::AwaitingKeyFrame { deadline: None };
        }
    }

    /// Updates the state with a packet that arrives at `now`. Afterwards [`Self::is_open`] returns
    /// whether to send that packet.
    pub fn on_packet(&mut self, now: Duration, starts_frame: bool, is_key_frame: bool) {
        let Self::AwaitingKeyFrame { deadline } = self else {
            return;
        };
        // A frame exactly `KEY_FRAME_TIMEOUT` after the first dropped one is still dropped.
        let default_deadline = now + KEY_FRAME_TIMEOUT + Duration::from_nanos(1);
        if is_key_frame || (starts_frame && now >= *deadline.get_or_insert(default_deadline)) {
            *self = Self::Open;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn admit_frame(state: &mut DropState, time_ms: u64, is_key_frame: bool) -> bool {
        state.on_packet(Duration::from_millis(time_ms), true, is_key_frame);
        state.is_open()
    }

    #[test]
    fn timeout_starts_at_first_dropped_frame() {
        let mut state = DropState::default();
        state.await_key_frame();
        assert!(!admit_frame(&mut state, 5000, false));
        state.await_key_frame();
        assert!(!admit_frame(&mut state, 6000, false));
        assert!(admit_frame(&mut state, 6001, false));
    }

    #[test]
    fn key_frame_opens_stream_unless_blocked() {
        assert!(!admit_frame(&mut DropState::Blocked, 0, true));
        let mut state = DropState::AwaitingKeyFrame { deadline: None };
        assert!(admit_frame(&mut state, 0, true));
    }
}
