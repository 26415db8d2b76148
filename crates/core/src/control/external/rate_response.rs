//! Detects from unrequested key frames whether a bitrate change restarts the encoder.

use super::bitrate::RateResponse;
use super::in_flight::SubmittedFrame;

/// A key frame at most this many frames after a rate change is attributed to it. Empirical.
const MAX_EFFECT_DELAY_FRAMES: u32 = 8;
/// Consecutive key frames required once a change has caused none, since a single one may be a scene
/// cut or a periodic key frame.
const MIN_CONFIRMATIONS: u32 = 2;

#[derive(Debug, Default)]
pub struct RateResponseDetector {
    costs_key_frame: bool,
    has_changed_without_key_frame: bool,
    is_intra_only: bool,
    frames_since_change: u32,
    /// Frames since the earliest rate change that no key frame has followed.
    pending_change_age: Option<u32>,
    /// Key frames since the last rate change that caused none.
    key_frame_count: u32,
    was_key_frame: bool,
}

impl RateResponseDetector {
    pub fn without_profile() -> Self {
        Self::default()
    }

    /// Starts from a profile's `response`. Returns `None` for `Capped`, which needs no detection.
    pub fn from_profile(response: RateResponse) -> Option<Self> {
        (response != RateResponse::Capped).then(|| Self {
            costs_key_frame: response == RateResponse::WithKeyFrame,
            has_changed_without_key_frame: response == RateResponse::Gradual,
            ..Self::default()
        })
    }

    pub fn response(&self) -> RateResponse {
        match self.costs_key_frame {
            true => RateResponse::WithKeyFrame,
            false => RateResponse::Gradual,
        }
    }

    /// Whether the encoder outputs only key frames, regardless of rate changes.
    pub fn is_intra_only(&self) -> bool {
        self.is_intra_only
    }

    /// Returns whether [`Self::response`] has changed.
    pub fn on_coded_frame(&mut self, frame: &SubmittedFrame, is_key_frame: bool) -> bool {
        let previous = self.costs_key_frame;
        let follows_key_frame = std::mem::replace(&mut self.was_key_frame, is_key_frame);
        self.frames_since_change = match frame.has_new_rate {
            true => 0,
            false => self.frames_since_change.saturating_add(1),
        };
        match is_key_frame {
            true if frame.is_key_frame_requested => self.pending_change_age = None,
            true => self.on_key_frame(follows_key_frame),
            false => self.on_inter_frame(frame.has_new_rate),
        }
        self.costs_key_frame != previous
    }

    fn on_key_frame(&mut self, follows_key_frame: bool) {
        self.pending_change_age = None;
        if self.frames_since_change <= MAX_EFFECT_DELAY_FRAMES {
            self.key_frame_count = self.key_frame_count.saturating_add(1);
            self.costs_key_frame |= !self.is_intra_only
                && (!self.has_changed_without_key_frame
                    || self.key_frame_count >= MIN_CONFIRMATIONS);
        } else if follows_key_frame {
            (self.is_intra_only, self.costs_key_frame) = (true, false);
        }
    }

    fn on_inter_frame(&mut self, has_new_rate: bool) {
        self.is_intra_only = false;
        if has_new_rate {
            self.key_frame_count = 0;
        }
        self.pending_change_age =
            (self.pending_change_age.map(|age| age + 1)).or(has_new_rate.then_some(0));
        if self
            .pending_change_age
            .take_if(|age| *age >= MAX_EFFECT_DELAY_FRAMES)
            .is_some()
        {
            (self.costs_key_frame, self.has_changed_without_key_frame) = (false, true);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::external::{EncoderSetting, FramePlan};
    use crate::units::Bits;

    /// `frames` has one character per frame: `c` for a rate change, `k` for a key frame, `B` for
    /// both, `W` for both with the key frame requested, and `.` for neither.
    fn detect_restart(mut detector: RateResponseDetector, frames: &str) -> bool {
        for letter in frames.chars() {
            let frame = SubmittedFrame {
                time: Default::default(),
                plan: FramePlan {
                    setting: EncoderSetting::Level(0),
                    target_bits: Bits::ZERO,
                    expected_bits: Bits::ZERO,
                },
                has_new_rate: "cBW".contains(letter),
                is_key_frame_requested: letter == 'W',
            };
            detector.on_coded_frame(&frame, "kBW".contains(letter));
        }
        detector.costs_key_frame
    }

    #[test]
    fn key_frame_is_attributed_only_to_recent_rate_change() {
        for (frames, expected) in [
            ("WB", true),
            ("WcccBB", true),
            ("WBc...k..........", true),
            ("WBc........", false),
            ("WccccccccccBccccBccccWWcc", false),
            ("WccccccccccBB", true),
            ("WBBkkkkkkkkkBBBB", false),
        ] {
            let actual = detect_restart(RateResponseDetector::without_profile(), frames);
            assert_eq!(actual, expected, "{frames}");
        }
    }

    #[test]
    fn observation_overrides_profile() {
        let from_profile = |response| RateResponseDetector::from_profile(response).unwrap();
        assert!(!detect_restart(
            from_profile(RateResponse::Gradual),
            "WBccc"
        ));
        assert!(detect_restart(from_profile(RateResponse::Gradual), "WBB"));
        let restarting = || from_profile(RateResponse::WithKeyFrame);
        assert!(detect_restart(restarting(), "W..........B.........."));
        assert!(!detect_restart(restarting(), "W..........c.........."));
    }
}
