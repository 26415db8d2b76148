//! Active speaker selection from audio levels.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// In dBFS. A participant below this level counts as silent. Empirical.
const SPEECH_THRESHOLD_DB: f64 = -45.0;
/// A participant becomes the speaker after exceeding the current one by this many dB for `SWITCH_DELAY`.
/// Both are empirical: a layout change briefly freezes the video, so short noises must not cause one.
const SWITCH_MARGIN_DB: f64 = 6.0;
const SWITCH_DELAY: Duration = Duration::from_millis(700);
/// A participant with no level update for this long counts as silent.
const LEVEL_TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct SpeakerSelector {
    /// Set by the `speaker` command. Overrides `detected`.
    pub pinned: Option<u32>,
    detected: Option<u32>,
    /// The loudest participant above the switch threshold, and the time at which it became so.
    candidate: Option<(u32, Instant)>,
    levels: BTreeMap<u32, (f64, Instant)>,
}

impl SpeakerSelector {
    pub fn speaker(&self) -> Option<u32> {
        self.pinned.or(self.detected)
    }

    pub fn update_level(&mut self, participant: u32, level: f64, now: Instant) {
        self.levels.insert(participant, (level, now));
        self.levels
            .retain(|_, (_, updated_at)| now - *updated_at < LEVEL_TIMEOUT);
        let speaker_level = self.detected.and_then(|speaker| self.levels.get(&speaker));
        let threshold = speaker_level.map_or(SPEECH_THRESHOLD_DB, |(level, _)| {
            SPEECH_THRESHOLD_DB.max(level + SWITCH_MARGIN_DB)
        });
        let above_threshold = self
            .levels
            .iter()
            .filter(|(_, (level, _))| *level > threshold);
        let loudest = above_threshold
            .max_by(|a, b| a.1.0.total_cmp(&b.1.0))
            .map(|(&participant, _)| participant);
        self.candidate = loudest.map(|participant| {
            self.candidate
                .filter(|previous| previous.0 == participant)
                .unwrap_or((participant, now))
        });
        if let Some((participant, _)) = self
            .candidate
            .take_if(|(_, since)| now - *since >= SWITCH_DELAY)
        {
            self.detected = Some(participant);
        }
    }

    pub fn remove_participant(&mut self, participant: u32) {
        self.pinned.take_if(|pinned| *pinned == participant);
        self.detected.take_if(|detected| *detected == participant);
        self.levels.remove(&participant);
    }
}
