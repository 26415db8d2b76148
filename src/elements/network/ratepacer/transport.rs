//! Polls the connection state of a stock SRT, RTMP or TCP sink downstream of the pacer.

use std::time::Duration;

use gst::glib;
use gst::prelude::*;

use super::pad_walk::{has_factory_name, walk_pads};
use super::tcp_table;
use ratecontrol_core::units::Bits;
use ratecontrol_proto::congestion::SrtCounters;

/// SRT's ACK interval.
const SRT_POLL_INTERVAL: Duration = Duration::from_millis(10);
/// Longer than for SRT, because each sample makes the kernel iterate over all its sockets.
const TCP_POLL_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Clone, Debug)]
pub(super) enum Transport {
    Srt(gst::Element),
    Tcp(gst::Element),
}

#[derive(Clone, Copy, Debug)]
pub(super) enum TransportSample {
    Srt {
        /// The counters of the receiver that has been connected longest.
        counters: Option<SrtCounters>,
        receiver_count: usize,
    },
    Tcp {
        unacknowledged: Bits,
    },
}

impl Transport {
    pub fn find_downstream(srcpad: &gst::Pad) -> Option<Self> {
        walk_pads(srcpad).find_map(|pad| {
            let sink = pad.parent_element()?;
            let has_any_factory =
                |names: &[&str]| names.iter().any(|name| has_factory_name(&sink, name));
            if has_any_factory(&["srtsink", "srtclientsink", "srtserversink"]) {
                Some(Self::Srt(sink))
            } else {
                has_any_factory(&["rtmp2sink", "tcpclientsink"]).then_some(Self::Tcp(sink))
            }
        })
    }

    pub fn poll_interval(&self) -> Duration {
        match self {
            Self::Srt(_) => SRT_POLL_INTERVAL,
            Self::Tcp(_) => TCP_POLL_INTERVAL,
        }
    }

    /// Returns `None` if no TCP connection is found. It calls into the sink, so hold no lock.
    pub fn read_sample(&self) -> Option<TransportSample> {
        match self {
            Self::Srt(sink) => {
                let connections = parse_srt_connections(&sink.property::<gst::Structure>("stats"));
                Some(TransportSample::Srt {
                    receiver_count: connections.len(),
                    counters: connections
                        .into_iter()
                        .max_by_key(|counters| counters.packets_sent),
                })
            }
            Self::Tcp(sink) => {
                let host: Option<String> = sink.property("host");
                let port = sink.property::<i32>("port").try_into().ok()?;
                let bytes = tcp_table::read_unacknowledged_bytes(&host?, port)?;
                Some(TransportSample::Tcp {
                    unacknowledged: Bits::from_bytes(bytes),
                })
            }
        }
    }
}

fn parse_srt_connections(stats: &gst::StructureRef) -> Vec<SrtCounters> {
    match stats.get::<&glib::ValueArray>("callers") {
        Ok(callers) => (callers.iter())
            .filter_map(|caller| parse_srt_counters(caller.get().ok()?))
            .collect(),
        Err(_) => Vec::from_iter(parse_srt_counters(stats)),
    }
}

fn parse_srt_counters(stats: &gst::StructureRef) -> Option<SrtCounters> {
    let read_counter = |name| crate::signal::link::read_integer_field(stats, name);
    Some(SrtCounters {
        rtt: Duration::from_micros((stats.get::<f64>("rtt-ms").ok()? * 1000.0).round() as u64),
        latency: Duration::from_millis(read_counter("negotiated-latency-ms")?),
        packets_sent: read_counter("packets-sent")?,
        packets_lost: read_counter("packets-sent-lost")?,
        ack_count: read_counter("packet-ack-received")?,
    })
}
