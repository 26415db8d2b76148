//! The `report_sink` pad.

use gst::prelude::*;

use crate::signal::quality;

/// Creates a pad that passes each buffer's bytes to `on_bytes`, and forwards nothing.
pub(super) fn create_report_pad(
    template: &gst::PadTemplate,
    on_bytes: impl Fn(Option<&gst::Object>, &[u8]) + Send + Sync + 'static,
) -> gst::Pad {
    let pad = gst::Pad::builder_from_template(template)
        .chain_function(move |_, parent, buffer| {
            on_bytes(
                parent,
                &buffer.map_readable().map_err(|_| gst::FlowError::Error)?,
            );
            Ok(gst::FlowSuccess::Ok)
        })
        .event_function(|_, _, _| true)
        .iterate_internal_links_function(|_, _| gst::Iterator::from_vec(Vec::new()))
        .query_function(handle_query)
        .build();
    pad.connect_linked(break_pipeline_cycle);
    pad
}

fn handle_query(pad: &gst::Pad, parent: Option<&gst::Object>, query: &mut gst::QueryRef) -> bool {
    quality::is_report_path_query(query) || gst::Pad::query_default(pad, parent, query)
}

/// Reports from the same pipeline form a cycle. `GstBin` cannot sort a cycle for state changes: it
/// warns, and may start a source before its downstream elements. Such a link is therefore moved to
/// a proxy pad without a parent, which the sort ignores.
fn break_pipeline_cycle(pad: &gst::Pad, peer: &gst::Pad) {
    if !quality::has_in_process_peer(pad) {
        return;
    }
    let (chain_target, event_target) = (pad.downgrade(), pad.downgrade());
    let proxy_pad = gst::Pad::builder(gst::PadDirection::Sink)
        .name(pad.name())
        .chain_function(move |_, _, buffer| {
            chain_target
                .upgrade()
                .ok_or(gst::FlowError::NotLinked)?
                .chain(buffer)
        })
        .event_function(move |_, _, event| {
            // `pad` rejects events until the bin has started, which must not stop the reports.
            event_target
                .upgrade()
                .map(|pad| pad.send_event(event))
                .is_some()
        })
        .query_function(handle_query)
        .build();
    if proxy_pad.set_active(true).is_ok()
        && peer.unlink(pad).is_ok()
        && peer.link(&proxy_pad).is_ok()
    {
        // A link holds no reference, so this ties the lifetime of `proxy_pad` to `pad`.
        pad.add_weak_ref_notify(move || drop(proxy_pad));
    }
}
