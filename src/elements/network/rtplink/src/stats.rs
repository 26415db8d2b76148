//! The `stats` structure of `rtplinksrc`.

use gst::prelude::*;

use super::output_queue::FrameCounts;
use crate::elements::network::pacing::to_milliseconds;
use crate::elements::network::rtplink::messages::{add_qoe_fields, compute_ratio};
use crate::signal::link::rate_value;
use ratecontrol_core::units::BitRate;
use ratecontrol_proto::session::receiver::{PathStats, ReceiverStats};

pub(super) fn build_structure(
    stats: &ReceiverStats,
    rejected_count: u64,
    frames: FrameCounts,
) -> gst::Structure {
    let mut fields = gst::Structure::new_empty("application/x-rtplinksrc-stats");
    fields.set("connected", stats.is_connected);
    add_path_fields(&mut fields, &stats.paths);
    fields.set("frames-delivered", frames.delivered);
    fields.set("frames-dropped", frames.dropped);
    fields.set("packets-repaired", stats.repaired_packets);
    fields.set("overhead", stats.overhead);
    add_qoe_fields(&mut fields, &stats.qoe);
    fields.set("refresh-requests", stats.key_frame_requests);
    fields.set("ignored", stats.ignored_count);
    fields.set("rejected", rejected_count);
    let build_path_structure = |path: &PathStats| {
        let mut fields = gst::Structure::new_empty("path");
        fields.set("name", path.route.peer.to_string());
        add_path_fields(&mut fields, std::slice::from_ref(path));
        fields.to_send_value()
    };
    fields.set(
        "paths",
        stats
            .paths
            .iter()
            .map(build_path_structure)
            .collect::<gst::Array>(),
    );
    fields
}

/// Adds the fields that exist both per path and in total, aggregated over `paths`.
fn add_path_fields(fields: &mut gst::Structure, paths: &[PathStats]) {
    let sum = |get_counter: fn(&PathStats) -> u64| paths.iter().map(get_counter).sum::<u64>();
    let (busiest, received, lost) = (
        paths.iter().max_by_key(|path| path.rate),
        sum(|path| path.packets_received),
        sum(|path| path.packets_lost),
    );
    fields.set("bitrate", rate_value(BitRate(sum(|path| path.rate.0))));
    fields.set(
        "round-trip",
        busiest.map_or(0.0, |path| to_milliseconds(path.rtt)),
    );
    fields.set("packets-received", received);
    fields.set("packets-lost", lost);
    fields.set("loss", compute_ratio(lost, received));
}
