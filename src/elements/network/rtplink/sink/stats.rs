//! The `stats` structure of `rtplinksink`: the fields of `ratepacer`, plus recovery, receiver and paths.

use gst::prelude::*;

use crate::elements::network::pacing::{PacerStats, TransportStats};
use crate::elements::network::rtplink::messages::add_qoe_fields;
use crate::signal::link::rate_value;
use ratecontrol_core::units::BitRate;
use ratecontrol_proto::congestion::FeedbackSource;
use ratecontrol_proto::session::sender::{PathStats, SenderStats};

/// `get_path_name` maps a socket index to the name of its path.
pub(super) fn build_structure(
    stats: &SenderStats,
    rejected_count: u64,
    get_path_name: impl Fn(usize) -> String,
) -> gst::Structure {
    let pacer_stats = PacerStats {
        bitrate: stats.rate,
        transport: aggregate_paths(&stats.paths),
        queue_time: stats.queue_time,
        last_wait: stats.counters.last_wait,
        max_wait: stats.counters.max_wait,
        dropped_packets: stats.counters.dropped_packets,
        dropped_frames: stats.counters.dropped_frames,
        refresh_requests: stats.counters.refresh_requests,
    };
    let mut fields = pacer_stats.to_structure();
    add_rate_and_loss(&mut fields, &stats.paths);
    fields.set("retransmissions", stats.counters.retransmissions);
    fields.set("parity-packets", stats.counters.parity_packets);
    fields.set("overhead", stats.overhead);
    add_qoe_fields(&mut fields, &stats.qoe);
    fields.set("ignored", stats.ignored_count);
    fields.set("rejected", rejected_count);
    let build_path_structure = |path: &PathStats| {
        let mut fields = gst::Structure::new_empty("path");
        fields.set("name", get_path_name(path.socket));
        fields.set("in-use", path.is_in_use);
        fields.set("bitrate", rate_value(path.estimate));
        aggregate_paths(std::slice::from_ref(path)).write_fields(&mut fields);
        add_rate_and_loss(&mut fields, std::slice::from_ref(path));
        fields.to_send_value()
    };
    let paths: gst::Array = stats.paths.iter().map(build_path_structure).collect();
    fields.set("paths", paths);
    fields
}

/// Sums the counters of `paths`. The feedback source and the RTT are those of the busiest path.
fn aggregate_paths(paths: &[PathStats]) -> TransportStats {
    let sum = |get_counter: fn(&PathStats) -> u64| paths.iter().map(get_counter).sum();
    let busiest = paths
        .iter()
        .max_by_key(|path| (path.is_in_use, path.send_rate));
    TransportStats {
        feedback_source: busiest.map_or(FeedbackSource::None, |path| path.feedback_source),
        rtt: busiest.map(|path| path.rtt).unwrap_or_default(),
        is_competing: paths.iter().any(|path| path.is_competing),
        packets_lost: sum(|path| path.packets_lost),
        packets_sent: sum(|path| path.packets_sent),
        bytes_sent: sum(|path| path.bytes_sent),
    }
}

/// Adds the total send rate of `paths`, and their loss ratio weighted by send rate.
fn add_rate_and_loss(fields: &mut gst::Structure, paths: &[PathStats]) {
    let send_rate: u64 = paths.iter().map(|path| path.send_rate.0).sum();
    let lost_rate: f64 = paths
        .iter()
        .map(|path| path.loss_ratio * path.send_rate.as_f64())
        .sum();
    fields.set("send-rate", rate_value(BitRate(send_rate)));
    fields.set("loss", lost_rate / send_rate.max(1) as f64);
}
