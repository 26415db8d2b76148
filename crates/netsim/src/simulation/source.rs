//! A simulated camera or microphone, and the record of its frames.

use std::ops::Range;
use std::time::Duration;

use ratecontrol_core::units::Bits;

use super::Source;
use super::encoder::{EncoderModel, FRAME_INTERVAL};
use super::transport::rtp::{count_packets, parse_frame_index};
use super::transport::{EncodedFrame, FrameTransport, MediaKind, StreamInfo, TransportEvent};
use crate::scoring::{Deadline, FrameRecord, Scorer};

/// The default `--max-delay` of `ratelab compare --call`.
const DEADLINE: Deadline = Deadline::exact(Duration::from_millis(250));
/// Opus at 64 kbit/s.
const AUDIO_FRAME_INTERVAL: Duration = Duration::from_millis(20);
const AUDIO_FRAME_BITS: Bits = Bits(1280);

pub struct MediaSource {
    /// `None` for audio, which has a constant frame size.
    pub encoder: Option<EncoderModel>,
    pub priority: u32,
    /// Added to the stream's SSRC.
    pub ssrc_offset: u32,
    /// Media time of frame 0.
    pub start_time: Duration,
    pub frames: Vec<FrameRecord>,
    /// Frames that were delivered incomplete, or without their reference frame.
    pub corrupt_frame_count: u64,
    pub key_frame_requested: bool,
    /// Set it to stop capturing.
    pub has_ended: bool,
    /// The frame index of `frames[0]`.
    first_index: usize,
    last_delivered_index: Option<usize>,
}

impl MediaSource {
    pub fn camera(seed: u64) -> Self {
        Self {
            encoder: Some(EncoderModel::new(seed)),
            ..Self::microphone()
        }
    }

    pub fn microphone() -> Self {
        Self {
            encoder: None,
            priority: 1,
            ssrc_offset: 0,
            start_time: Duration::ZERO,
            frames: Vec::new(),
            corrupt_frame_count: 0,
            key_frame_requested: true,
            has_ended: false,
            first_index: 0,
            last_delivered_index: None,
        }
    }

    /// Scores the frames captured within `seconds` of media time, against a deadline of 250 ms.
    pub fn score(&self, seconds: Range<f64>) -> Scorer<'_> {
        let frame_rate = self.frame_interval().as_secs_f64().recip();
        Scorer::new(&self.frames, frame_rate, DEADLINE).with_time_window(seconds)
    }

    /// Limits the coded frame size, to simulate static content. Has no effect on audio.
    pub fn set_max_frame_bits(&mut self, max_frame_bits: Bits) {
        if let Some(encoder) = &mut self.encoder {
            encoder.max_frame_bits = max_frame_bits;
        }
    }

    /// Switches to a new SSRC, starting with a key frame.
    pub fn change_ssrc(&mut self) {
        self.ssrc_offset += 1;
        self.key_frame_requested = true;
    }

    /// Discards all but the newest `count` records, to bound the memory of a long run.
    pub fn truncate_history(&mut self, count: usize) {
        let excess = self.frames.len().saturating_sub(count);
        self.frames.drain(..excess);
        self.first_index += excess;
    }

    /// Makes a new source start with the first frame that is due at or after `media_time`.
    pub(super) fn skip_to(&mut self, media_time: Duration) {
        self.first_index = media_time.div_duration_f64(self.frame_interval()).ceil() as usize;
    }

    fn kind(&self) -> MediaKind {
        match self.encoder {
            Some(_) => MediaKind::Video,
            None => MediaKind::Audio,
        }
    }

    fn frame_interval(&self) -> Duration {
        match self.kind() {
            MediaKind::Video => FRAME_INTERVAL,
            MediaKind::Audio => AUDIO_FRAME_INTERVAL,
        }
    }

    /// Returns the position of frame `index` in `frames`, if it is recorded there.
    fn find_record(&self, index: usize) -> Option<usize> {
        (index.checked_sub(self.first_index)).filter(|&position| position < self.frames.len())
    }

    /// Whether the frame at `position` in `frames` can be decoded after the last delivered frame.
    fn has_reference(&self, position: usize) -> bool {
        let reference = self.frames[..position]
            .iter()
            .rposition(FrameRecord::is_coded);
        self.kind() == MediaKind::Audio
            || self.frames[position].is_key
            || reference.map(|position| self.first_index + position) == self.last_delivered_index
    }
}

impl<T: FrameTransport> Source<T> for MediaSource {
    fn capture(&mut self, now: Duration, media_start: Duration, stream: usize, transport: &mut T) {
        let index = self.first_index + self.frames.len();
        let capture_time = self.start_time + index as u32 * self.frame_interval();
        if now < media_start + capture_time || self.has_ended {
            return;
        }
        let info = StreamInfo {
            kind: self.kind(),
            priority: self.priority,
            ssrc_offset: self.ssrc_offset,
        };
        transport.configure_stream(now, stream, info);
        let bits = match &mut self.encoder {
            Some(encoder) => {
                let report = transport.query_link(now, stream);
                encoder.encode_frame(now, &report, self.key_frame_requested)
            }
            None => Some(AUDIO_FRAME_BITS),
        };
        let is_key = bits.is_some() && std::mem::take(&mut self.key_frame_requested);
        self.frames.push(FrameRecord {
            capture_time,
            bits: bits.unwrap_or_default(),
            is_key,
            ..FrameRecord::default()
        });
        if let Some(bits) = bits {
            let frame = EncodedFrame {
                index,
                capture_time,
                bits,
                is_key,
            };
            transport.send_frame(now, stream, frame);
        }
    }

    fn handle_event(&mut self, media_time: Duration, event: TransportEvent) {
        match event {
            TransportEvent::KeyFrameRequested => self.key_frame_requested = true,
            TransportEvent::FrameArrived { index, time } => {
                if let Some(position) = self.find_record(index) {
                    self.frames[position].delivery_time = Some(time);
                }
            }
            TransportEvent::RtpDelivered {
                playout_time,
                packets,
            } => {
                let Some(index) = packets.first().and_then(|packet| parse_frame_index(packet))
                else {
                    return;
                };
                let Some(position) = self.find_record(index) else {
                    return;
                };
                let is_complete = packets.len() == count_packets(self.frames[position].bits);
                self.corrupt_frame_count +=
                    u64::from(!is_complete || !self.has_reference(position));
                self.last_delivered_index = Some(index);
                self.frames[position].delivery_time = Some(media_time);
                self.frames[position].playout_time = playout_time;
            }
        }
    }
}
