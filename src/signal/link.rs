//! The link query and link events, through which a link reports its state to the upstream encoder.
//!
//! A link counts incoming packets by [`frame_time`] in [`IngressCounters`]. In [`handle_query`] it
//! calls [`query_link`] for the next link, and merges both reports with
//! [`LinkReport::merge_serial`]. It also pushes the events from [`make_link_event`] upstream.

use std::time::Duration;

use gst::prelude::*;

use ratecontrol_core::buffer_model::{
    IngressCounters, LinkEvent, LinkId, LinkReport, ReceiverState, Traffic,
};
use ratecontrol_core::units::{BitRate, Bits};

const QUERY: &str = "RateControlLink";
const OCCUPANCY: &str = "RateControlOccupancy";
const DATA_RATE: &str = "RateControlDataRate";

pub(super) const RUNNING_TIME: &str = "running-time";
const BITRATE: &str = "bitrate";
const BITS: &str = "bits";
const CLIENT_PAD: &str = "asker";
const CODED_BITS: &str = "coded-bits";
const ANSWERED: &str = "answered";
const LINK: &str = "link";
const REPORT_TIME: &str = "holds-at";
const FIRST_FRAME: &str = "first-frame";
const LAST_FRAME: &str = "last-frame";
const LAST_ARRIVAL: &str = "last-arrival";
const TOTAL: [&str; 2] = ["total-bits", "total-packets"];
const COMPLETED: [&str; 2] = ["settled-bits", "settled-packets"];
const LARGEST_PACKET: &str = "largest-packet-bits";
const HAS_RECEIVER: &str = "has-receiver";
const STALLED: &str = "stalled";
const RECEIVER_REQUESTS_KEY_FRAMES: &str = "receiver-asks";

/// Queries the links downstream of `srcpad` for their state at frame `time`. A link that runs on a
/// clock blocks the caller until shortly before `time`.
pub(crate) fn query_link(srcpad: &gst::Pad, time: Duration) -> Option<LinkReport> {
    let reports = query_all_links(srcpad, time, Bits::ZERO).into_iter();
    reports
        .map(|(_, report)| report)
        .reduce(LinkReport::merge_parallel)
}

/// Like [`query_link`], but returns one report per link. `coded_bits` is the encoder's cumulative
/// output.
///
/// A `tee` forwards a query only until one branch answers, so the query is repeated, excluding the
/// links that have answered, until none remains. Only the links with the highest [`ReceiverState`]
/// are returned.
pub(crate) fn query_all_links(
    srcpad: &gst::Pad,
    time: Duration,
    coded_bits: Bits,
) -> Vec<(LinkId, LinkReport)> {
    let mut answers: Vec<(LinkId, LinkReport)> = Vec::new();
    let mut states = Vec::new();
    while answers.last().is_none_or(|(id, _)| id.is_some()) {
        let query_fields = gst::Structure::builder(QUERY)
            .field(RUNNING_TIME, clock_time(time))
            .field(CLIENT_PAD, srcpad)
            .field(CODED_BITS, coded_bits.0)
            .field(
                ANSWERED,
                gst::Array::new(answers.iter().filter_map(|(id, _)| *id)),
            );
        let mut query = gst::query::Custom::new(query_fields.build());
        let answer = (srcpad
            .peer_query(&mut query)
            .then(|| query.structure())
            .flatten())
        .and_then(|fields| {
            Some((
                read_integer_field(fields, LINK),
                read_report(fields)?,
                fields,
            ))
        });
        let Some((id, report, fields)) =
            answer.filter(|(id, ..)| answers.iter().all(|(other, _)| other != id))
        else {
            break;
        };
        answers.push((id, report));
        states.push(match (fields.get(HAS_RECEIVER), fields.get(STALLED)) {
            (Ok(false), _) => ReceiverState::Absent,
            (_, Ok(true)) => ReceiverState::Stalled,
            _ => ReceiverState::Responsive,
        });
    }
    let max_state = states.iter().max();
    (answers.into_iter().zip(&states))
        .filter_map(|(answer, state)| (Some(state) == max_state).then_some(answer))
        .collect()
}

/// Adds `state` to an answered link query.
pub(crate) fn set_receiver_state(query: &mut gst::QueryRef, state: ReceiverState) {
    let fields = query.structure_mut();
    fields.set(HAS_RECEIVER, state != ReceiverState::Absent);
    fields.set(STALLED, state == ReceiverState::Stalled);
}

fn read_report(fields: &gst::StructureRef) -> Option<LinkReport> {
    let traffic = |[bits, packets]: [&str; 2]| Traffic {
        bits: Bits(read_integer_field(fields, bits).unwrap_or(0)),
        packets: read_integer_field(fields, packets).unwrap_or(0),
    };
    Some(LinkReport {
        at: read_time_field(fields, REPORT_TIME)?,
        rate: read_integer_field(fields, BITRATE).map(BitRate),
        backlog: Bits(read_integer_field(fields, BITS)?),
        counters: IngressCounters {
            first_frame: read_time_field(fields, FIRST_FRAME),
            last_frame: read_time_field(fields, LAST_FRAME),
            last_arrival: read_time_field(fields, LAST_ARRIVAL),
            total: traffic(TOTAL),
            completed: traffic(COMPLETED),
            largest_packet: Bits(read_integer_field(fields, LARGEST_PACKET).unwrap_or(0)),
        },
        receiver_requests_key_frames: fields.get(RECEIVER_REQUESTS_KEY_FRAMES).unwrap_or(false),
    })
}

/// If `query` is a link query, answers it for the link behind `sinkpad` with the result of `report`
/// for the queried running time. Returns whether it was answered, or `None` for other queries.
pub fn handle_query(
    query: &mut gst::QueryRef,
    sinkpad: &gst::Pad,
    report: impl FnOnce(Duration, &gst::QueryRef) -> Option<LinkReport>,
) -> Option<bool> {
    let fields = query.structure().filter(|fields| fields.has_name(QUERY))?;
    let (time, id) = (
        read_time_field(fields, RUNNING_TIME)?,
        sinkpad.as_ptr().addr() as u64,
    );
    let has_answered = (fields.get::<gst::ArrayRef>(ANSWERED))
        .is_ok_and(|ids| ids.iter().any(|other| other.get() == Ok(id)));
    let report = (!has_answered).then(|| report(time, query)).flatten();
    Some(
        report
            .map(|report| write_report(query, id, &report))
            .is_some(),
    )
}

/// Returns the pad that sent the link query, if present, and its cumulative coded bits.
pub(crate) fn read_client(query: &gst::QueryRef) -> Option<(gst::Pad, Bits)> {
    let fields = query.structure()?;
    Some((
        fields.get(CLIENT_PAD).ok()?,
        Bits(read_integer_field(fields, CODED_BITS).unwrap_or(0)),
    ))
}

fn write_report(query: &mut gst::QueryRef, id: u64, report: &LinkReport) {
    let (fields, counters) = (query.structure_mut(), &report.counters);
    fields.set(LINK, id);
    fields.set(REPORT_TIME, clock_time(report.at));
    fields.set_if_some(BITRATE, report.rate.map(rate_value));
    fields.set(BITS, report.backlog.0);
    fields.set_if_some(FIRST_FRAME, counters.first_frame.map(clock_time));
    fields.set_if_some(LAST_FRAME, counters.last_frame.map(clock_time));
    fields.set_if_some(LAST_ARRIVAL, counters.last_arrival.map(clock_time));
    for ([bits, packets], traffic) in [(TOTAL, counters.total), (COMPLETED, counters.completed)] {
        fields.set(bits, traffic.bits.0);
        fields.set(packets, traffic.packets);
    }
    fields.set(LARGEST_PACKET, counters.largest_packet.0);
    fields.set(
        RECEIVER_REQUESTS_KEY_FRAMES,
        report.receiver_requests_key_frames,
    );
}

pub(crate) fn make_link_event(link_event: LinkEvent) -> gst::Event {
    let (fields, at) = match link_event {
        LinkEvent::Occupancy { at, backlog } => (
            gst::Structure::builder(OCCUPANCY).field(BITS, backlog.0),
            at,
        ),
        LinkEvent::DataRate { at, rate } => (
            gst::Structure::builder(DATA_RATE).field(BITRATE, rate_value(rate)),
            at,
        ),
    };
    gst::event::CustomUpstream::new(fields.field(RUNNING_TIME, clock_time(at)).build())
}

/// A malformed occupancy or data-rate event.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error(
    "A {event} event is ignored, since its field `{field}` is missing, negative or not an integer. \
     Fix the element or application that sends it."
)]
pub(crate) struct MalformedLinkEvent {
    event: &'static str,
    field: &'static str,
}

/// Returns `None` if `event` is not an occupancy or data-rate event.
pub(crate) fn parse_link_event(
    event: &gst::EventRef,
) -> Option<Result<LinkEvent, MalformedLinkEvent>> {
    let gst::EventView::CustomUpstream(event) = event.view() else {
        return None;
    };
    let fields = event.structure()?;
    let read = |event, field| {
        let malformed = |field| MalformedLinkEvent { event, field };
        let at = read_time_field(fields, RUNNING_TIME).ok_or(malformed(RUNNING_TIME))?;
        Ok((
            at,
            read_integer_field(fields, field).ok_or(malformed(field))?,
        ))
    };
    match fields.name().as_str() {
        OCCUPANCY => Some(
            read(OCCUPANCY, BITS).map(|(at, bits)| LinkEvent::Occupancy {
                at,
                backlog: Bits(bits),
            }),
        ),
        DATA_RATE => Some(
            read(DATA_RATE, BITRATE).map(|(at, rate)| LinkEvent::DataRate {
                at,
                rate: BitRate(rate),
            }),
        ),
        _ => None,
    }
}

/// Returns the running time of the PTS of `buffer`, which identifies its frame.
pub(crate) fn frame_time(segment: &gst::Segment, buffer: &gst::BufferRef) -> Option<Duration> {
    running_time(segment, buffer.pts()?)
}

/// Returns the running time at which `buffer` is due at a link. `ratepacer` writes each packet's
/// departure time to its DTS, so a downstream link sees the pacing in virtual time.
pub(crate) fn due_time(segment: &gst::Segment, buffer: &gst::BufferRef) -> Option<Duration> {
    running_time(segment, buffer.dts_or_pts()?)
}

/// Returns zero for a `timestamp` before the segment, and `None` if the segment is not in time
/// format.
pub(crate) fn running_time(segment: &gst::Segment, timestamp: gst::ClockTime) -> Option<Duration> {
    let time = segment
        .downcast_ref::<gst::ClockTime>()?
        .to_running_time_full(timestamp)?;
    Some(time.positive().map_or(Duration::ZERO, Duration::from))
}

/// Returns the timestamp for running time `time`, clamped to `segment`, because sinks drop buffers
/// outside the segment.
pub(crate) fn timestamp_at(segment: &gst::Segment, time: Duration) -> Option<gst::ClockTime> {
    let segment = segment.downcast_ref::<gst::ClockTime>()?;
    let timestamp = segment.position_from_running_time_full(clock_time(time))?;
    let first = segment.start()?;
    let last = segment.stop().map_or(gst::ClockTime::MAX, |stop| {
        stop.saturating_sub(gst::ClockTime::NSECOND)
    });
    Some(timestamp.positive().unwrap_or(first).min(last).max(first))
}

/// If `event` is a gap that starts after `timestamp`, moves its start to `timestamp`. A sink
/// synchronises on a gap as on a buffer, which would delay the following packets.
pub(crate) fn clamp_gap_start(event: &mut gst::Event, timestamp: Option<gst::ClockTime>) {
    if let (gst::EventView::Gap(gap), Some(timestamp)) = (event.view(), timestamp)
        && timestamp < gap.get().0
    {
        *event = gst::event::Gap::new(timestamp, None);
    }
}

pub(crate) fn clock_time(time: Duration) -> gst::ClockTime {
    time.try_into().unwrap_or(gst::ClockTime::MAX)
}

pub(crate) fn rate_value(rate: BitRate) -> u32 {
    rate.0.try_into().unwrap_or(u32::MAX)
}

pub(super) fn read_time_field(fields: &gst::StructureRef, name: &str) -> Option<Duration> {
    let nanoseconds = read_integer_field(fields, name).filter(|&time| time != u64::MAX)?;
    Some(Duration::from_nanos(nanoseconds))
}

/// Accepts any integer type, because language bindings choose the type by value.
pub(crate) fn read_integer_field(fields: &gst::StructureRef, name: &str) -> Option<u64> {
    let value = fields.value(name).ok()?;
    (value.get::<u64>().ok())
        .or_else(|| value.get::<u32>().ok().map(u64::from))
        .or_else(|| value.get::<i64>().ok()?.try_into().ok())
        .or_else(|| value.get::<i32>().ok()?.try_into().ok())
}
