//! The pacer's queue of buffers and events, in running time, paced at the estimated path rate.

use std::time::Duration;

use gst::prelude::*;

use super::audio_watchdog::AudioWatchdog;

use super::path::PathMonitor;
use super::session::PacerPosition;
use super::streams::StreamMap;
use crate::elements::base::clocked_pad::{self, Item, Schedule};

use crate::elements::base::running_time::RunningTime;

use crate::elements::network::log_bridge;
use crate::elements::network::pacing::{
    BufferTiming, Overflow, PacerSettings, PacerStats, StreamInput,
};
use crate::signal::feedback::PacketIds;
use crate::signal::link;
use ratecontrol_core::buffer_model::LinkReport;
use ratecontrol_core::units::Bits;
use ratecontrol_proto::pacer::{Pacer, Packet};

/// A longer pipeline latency most likely comes from another branch, and does not delay the first
/// frame. Empirical.
const MAX_STARTUP_DELAY: Duration = Duration::from_millis(250);

pub(super) type QueueGuard<'a> = clocked_pad::ScheduleGuard<'a, PacedQueue>;
pub(super) type RelockResult<'a> = clocked_pad::RelockResult<'a, PacedQueue>;

/// Progress of the first buffer since the start or the last flush.
#[derive(Clone, Copy, PartialEq, Eq)]
enum FirstBuffer {
    Pending,
    BeingPushed,
    Pushed,
}

pub(crate) struct PacedQueue {
    pub(super) settings: PacerSettings,
    /// Each buffer is stored with the running time of its PTS.
    pub pacer: Pacer<(Item, Option<Duration>)>,
    pub(super) streams: StreamMap,
    pub(super) path: PathMonitor,
    pub(super) input: StreamInput,
    pub(super) time: RunningTime,
    /// In virtual time, the arrival time of the latest buffer; otherwise `None`.
    pub virtual_now: Option<Duration>,

    first_buffer: FirstBuffer,
    /// Whether a buffer has arrived since the start or the last flush.
    pub has_started: bool,
    pub is_muxed: bool,
    /// Whether another link has answered the encoder's query too, as it does downstream of a `tee`.
    pub has_sibling_link: bool,
    /// Whether the pacer leaves the shared encoder to the sibling links, because its own receiver is
    /// absent. It then drops frames on overflow, since blocking would stall those links.
    is_detached: bool,

    pub(super) audio_watchdog: Option<AudioWatchdog>,
    pub input_segment: gst::Segment,
    output_segment: gst::Segment,
    /// The pipeline latency, which sinks add to a timestamp before they wait for it.
    latency: Duration,
}

impl PacedQueue {
    pub(super) fn new(settings: PacerSettings) -> Self {
        let mut queue = Self {
            settings,
            pacer: Pacer::default(),
            path: PathMonitor::default(),
            streams: StreamMap::default(),

            input: StreamInput::default(),
            time: RunningTime::default(),
            virtual_now: settings.virtual_time.then_some(Duration::ZERO),
            first_buffer: FirstBuffer::Pending,
            has_started: false,
            is_muxed: false,
            has_sibling_link: false,
            is_detached: false,

            audio_watchdog: None,
            input_segment: gst::Segment::new(),
            output_segment: gst::Segment::new(),
            latency: Duration::ZERO,
        };
        queue.apply_settings(Duration::ZERO);
        queue
    }

    /// Applies `settings` from `now` on.
    pub fn apply_settings(&mut self, now: Duration) {
        self.path.set_limits(self.settings.rate_limits());
        let mut config = self.settings.pacer_config();
        config.drops_on_overflow |= self.is_detached;
        let estimate = self.path.estimate(now);
        config.rate = estimate
            .map(|estimate| estimate.pacing_rate)
            .or(config.rate);
        self.pacer.configure(now, config);
    }

    pub fn is_detached(&self) -> bool {
        self.is_detached
    }

    /// Updates [`Self::is_detached`], and returns whether it has changed.
    pub fn update_detached(&mut self, now: Duration) -> bool {
        // A receiver over RTP or SRT recovers from missing data. A TCP byte stream may not.
        let may_drop = self.settings.overflow == Overflow::Drop || !self.path.is_tcp();
        let is_detached = self.has_sibling_link && may_drop && self.path.is_receiver_absent(now);
        let has_changed = std::mem::replace(&mut self.is_detached, is_detached) != is_detached;
        if has_changed {
            self.apply_settings(now);
        }
        has_changed
    }

    pub fn apply_estimate(&mut self) {
        let now = self.path.last_activity_time;
        if let Some(estimate) = self.path.estimate(now) {
            self.pacer.set_pacing_rate(now, estimate.pacing_rate);
        }
    }

    /// Records a packet that is sent to the receiver.
    pub fn on_packet_sent(
        &mut self,
        now: Duration,
        buffer: &gst::BufferRef,
        extension_id: Option<u8>,
    ) {
        if self.path.has_transport() {
            self.path.on_buffer_written(
                now,
                Bits::from_bytes(buffer.size()),
                self.wire_size(buffer),
            );
            return self.apply_estimate();
        }
        let packet_ids = (self.path.session_observer.as_ref())
            .and_then(|_| PacketIds::from_buffer(buffer, extension_id));
        let is_audio_with_video =
            packet_ids.is_some_and(|packet_ids| self.streams.is_audio_with_video(packet_ids.ssrc));
        self.path
            .on_packet_sent(now, self.wire_size(buffer), packet_ids, is_audio_with_video);
        self.apply_estimate();
    }

    /// Reports the pacer's queue, and the network path if there is an estimate of it.
    pub fn report(&self, now: Duration) -> LinkReport {
        // In virtual time, packets and feedback run ahead of the last arrival.
        let report_time = now
            .max(self.path.last_activity_time)
            .max(self.virtual_now.map_or(now, |_| self.input.last_query_time));
        match self.path.estimate(report_time) {
            Some(estimate) => self.pacer.report_with_path(report_time, estimate),
            None => self.pacer.report(now),
        }
    }

    pub fn now(&mut self, element: &impl IsA<gst::Element>) -> Duration {
        // Every call into the estimator is preceded by a clock reading.
        log_bridge::set_current_element(|| element.as_ref().name());
        if let Some(now) = self.virtual_now {
            return now;
        }
        let previous_time = self.time.last_reading();
        let now = self.time.read(element.as_ref());
        if now < previous_time {
            self.pacer.rewind(now);
            self.path.restart();
        }
        // A sink blocks on its first buffer until PLAYING, and that time must not count as lag.
        if self.first_buffer == FirstBuffer::BeingPushed {
            self.pacer.hold_until(now);
        }
        now
    }

    /// Call it in real time after downstream has accepted a popped item.
    pub fn on_item_pushed(&mut self, element: &impl IsA<gst::Element>) {
        if self.first_buffer == FirstBuffer::BeingPushed {
            self.now(element);
            self.first_buffer = FirstBuffer::Pushed;
        }
    }

    /// A synchronising sink sends nothing before the running time reaches `latency`. Packets released
    /// earlier would leave it in one burst, so they stay in the queue instead.
    pub fn set_latency(&mut self, now: Duration, latency: Duration) {
        self.latency = latency;
        if self.virtual_now.is_none() && now < latency && latency <= MAX_STARTUP_DELAY {
            self.pacer.hold_until(latency);
        }
    }

    /// Retimes `buffer`, which arrives at `now`, and returns its description for the pacer.
    pub(super) fn describe_packet(
        &mut self,
        now: Duration,
        buffer: &gst::BufferRef,
        ssrc: Option<u32>,
    ) -> (Packet, BufferTiming) {
        let stream = self.streams.find_stream(ssrc);
        let current_time = match self.virtual_now {
            Some(_) => self
                .has_started
                .then_some(now.max(self.input.last_query_time)),
            None => Some(now),
        };
        let segment = &self.input_segment;
        let timing = (self.input).retime_buffer(stream.index, current_time, segment, buffer);
        let packet = Packet {
            stream,
            wire_size: self.wire_size(buffer),
            frame_time: self.input.frame_time(stream.index, segment, buffer),
            due_time: timing.due_time,
            is_delta: buffer.flags().contains(gst::BufferFlags::DELTA_UNIT),
        };
        (packet, timing)
    }

    fn wire_size(&self, buffer: &gst::BufferRef) -> Bits {
        Bits::from_bytes(buffer.size() + self.settings.packet_overhead as usize)
    }

    /// Returns the DTS at which a sink with `sync=true` sends immediately, which preserves the
    /// spacing. Sinks synchronise on the DTS, while RTP timestamps and sender reports use the PTS.
    fn departure_timestamp(&self, now: Duration) -> Option<gst::ClockTime> {
        let time = match self.virtual_now {
            Some(_) => now,
            None => now.saturating_sub(self.latency),
        };
        link::timestamp_at(&self.output_segment, time)
    }

    pub fn has_frame_boundaries(&self) -> bool {
        !self.is_muxed && self.input_segment.format() == gst::Format::Time
    }

    pub fn stats(&self, now: Duration) -> PacerStats {
        let (counters, report) = (self.pacer.stats(), self.report(now));
        PacerStats {
            bitrate: report.rate.unwrap_or(self.pacer.pacing_rate()),
            transport: self.path.compute_stats(report.at, counters.sent),
            queue_time: self.pacer.queue_time(now),
            last_wait: counters.last_wait,
            max_wait: counters.max_wait,
            dropped_packets: counters.dropped_packets,
            dropped_frames: counters.dropped_frames,
            refresh_requests: counters.refresh_requests,
        }
    }
}

impl Schedule for PacedQueue {
    fn is_virtual(&self) -> bool {
        self.virtual_now.is_some()
    }

    fn next_due(&self) -> Option<Duration> {
        self.pacer.next_departure()
    }

    fn pop(&mut self, now: Duration) -> Option<Item> {
        let (mut item, time) = self.pacer.pop(now)?;
        match &mut item {
            Item::Buffer(buffer) => {
                if self.first_buffer == FirstBuffer::Pending {
                    self.first_buffer = FirstBuffer::BeingPushed;
                }
                // A funnel sends a segment at each stream switch, and this buffer may have overtaken one.
                if time != link::frame_time(&self.output_segment, buffer)
                    && let Some(pts) =
                        time.and_then(|time| link::timestamp_at(&self.output_segment, time))
                {
                    buffer.make_mut().set_pts(pts);
                }
                if let Some(departure) = self.departure_timestamp(now) {
                    buffer.make_mut().set_dts(departure);
                }
                if self.path.position != PacerPosition::BeforeSession {
                    self.on_packet_sent(now, buffer, self.path.extension_id);
                }
            }
            Item::Event(event) => match event.view() {
                gst::EventView::Segment(event) => self.output_segment = event.segment().clone(),
                _ if self.virtual_now.is_none() => {
                    link::clamp_gap_start(event, self.departure_timestamp(now))
                }
                _ => {}
            },
        }
        Some(item)
    }

    fn flush(&mut self) -> Vec<Item> {
        self.input.flush();
        self.time.flush();
        self.path.flush();

        self.virtual_now = self.virtual_now.and(Some(Duration::ZERO));
        (self.has_started, self.first_buffer) = (false, FirstBuffer::Pending);
        self.pacer.flush().map(|(item, _)| item).collect()
    }
}
