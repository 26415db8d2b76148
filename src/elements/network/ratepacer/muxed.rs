//! Recognises muxed streams, whose timestamps step back when one input of a live muxer is late.

use std::time::Duration;

use gst::prelude::*;

use crate::elements::base::retiming::{MAX_TIMESTAMP_GAP, Retiming};

/// Returns whether upstream of `sinkpad` is live, or `None` if the latency query fails.
pub(super) fn query_is_live(sinkpad: &gst::Pad) -> Option<bool> {
    let mut query = gst::query::Latency::new();
    sinkpad.peer_query(&mut query).then(|| query.result().0)
}

/// Returns whether `sinkpad` gets a live muxed stream, or `None` if the latency query fails.
pub(in crate::elements::network) fn query_is_live_muxed(sinkpad: &gst::Pad) -> Option<bool> {
    match sinkpad.current_caps() {
        Some(caps) if is_muxed(&caps) => query_is_live(sinkpad),
        _ => Some(false),
    }
}

/// For the output of a live muxer: if `timestamp` precedes the latest timestamp, returns the link
/// time of the latter. Such a buffer belongs to a late input, and is no discontinuity.
pub(in crate::elements::network) fn get_late_input_time(
    retiming: &Retiming,
    timestamp: Duration,
) -> Option<Duration> {
    let latest_time = retiming.last_time()?;
    let lag = retiming.to_timestamp(latest_time).checked_sub(timestamp)?;
    (lag <= MAX_TIMESTAMP_GAP).then_some(latest_time)
}

pub(super) fn is_muxed(caps: &gst::CapsRef) -> bool {
    const CONTAINERS: [&str; 7] = [
        "video/mpegts",
        "video/x-matroska",
        "video/webm",
        "video/quicktime",
        "video/x-flv",
        "video/x-msvideo",
        "application/ogg",
    ];
    caps.iter().any(|structure| {
        CONTAINERS.contains(&structure.name().as_str())
            || structure.get("systemstream") == Ok(true)
            || matches!(structure.get("encoding-name"), Ok("MP2T" | "MP2T-ES"))
    })
}
