//! The buffers and events in transit on the link. The caller supplies the time.

use std::collections::VecDeque;
use std::sync::LazyLock;
use std::time::Duration;

use super::settings::{Model, Settings};
use crate::elements::base::clocked_pad::Item;
use crate::elements::base::retiming::Retiming;
use crate::elements::network::ratepacer::muxed::get_late_input_time;
use crate::signal::acknowledgements::ModemReport;
use crate::signal::{feedback, link};
use ratecontrol_core::buffer_model::{IngressCounters, LinkReport};
use ratecontrol_core::units::{BitRate, Bits};
use ratecontrol_netsim::channel::trace::Trace;
use ratecontrol_netsim::channel::{
    Acknowledgement, Bottleneck, Conditions, Delivery, DeliveryResult, FeedbackGenerator,
    Impairment, ImpairmentConfig, Radio,
};

static CAT: LazyLock<gst::DebugCategory> = LazyLock::new(|| {
    gst::DebugCategory::new(
        "linksim",
        gst::DebugColorFlags::empty(),
        Some("Link simulator"),
    )
});

enum Link {
    Rate(Box<Bottleneck>),
    Fading(Box<Radio>),
}

/// Memory bounds for a link that is configured with no queue limit.
const MAX_ITEMS: usize = 1 << 20;
const MAX_GIBIBYTES: u64 = 2;

/// Identifies the buffers of the first picture. They are exempt from expiry, because no later
/// picture decodes without it.
#[derive(Clone, Copy, PartialEq)]
enum FirstPicture {
    Pending,
    At(Duration),
    Past,
}

/// A buffer that has crossed the link, before impairments are applied.
#[derive(Clone)]
struct DeliveredBuffer {
    buffer: gst::Buffer,
    entry_time: Duration,
    acknowledgement: Option<Acknowledgement>,
}

#[derive(Clone, Copy, Default)]
struct DeliveryCounters {
    delivered: u64,
    delivered_bytes: u64,
    dropped: u64,
    lost: u64,
    last_delay: Duration,
    max_delay: Duration,
}

pub(super) struct SimulatedPath {
    link: Link,
    conditions: Conditions,
    /// Current simulation time.
    now: Duration,
    /// Items in transit, each with its entry time.
    items: VecDeque<(Duration, Item)>,
    impairment: Impairment<DeliveredBuffer>,
    impairment_config: ImpairmentConfig,
    held_bytes: u64,
    pub input_segment: gst::Segment,
    output_segment: gst::Segment,
    retiming: Retiming,
    /// `None` until upstream has been queried for the current caps.
    pub is_live_muxed: Option<bool>,
    feedback_generator: FeedbackGenerator,
    feedback_timing: Option<[Duration; 2]>,
    first_picture: FirstPicture,
    is_discont_pending: bool,
    packet_overhead: usize,
    ingress: IngressCounters,
    counters: DeliveryCounters,
}

impl SimulatedPath {
    pub fn new(settings: &Settings, trace: Option<Trace>) -> Self {
        let seed = settings.seed.into();
        let (capacity, conditions) = trace
            .map(|trace| (trace.capacity, trace.conditions))
            .unzip();
        let conditions = conditions.unwrap_or_default();
        Self {
            link: match settings.model {
                Model::Rate => {
                    let link = Bottleneck::new(settings.bottleneck_config(), capacity, seed);
                    Link::Rate(link.with_conditions(conditions.clone()).into())
                }
                Model::Fading => Link::Fading(Radio::new(settings.radio_config(), seed).into()),
            },
            conditions,
            now: Duration::ZERO,
            items: VecDeque::new(),
            impairment: Impairment::new(seed),
            impairment_config: settings.impairment_config(),
            held_bytes: 0,
            input_segment: gst::Segment::new(),
            output_segment: gst::Segment::new(),
            retiming: Retiming::default(),
            is_live_muxed: None,
            feedback_generator: FeedbackGenerator::default(),
            feedback_timing: None,
            first_picture: FirstPicture::Pending,
            is_discont_pending: false,
            packet_overhead: 0,
            ingress: IngressCounters::default(),
            counters: DeliveryCounters::default(),
        }
    }

    /// Replaces the path by `new_path`, keeping the counters, and returns the items that were in
    /// transit.
    pub fn flush(&mut self, new_path: Self) -> Vec<Item> {
        let old_path = std::mem::replace(self, new_path);
        self.counters = old_path.counters;
        old_path.items.into_iter().map(|(_, item)| item).collect()
    }

    pub fn max_trace_delay(&self) -> Duration {
        self.conditions.max_delay()
    }

    pub fn now(&self) -> Duration {
        self.now
    }

    /// Advances the link to `now`, and applies `settings` from that time on.
    pub fn advance(&mut self, now: Duration, settings: &Settings) {
        self.now = self.now.max(now);
        self.feedback_timing = settings.feedback_timing();
        self.impairment_config = settings.impairment_config();
        match &mut self.link {
            Link::Rate(link) => {
                link.configure(self.now, settings.bottleneck_config());
                self.packet_overhead = settings.packet_overhead as usize;
            }
            Link::Fading(link) => link.configure(self.now, settings.radio_config()),
        }
    }

    /// Returns the time at which `buffer` enters the link, and whether it was derived instead of
    /// read from the timestamp. `clock` is the running time, or `None` in virtual time.
    pub fn compute_entry_time(
        &mut self,
        clock: Option<Duration>,
        buffer: &gst::BufferRef,
    ) -> (Duration, bool) {
        self.retiming
            .set_current_time(clock.or(self.retiming.last_time().map(|_| self.now)));
        match (
            link::due_time(&self.input_segment, buffer),
            self.retiming.last_time(),
        ) {
            (Some(timestamp), _) => match get_late_input_time(&self.retiming, timestamp) {
                Some(time) if self.is_live_muxed == Some(true) => (time, false),
                _ => self.retiming.map_timestamp(timestamp, Duration::ZERO),
            },
            // Muxers timestamp only the first buffer of a frame.
            (None, Some(_)) => (self.now, false),
            // The header of a live muxer has no timestamp.
            (None, None) if self.is_live_muxed == Some(true) => (self.now, false),
            // A stream without timestamps, such as a file, is sent at the link rate.
            (None, None) => {
                let LinkReport { rate, backlog, .. } = self.report();
                let drain_time = rate.map(|rate| rate.max(BitRate(8000)).time_for(backlog));
                (self.now + drain_time.unwrap_or_default(), true)
            }
        }
    }

    pub fn send_buffer(&mut self, buffer: gst::Buffer) -> Result<(), gst::glib::BoolError> {
        if self.items.len() + self.impairment.packet_count() >= MAX_ITEMS
            || self.held_bytes >= MAX_GIBIBYTES << 30
        {
            return Err(gst::glib::bool_error!(
                "The link queue exceeds {MAX_ITEMS} buffers or {MAX_GIBIBYTES} GiB. Set max-queue-time, or lower the input rate."
            ));
        }
        let frame_time = link::frame_time(&self.input_segment, &buffer);
        let wire_bits = Bits::from_bytes(buffer.size() + self.packet_overhead);
        let is_exempt = match self.first_picture {
            FirstPicture::Pending => true,
            FirstPicture::At(first_time) => frame_time == Some(first_time),
            FirstPicture::Past => false,
        };
        self.first_picture = frame_time
            .filter(|_| is_exempt)
            .map_or(FirstPicture::Past, FirstPicture::At);
        match &mut self.link {
            Link::Rate(link) => link.send(self.now, wire_bits),
            Link::Fading(link) => link.send(self.now, &buffer.map_readable()?, is_exempt),
        }
        if frame_time > self.ingress.last_frame {
            self.ingress.last_arrival = Some(self.now);
        }
        self.ingress.count_packet(frame_time, wire_bits);
        self.held_bytes += buffer.size() as u64;
        self.items.push_back((self.now, Item::Buffer(buffer)));
        Ok(())
    }

    /// Enqueues a serialized event. It stays in order with the buffers and is never lost.
    pub fn send_event(&mut self, event: gst::Event) {
        match event.view() {
            gst::EventView::Segment(segment) => self.input_segment = segment.segment().clone(),
            gst::EventView::Caps(_) => self.first_picture = FirstPicture::Pending,
            _ => {}
        }
        self.items.push_back((self.now, Item::Event(event)));
    }

    /// Earliest time at which [`Self::receive_item`] can return an item; `None` while the link is
    /// empty.
    pub fn next_receive_time(&self) -> Option<Duration> {
        let link_time = match (self.items.front(), &self.link) {
            (None, _) => None,
            (Some((_, Item::Event(_))), _) => self.impairment.next_poll().or(Some(Duration::ZERO)),
            (_, Link::Rate(link)) => link.next_poll(),
            (_, Link::Fading(link)) => link.next_poll(),
        };
        link_time
            .into_iter()
            .chain(self.impairment.next_poll())
            .min()
    }

    /// Returns the next item that has arrived by `now`. A buffer's DTS is set to its arrival time
    /// minus `latency`, which a sink adds back before it synchronizes.
    pub fn receive_item(&mut self, now: Duration, latency: Duration) -> Option<Item> {
        self.now = self.now.max(now);
        while let Some((entry_time, buffer, result)) = self.poll_result() {
            self.apply_result(entry_time, buffer, result);
        }
        if let Some(delivery) = self.impairment.poll(self.now) {
            return Some(Item::Buffer(self.deliver_buffer(delivery, latency)));
        }
        // An event is delivered after all earlier buffers and before all later ones.
        let (Some((_, Item::Event(event))), 0) =
            (self.items.front(), self.impairment.packet_count())
        else {
            return None;
        };
        self.impairment.insert_barrier();
        if let gst::EventView::Segment(segment) = event.view() {
            self.output_segment = segment.segment().clone();
        }
        self.items.pop_front().map(|(_, item)| item)
    }

    /// Removes the oldest item if it is a buffer whose result is final.
    fn poll_result(&mut self) -> Option<(Duration, gst::Buffer, DeliveryResult)> {
        let result = match (&self.items.front()?.1, &mut self.link) {
            (Item::Event(_), _) => None,
            (_, Link::Rate(link)) => link.poll(self.now),
            (_, Link::Fading(link)) => link.poll(self.now),
        }?;
        match self.items.pop_front()? {
            (entry_time, Item::Buffer(buffer)) => Some((entry_time, buffer, result)),
            (_, Item::Event(_)) => None,
        }
    }

    fn apply_result(
        &mut self,
        entry_time: Duration,
        mut buffer: gst::Buffer,
        result: DeliveryResult,
    ) {
        gst::log!(CAT, "buffer that entered at {entry_time:?}: {result:?}");
        let acknowledgement = (self.feedback_timing).map(|_| {
            self.feedback_generator
                .on_packet_sent(entry_time, buffer.size())
        });
        let DeliveryResult::Arrived {
            time,
            corrupted_bytes,
        } = result
        else {
            self.counters.dropped += u64::from(result == DeliveryResult::Dropped);
            self.counters.lost += u64::from(result == DeliveryResult::Lost);
            self.held_bytes -= buffer.size() as u64;
            self.is_discont_pending = true;
            return;
        };
        if let Some(bytes) = corrupted_bytes {
            (buffer.make_mut()).replace_all_memory(gst::Memory::from_mut_slice(bytes));
        }
        if std::mem::take(&mut self.is_discont_pending) {
            buffer.make_mut().set_flags(gst::BufferFlags::DISCONT);
        }
        let delivered = DeliveredBuffer {
            buffer,
            entry_time,
            acknowledgement,
        };
        self.impairment
            .send(time, delivered, self.impairment_config);
    }

    fn deliver_buffer(
        &mut self,
        delivery: Delivery<DeliveredBuffer>,
        latency: Duration,
    ) -> gst::Buffer {
        let (time, delivered) = (delivery.time, delivery.packet);
        let mut buffer = delivered.buffer;
        if !delivery.is_duplicate {
            self.held_bytes -= buffer.size() as u64;
            (self.counters)
                .count_delivery(buffer.size(), time.saturating_sub(delivered.entry_time));
            if let Some((packet, [interval, delay])) =
                delivered.acknowledgement.zip(self.feedback_timing)
            {
                let return_delay = delay + self.conditions.at(time).delay;
                self.feedback_generator
                    .on_packet_arrived(packet, time, [interval, return_delay]);
            }
        }
        let timestamp = self.retiming.to_timestamp(time).saturating_sub(latency);
        if let Some(timestamp) = link::timestamp_at(&self.output_segment, timestamp) {
            buffer.make_mut().set_dts(timestamp);
        }
        buffer
    }

    /// Arrival time of the next feedback message at the sender.
    pub fn next_feedback_time(&self) -> Option<Duration> {
        self.feedback_generator.next_due()
    }

    pub fn take_feedback(&mut self) -> Option<gst::Event> {
        let (time, packets) = self.feedback_generator.take_due(self.now)?;
        Some(feedback::make_twcc_event(time, &packets))
    }

    /// The timestamp that a sink with `latency` renders immediately.
    pub fn current_timestamp(&self, latency: Duration) -> Option<gst::ClockTime> {
        link::timestamp_at(
            &self.output_segment,
            self.retiming.to_timestamp(self.now).saturating_sub(latency),
        )
    }

    pub fn report(&self) -> LinkReport {
        let (rate, backlog) = match &self.link {
            Link::Rate(link) => (link.effective_rate(), link.backlog()),
            Link::Fading(link) => (Some(link.effective_rate()), link.backlog()),
        };
        LinkReport {
            at: self.now,
            rate,
            backlog,
            counters: self.ingress,
            receiver_requests_key_frames: false,
        }
    }

    pub fn modem(&self) -> Option<ModemReport> {
        match &self.link {
            Link::Rate(_) => None,
            Link::Fading(link) => Some(ModemReport {
                modem: link.modem(),
                reported_rate: link.effective_rate(),
            }),
        }
    }

    pub fn stats(&self) -> gst::Structure {
        let (report, counters) = (self.report(), self.counters);
        let (transmissions, acknowledged) = self
            .modem()
            .map_or((0, 0), |report| report.modem.history.totals());
        gst::Structure::builder("application/x-linksim-stats")
            .field("bitrate", report.rate.map_or(0, link::rate_value))
            .field("queued-bits", report.backlog.0)
            .field("buffers-delivered", counters.delivered)
            .field("bytes-delivered", counters.delivered_bytes)
            .field("buffers-dropped", counters.dropped)
            .field("buffers-lost", counters.lost)
            .field("last-delay", counters.last_delay.as_secs_f64() * 1000.0)
            .field("longest-delay", counters.max_delay.as_secs_f64() * 1000.0)
            .field("transmissions", transmissions)
            .field("acknowledged", acknowledged)
            .build()
    }
}

impl DeliveryCounters {
    fn count_delivery(&mut self, bytes: usize, delay: Duration) {
        self.delivered += 1;
        self.delivered_bytes += bytes as u64;
        self.last_delay = delay;
        self.max_delay = self.max_delay.max(delay);
    }
}
