//! The streams of one sender: the selection of an SSRC for each, and their shared timeline.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use rtp_types::RtpPacket;

use super::jitter_buffer::{JitterBufferOutput, JitterBufferTimeouts};
use super::output::{DropCause, ReceiverOutput, ReceiverSettings};
use super::source::{InsertResult, ReceiveSource};
use crate::seconds::Seconds;
use crate::session::endpoint::{MAX_LATENESS, MAX_STREAMS};
use crate::session::wire::control::{self, QoeMetrics, SenderStatus, SourceDescription};
use crate::session::wire::format::StreamFormat;
use crate::session::wire::payload::{Codec, PayloadKind};
use crate::session::wire::rtp::ParityPacket;

/// Limit of the stored descriptions and SSRCs. Beyond it the oldest are removed.
const MAX_SOURCES: usize = 4 * MAX_STREAMS;
/// For a payload whose decoder conceals loss, the gap timeout as a ratio of `latency`. It is below
/// 1 so that the packets behind the gap are still on time.
const CONCEALABLE_GAP_TIMEOUT_RATIO: f64 = 0.85;
/// Streams idle for longer than this are excluded from the shared transit time.
const IDLE_TIMEOUT: Duration = Duration::from_secs(2);
/// Maximum delay that lip sync adds to one stream for the sake of another.
const MAX_SKEW: Seconds = Seconds(1.0);
/// A packet this many sequence numbers behind is not reordered: the numbers wrapped during an
/// outage.
const MAX_MISORDER: u64 = 1000;
/// A longer interval between two delivered video frames counts as a freeze.
const FREEZE_THRESHOLD: Seconds = Seconds::from_millis(200);
/// EWMA weight of each frame in the reported delay.
const DELAY_GAIN: f64 = 0.05;
/// Less than one tick of any RTP clock.
const TIME_EPSILON: Seconds = Seconds(2e-6);
/// Keeps output timestamps increasing while the transit time estimate falls.
const MIN_TIMESTAMP_STEP: Seconds = Seconds::from_millis(1);

#[derive(Debug)]
struct ReceiveStream {
    source: ReceiveSource,
    /// The capture time, the output timestamp and the delivery time of the last delivered frame.
    last_delivery: Option<(Seconds, Seconds, Seconds)>,
    announced_format: Option<StreamFormat>,
}

#[derive(Debug, Default)]
pub(super) struct ReceiveStreams {
    streams: BTreeMap<usize, ReceiveStream>,
    descriptions: VecDeque<SourceDescription>,
    source_clocks: Vec<control::SourceClock>,
    /// The SSRCs that currently feed no stream, with the time at which each was first seen.
    other_ssrcs: VecDeque<(u32, Duration)>,
    /// The receiver's clock minus a native sender's.
    pub clock_offset: Option<Seconds>,
    pub qoe: QoeMetrics,
    pub repaired_packets: u64,
    /// The frames that have been delivered or counted as dropped.
    pub frame_count: u64,
    /// The `FramesDropped` outputs of sources removed since the last `release_packets`.
    removed_source_drops: Vec<ReceiverOutput>,
    /// Bitmask of the streams that have ended. `pending_ends` has those whose `StreamEnded` is yet
    /// to be output.
    ended_streams: u16,
    pending_ends: u16,
    has_session_ended: bool,
    is_session_end_pending: bool,
}

impl ReceiveStreams {
    pub fn sources(&mut self) -> impl Iterator<Item = &mut ReceiveSource> {
        self.streams.values_mut().map(|stream| &mut stream.source)
    }

    pub fn source_of(&mut self, stream: usize) -> Option<&mut ReceiveSource> {
        Some(&mut self.streams.get_mut(&stream)?.source)
    }

    /// Returns the SSRCs whose key-frame request is due, among the streams in the bitmask
    /// `streams`.
    pub fn take_key_frame_requests(
        &mut self,
        now: Duration,
        streams: u16,
    ) -> impl Iterator<Item = u32> {
        let selected = self
            .streams
            .iter_mut()
            .filter(move |&(index, _)| streams >> index & 1 == 1);
        selected.filter_map(move |(_, ReceiveStream { source, .. })| {
            source.take_key_frame_request(now).then_some(source.ssrc)
        })
    }

    pub fn has_ssrc(&self, ssrc: u32) -> bool {
        self.find_description(ssrc).is_some()
            || self.source_clocks.iter().any(|source| source.ssrc == ssrc)
            || self
                .streams
                .values()
                .any(|stream| stream.source.ssrc == ssrc)
    }

    fn find_description(&self, ssrc: u32) -> Option<&SourceDescription> {
        self.descriptions
            .iter()
            .find(|description| description.ssrc == ssrc)
    }

    /// Whether both the format and the clock anchor of `ssrc` are known.
    pub fn is_described(&self, ssrc: u32) -> bool {
        let is_running = self
            .streams
            .values()
            .any(|stream| stream.source.ssrc == ssrc);
        self.find_description(ssrc).is_some()
            && (is_running || self.source_clocks.iter().any(|source| source.ssrc == ssrc))
    }

    pub fn known_descriptions(&self) -> Vec<(u32, u32)> {
        let listed = self
            .source_clocks
            .iter()
            .filter_map(|source| self.find_description(source.ssrc));
        listed
            .map(|description| (description.ssrc, description.revision))
            .collect()
    }

    pub fn is_waiting(&self) -> bool {
        self.streams
            .values()
            .any(|stream| stream.source.jitter_buffer.is_waiting())
    }

    pub fn apply_description(
        &mut self,
        mut description: SourceDescription,
        settings: &ReceiverSettings,
    ) {
        let (ssrc, index) = (description.ssrc, usize::from(description.stream));
        if index >= MAX_STREAMS
            || self
                .find_description(ssrc)
                .is_some_and(|known| known.revision >= description.revision)
        {
            return;
        }
        if index == 0 {
            // The sender's caps name no format, as behind `rtpfunnel`.
            if description.format.encoding_name().is_empty()
                && description.format.payload_type().is_none()
            {
                description.format = settings
                    .default_format
                    .clone()
                    .merged_with(&description.format);
            }
            description.format = description.format.merged_with(&settings.format_overrides);
        }
        if let Some(stream) = self
            .streams
            .get_mut(&index)
            .filter(|stream| stream.source.ssrc == ssrc)
        {
            let (old, new) = (&stream.source.format, &description.format);
            if old.encoding_name() == new.encoding_name()
                && new
                    .payload_type()
                    .is_none_or(|new| new == stream.source.payload_type)
            {
                // Descriptions are not ordered with the frames, so new parameter sets in one could
                // be applied to the wrong frames. The in-band parameter sets are used instead.
                if !Codec::from_format(old).is_some_and(Codec::has_parameter_sets) {
                    stream.source.set_format(new.clone());
                }
            } else {
                self.remove_stream(index);
            }
        }
        self.descriptions.retain(|other| other.ssrc != ssrc);
        self.descriptions.push_front(description);
        self.descriptions.truncate(MAX_SOURCES);
    }

    pub fn set_source_clocks(&mut self, mut anchors: Vec<control::SourceClock>) {
        anchors.truncate(MAX_SOURCES);
        for source in self.sources() {
            if let Some(listed) = anchors.iter().find(|listed| listed.ssrc == source.ssrc) {
                source.anchor = listed.anchor;
            }
        }
        self.source_clocks = anchors;
    }

    /// Removes the streams in the bitmask `closed`.
    pub fn close_streams(&mut self, closed: u16, out: &mut VecDeque<ReceiverOutput>) {
        for stream in (0..MAX_STREAMS).filter(|stream| closed >> stream & 1 == 1) {
            self.descriptions
                .retain(|description| usize::from(description.stream) != stream);
            out.extend(
                self.remove_stream(stream)
                    .map(|_| ReceiverOutput::Closed { stream }),
            );
        }
    }

    /// Counts the frames that the stream's source still holds as dropped.
    fn remove_stream(&mut self, index: usize) -> Option<ReceiveStream> {
        let mut stream = self.streams.remove(&index)?;
        stream.source.jitter_buffer.finish();
        if let Some(dropped) = stream.source.jitter_buffer.take_dropped_frames() {
            let output = record_drop(&mut self.frame_count, index, dropped);
            self.removed_source_drops.push(output);
        }
        Some(stream)
    }

    /// With `is_final`, the sender has stopped, and the checkpoints cover its last frames.
    pub fn apply_status(&mut self, status: &SenderStatus, is_final: bool) {
        for entry in (status.streams.iter()).filter(|entry| usize::from(entry.stream) < MAX_STREAMS)
        {
            let (index, bit) = (usize::from(entry.stream), 1 << entry.stream);
            if self.ended_streams & bit != 0 && entry.has_ended {
                continue;
            }
            self.ended_streams &= !bit;
            if entry.has_ended {
                log::info!(
                    "stream {index}: ended by the sender, at {:?}",
                    entry.checkpoint
                );
                self.ended_streams |= bit;
                self.pending_ends |= bit;
            }
            let Some(checkpoint) = entry.checkpoint else {
                continue;
            };
            let is_final = is_final || entry.has_ended;
            match self
                .source_of(index)
                .filter(|source| source.ssrc == checkpoint.ssrc)
            {
                Some(source) => (source.jitter_buffer).set_checkpoint(
                    checkpoint.sequence,
                    checkpoint.frame_count,
                    is_final,
                ),
                None if is_final => {
                    let dropped = (checkpoint.frame_count, DropCause::PacketLoss);
                    let output = record_drop(&mut self.frame_count, index, dropped);
                    self.removed_source_drops.push(output);
                }
                None => {}
            }
        }
        self.is_session_end_pending |= status.has_ended && !self.has_session_ended;
        self.has_session_ended = status.has_ended;
    }

    /// Inserts a media packet. For a plain sender, `is_first` is set if it is the first packet that
    /// was sent.
    pub fn insert_packet(
        &mut self,
        now: Duration,
        bytes: &[u8],
        is_first: bool,
        settings: &ReceiverSettings,
    ) -> Option<InsertResult> {
        let packet = RtpPacket::parse(bytes).ok()?;
        let description = self.find_description(packet.ssrc());
        let index = description.map_or(0, |description| description.stream.into());
        let source = self.streams.get(&index).map(|stream| &stream.source);
        if let Some(original) = source
            .filter(|source| source.ssrc != packet.ssrc())
            .and_then(|source| source.unwrap_rtx(&packet))
        {
            return self.insert_packet(now, &original, false, settings);
        }
        let is_same_source = source.is_some_and(|source| {
            source.ssrc == packet.ssrc()
                && !is_sequence_restart(source, now, &packet, description.is_some())
        });
        if !is_same_source {
            let format = description.map_or_else(
                || {
                    settings
                        .default_format
                        .clone()
                        .merged_with(&settings.format_overrides)
                },
                |description| description.format.clone(),
            );
            let start = description.map_or(
                is_first.then_some(packet.sequence_number()),
                |description| description.first_sequence,
            );
            let is_other_payload = description.is_some()
                && format
                    .payload_type()
                    .is_some_and(|described| described != packet.payload_type());
            if is_other_payload || !self.may_take_over(now, index, &packet, &format) {
                return Some(InsertResult::Discarded);
            }
            let anchor = self
                .source_clocks
                .iter()
                .find(|source| source.ssrc == packet.ssrc());
            let source = ReceiveSource::new(
                now,
                &packet,
                format,
                anchor.map(|source| source.anchor),
                start,
            );
            log::info!(
                "stream {index}: new source {:#x}, {} from packet {}",
                packet.ssrc(),
                source.format.encoding_name(),
                packet.sequence_number()
            );
            let old = self.remove_stream(index);
            self.other_ssrcs
                .extend(old.as_ref().map(|old| (old.source.ssrc, Duration::ZERO)));
            let (last, announced) = old.map_or((None, None), |old| {
                (old.last_delivery, old.announced_format)
            });
            self.streams.insert(
                index,
                ReceiveStream {
                    source,
                    last_delivery: last,
                    announced_format: announced,
                },
            );
        }
        let source = &mut self.streams.get_mut(&index)?.source;
        let result = source.insert_packet(now, &packet, bytes, settings.latency);
        self.repaired_packets += u64::from(result == InsertResult::Repair)
            + source.recover_packets(now, packet.sequence_number());
        Some(result)
    }

    /// Whether the SSRC of `packet` should replace the stream's source: it is the source's
    /// successor, and not a concurrent second source.
    fn may_take_over(
        &mut self,
        now: Duration,
        index: usize,
        packet: &RtpPacket,
        format: &StreamFormat,
    ) -> bool {
        let Some(ReceiveStream { source, .. }) = self.streams.get(&index) else {
            return true;
        };
        let first_seen = self
            .other_ssrcs
            .iter()
            .find(|(ssrc, _)| *ssrc == packet.ssrc())
            .map(|&(_, time)| time);
        if first_seen.is_none() {
            self.other_ssrcs.push_back((packet.ssrc(), now));
        }
        self.other_ssrcs
            .drain(..self.other_ssrcs.len().saturating_sub(MAX_SOURCES));
        let can_start = Codec::from_format(format).map(|codec| {
            matches!(
                codec.classify_payload(packet.payload()),
                PayloadKind::ParameterSets | PayloadKind::KeyFrameStart
            )
        });
        let is_successor = packet.payload_type() == source.payload_type
            && first_seen.is_none_or(|first_seen| source.last_new_media <= first_seen);
        source.is_idle(now)
            || (format.is_video() && !source.format.is_video())
            || (can_start == Some(true) && source.jitter_buffer.delivered_packets == 0)
            || (can_start != Some(false) && is_successor)
    }

    pub fn insert_parity(&mut self, now: Duration, parity: ParityPacket) -> Option<InsertResult> {
        let source = self
            .sources()
            .find(|source| source.ssrc == parity.block.0)?;
        let result = source.insert_parity(parity);
        self.repaired_packets += source.recover_packets(now, parity.block.1);
        Some(result)
    }

    /// Outputs all packets that are ready. If `is_rtx_enabled`, the sender retransmits without NACK
    /// and decides when to abandon a packet, so the gap timeout is longer. With `is_sender_gone`,
    /// no missing packet is awaited.
    pub fn release_packets(
        &mut self,
        now: Duration,
        latency: Duration,
        (is_rtx_enabled, is_sender_gone): (bool, bool),
        out: &mut VecDeque<ReceiverOutput>,
    ) {
        out.extend(self.removed_source_drops.drain(..));
        let pending_ends = std::mem::take(&mut self.pending_ends);
        // The highest transit time applies to all streams, which keeps lip sync. A stream over
        // `MAX_SKEW` behind uses its own.
        let active = self
            .streams
            .values()
            .filter(|stream| now < stream.source.last_new_media + IDLE_TIMEOUT);
        let transits = active.map(|stream| stream.source.transit.get());
        let max_transit = transits.clone().fold(Seconds::INFINITY, Seconds::min) + MAX_SKEW;
        let shared_transit = transits
            .filter(|&transit| transit <= max_transit)
            .fold(Seconds::NEG_INFINITY, Seconds::max);
        for (&index, stream) in &mut self.streams {
            let source = &mut stream.source;
            let (anchor, clock_rate, transit) = (
                source.anchor,
                source.format.clock_rate(),
                shared_transit.max(source.transit.get()),
            );
            // The first frames may have waited a round trip for their description, and all later
            // frames depend on them.
            let has_started = source.jitter_buffer.delivered_packets > 0;
            let timeouts = JitterBufferTimeouts {
                has_ended: is_sender_gone || pending_ends >> index & 1 == 1,
                gap_timeout: match Codec::from_format(&source.format) {
                    None => latency.mul_f64(CONCEALABLE_GAP_TIMEOUT_RATIO),
                    Some(_) if is_rtx_enabled => latency + MAX_LATENESS,
                    Some(_) => latency,
                },
                is_stale: &|timestamp| {
                    has_started
                        && Seconds::from(now)
                            > anchor.to_capture_time(timestamp, clock_rate)
                                + transit
                                + (latency + MAX_LATENESS).into()
                },
            };
            let previous_counts = (
                source.jitter_buffer.delivered_packets,
                source.jitter_buffer.unrepaired_packets,
            );
            while let Some(output) = stream.source.jitter_buffer.pop(now, timeouts) {
                if stream.announced_format.as_ref() != Some(&stream.source.format) {
                    let format = stream
                        .announced_format
                        .insert(stream.source.format.clone())
                        .clone();
                    out.push_back(ReceiverOutput::Format {
                        stream: index,
                        format,
                    });
                }
                out.push_back(match output {
                    JitterBufferOutput::Lost {
                        timestamp,
                        sequence,
                    } => {
                        let time =
                            (stream.source.to_capture_time(timestamp) + transit).to_duration();
                        ReceiverOutput::Lost {
                            stream: index,
                            time,
                            sequence,
                        }
                    }
                    JitterBufferOutput::Packets {
                        timestamp,
                        packets,
                        follows_gap,
                        starts_frame,
                        is_entry_point,
                    } => {
                        self.frame_count = self.frame_count.saturating_add(starts_frame.into());
                        let capture_time = stream.source.to_capture_time(timestamp);
                        let offset = self.clock_offset.unwrap_or(transit);
                        let time = stream.on_delivery(
                            now.into(),
                            capture_time,
                            transit,
                            offset,
                            &mut self.qoe,
                        );
                        ReceiverOutput::Packets {
                            stream: index,
                            time,
                            packets,
                            follows_gap,
                            starts_frame,
                            is_entry_point,
                        }
                    }
                });
            }
            let jitter_buffer = &mut stream.source.jitter_buffer;
            if timeouts.has_ended {
                jitter_buffer.finish();
            }
            self.qoe.delivered_packets += jitter_buffer.delivered_packets - previous_counts.0;
            self.qoe.unrepaired_packets += jitter_buffer.unrepaired_packets - previous_counts.1;
            let dropped = jitter_buffer.take_dropped_frames();
            out.extend(dropped.map(|dropped| record_drop(&mut self.frame_count, index, dropped)));
        }
        let ended = (0..MAX_STREAMS).filter(|stream| pending_ends >> stream & 1 == 1);
        out.extend(ended.map(|stream| ReceiverOutput::StreamEnded { stream }));
        if std::mem::take(&mut self.is_session_end_pending) {
            out.push_back(ReceiverOutput::SessionEnded);
        }
    }
}

fn record_drop(
    frame_count: &mut u64,
    stream: usize,
    (count, cause): (u64, DropCause),
) -> ReceiverOutput {
    log::debug!("stream {stream}: {count} frames dropped for {cause:?}");
    *frame_count = frame_count.saturating_add(count);
    ReceiverOutput::FramesDropped {
        stream,
        count,
        cause,
    }
}

impl ReceiveStream {
    /// Returns the output timestamp of media that is delivered at `now`, and updates `qoe`.
    fn on_delivery(
        &mut self,
        now: Seconds,
        capture_time: Seconds,
        transit: Seconds,
        clock_offset: Seconds,
        qoe: &mut QoeMetrics,
    ) -> Duration {
        let mut time = capture_time + transit;
        if let Some((last_capture_time, last_time, last_delivery_time)) = self.last_delivery {
            let step = capture_time - last_capture_time;
            if step.abs() < TIME_EPSILON {
                return last_time.to_duration();
            } else if step > Seconds::ZERO && last_time < time + MAX_SKEW {
                time = time.max(last_time + MIN_TIMESTAMP_STEP.min(step));
            }
            if self.source.format.is_video() && now - last_delivery_time > FREEZE_THRESHOLD {
                log::info!(
                    "SSRC {:#x}: freeze of {:.0} ms ended by a frame captured {:.0} ms after the last",
                    self.source.ssrc,
                    (now - last_delivery_time).0 * 1e3,
                    step.0 * 1e3
                );
                qoe.freeze_count += 1;
                qoe.freeze_time =
                    (Seconds::from(qoe.freeze_time) + now - last_delivery_time).into();
            }
        }
        let (delay, mean_delay) = (now - capture_time - clock_offset, Seconds::from(qoe.delay));
        let gain = if self.last_delivery.is_some() {
            DELAY_GAIN
        } else {
            1.0
        };
        qoe.delay = (mean_delay + gain * (delay - mean_delay)).into();
        self.last_delivery = Some((capture_time, time, now));
        time.to_duration()
    }
}

/// Whether `source` has restarted its sequence numbers: it is idle, and `packet` is behind them or
/// has another payload type. A native sender (`is_described`) never restarts them, but they may
/// wrap during an outage.
fn is_sequence_restart(
    source: &ReceiveSource,
    now: Duration,
    packet: &RtpPacket,
    is_described: bool,
) -> bool {
    let (jitter_buffer, extended_sequence) = (
        &source.jitter_buffer,
        source
            .jitter_buffer
            .extend_sequence(packet.sequence_number()),
    );
    let is_inconsistent = match is_described {
        true => extended_sequence + MAX_MISORDER < jitter_buffer.highest_sequence(),
        false => packet.payload_type() != source.payload_type,
    };
    source.is_idle(now)
        && (is_inconsistent || (!is_described && !jitter_buffer.is_missing(extended_sequence)))
}
