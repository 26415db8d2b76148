//! Tests an `adaptiveq` launch line on a link with a variable rate.

use std::fmt;

use anyhow::Result;
use gst::prelude::*;

use super::session::{CodedFrame, EncodeSession, LoopingClip};
use crate::harness;
use crate::report::table::replace_control_characters;

/// Link rate of each step over the full rate.
const RATE_RATIOS: [f64; 3] = [1.0, 0.25, 0.7];
const FRAMES_PER_STEP: usize = 90;
const TOTAL_FRAMES: usize = RATE_RATIOS.len() * FRAMES_PER_STEP;
/// The frame at which a key frame is requested, late in the last step, when the rate is steady.
const KEY_FRAME_REQUEST_INDEX: usize = TOTAL_FRAMES - 20;
/// A line is acceptable with at least this link utilization, and at most `MAX_MISSED_RATIO` of its
/// frames late or skipped. Both limits are empirical.
const MIN_UTILIZATION: f64 = 0.7;
const MAX_MISSED_RATIO: f64 = 0.15;

pub struct Trial {
    utilization: f64,
    late_count: usize,
    skipped_count: usize,
    has_requested_key_frame: bool,
    warnings: Vec<String>,
}

impl Trial {
    pub fn run(source: &LoopingClip, line: &str, full_rate: f64) -> Result<Self> {
        let bin = gst::parse::launch_full(line, None, gst::ParseFlags::FATAL_ERRORS)?;
        let rate_at = |frame: usize| full_rate * RATE_RATIOS[frame / FRAMES_PER_STEP];
        let read_skipped_count =
            || harness::read_stat(&bin.property::<gst::Structure>("stats"), "frames-skipped");
        bin.set_property("bitrate", rate_at(0) as u32);
        let mut session = EncodeSession::start(source, bin.clone())?;
        for frame in 0..TOTAL_FRAMES {
            bin.set_property("bitrate", rate_at(frame) as u32);
            if frame == KEY_FRAME_REQUEST_INDEX {
                session.request_key_frame();
            }
            let previous_skipped_count = read_skipped_count();
            session.push_frame(|| read_skipped_count() != previous_skipped_count)?;
        }
        let (coded_frames, warnings) = session.finish()?;
        let interval = 1.0 / source.clip.fps();
        let capacity: Vec<f64> = (0..TOTAL_FRAMES)
            .map(|frame| interval * rate_at(frame))
            .collect();
        let max_delay_frames = f64::from(bin.property::<u32>("max-delay")) / 1e3 / interval;
        let delays = compute_delays(&coded_frames, &capacity);
        Ok(Self {
            utilization: coded_frames.iter().map(|frame| frame.bits).sum::<f64>()
                / capacity.iter().sum::<f64>(),
            late_count: delays
                .skip(1)
                .filter(|&delay| delay > max_delay_frames)
                .count(),
            skipped_count: read_skipped_count().unwrap_or_default() as usize,
            has_requested_key_frame: (coded_frames.iter())
                .any(|frame| frame.is_key && frame.index >= KEY_FRAME_REQUEST_INDEX),
            warnings,
        })
    }

    pub fn is_acceptable(&self) -> bool {
        self.utilization >= MIN_UTILIZATION && self.missed_ratio() <= MAX_MISSED_RATIO
    }

    /// Ranks trials. Every acceptable trial scores higher than every unacceptable one.
    pub fn score(&self) -> f64 {
        f64::from(u8::from(self.is_acceptable()))
            + self.utilization.min(1.0) * (1.0 - self.missed_ratio())
    }

    fn missed_ratio(&self) -> f64 {
        (self.late_count + self.skipped_count) as f64 / TOTAL_FRAMES as f64
    }
}

/// Returns each frame's delay in frame intervals. `capacity` holds the link's bits per interval.
fn compute_delays(coded_frames: &[CodedFrame], capacity: &[f64]) -> impl Iterator<Item = f64> {
    coded_frames
        .iter()
        .scan(0.0, |link_idle_time: &mut f64, frame| {
            let mut time = link_idle_time.max((frame.index + frame.latency_frames) as f64);
            let mut bits = frame.bits;
            while bits > 0.0 {
                let rate = capacity[(time as usize).min(capacity.len() - 1)];
                let sent_bits = bits.min(rate * (time.floor() + 1.0 - time));
                time = if sent_bits < bits {
                    time.floor() + 1.0
                } else {
                    time + sent_bits / rate
                };
                bits -= sent_bits;
            }
            *link_idle_time = time;
            Some(time - frame.index as f64)
        })
}

impl fmt::Display for Trial {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "  Link use:             {:.2}", self.utilization)?;
        writeln!(
            f,
            "  Of {TOTAL_FRAMES} frames:        {} late, {} skipped",
            self.late_count, self.skipped_count
        )?;
        let answer = if self.has_requested_key_frame {
            "yes"
        } else {
            "no"
        };
        writeln!(f, "  Key frame on request: {answer}")?;
        (self.warnings.iter())
            .try_for_each(|text| writeln!(f, "  Warning: {}", replace_control_characters(text)))
    }
}
