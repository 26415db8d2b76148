//! Lowers the `mtu` of upstream RTP payloaders on which the user has not set it.

use std::collections::HashSet;
use std::sync::Mutex;

use gst::glib;
use gst::prelude::*;

const MTU_PROPERTY: &str = "mtu";

/// Each `mtu` value assigned here, with its payloader.
static ASSIGNMENTS: Mutex<Vec<(glib::WeakRef<gst::Element>, u32)>> = Mutex::new(Vec::new());

/// Lowers `mtu` to `max_packet_size` on each payloader upstream of `sinkpad` whose `mtu` is its
/// default or was assigned by this function. With several sinks behind a `tee`, the minimum applies.
///
/// Call it on each caps query at `sinkpad`. A payloader sends that query before its first packet,
/// whereas a caps event may wait in a `queue` while packets are already being made.
pub(crate) fn lower_default_payloader_mtu(sinkpad: &gst::Pad, max_packet_size: u32) {
    let mut visited = HashSet::new();
    let mut pending = vec![sinkpad.clone()];
    while let Some(pad) = pending.pop() {
        let Some(srcpad) = pad.peer().filter(|peer| visited.insert(peer.clone())) else {
            continue;
        };
        let element = srcpad.parent_element();
        match element.and_then(|element| Some((find_mtu_property(&element)?, element))) {
            Some((spec, payloader)) => lower_mtu(&payloader, &spec, max_packet_size),
            // Internal links also lead through ghost pads, into and out of bins.
            None => pending.extend(srcpad.iterate_internal_links().into_iter().flatten()),
        }
    }
}

/// Returns `None` unless `element` is a payloader with a writable `mtu` of type `guint`.
fn find_mtu_property(element: &gst::Element) -> Option<glib::ParamSpecUInt> {
    // An unregistered payloader inside a bin may have no klass.
    let is_payloader = element.is::<gst_rtp::RTPBasePayload>()
        || (element.metadata(gst::ELEMENT_METADATA_KLASS))
            .is_some_and(|klass| klass.split('/').any(|part| part == "Payloader"));
    (element.find_property(MTU_PROPERTY))
        .filter(|spec| is_payloader && spec.flags().contains(glib::ParamFlags::READWRITE))?
        .downcast()
        .ok()
}

fn lower_mtu(payloader: &gst::Element, spec: &glib::ParamSpecUInt, max_packet_size: u32) {
    // The property is set without the lock, since that runs `notify` handlers. So another sink may
    // assign it concurrently, and it is read again until it holds the minimum.
    loop {
        let current: u32 = payloader.property(MTU_PROPERTY);
        let mut assignments = ASSIGNMENTS.lock().unwrap();
        let assigned = Vec::from_iter(
            (assignments.iter())
                .filter_map(|(element, mtu)| (element == payloader).then_some(*mtu)),
        );
        let is_user_value = current != spec.default_value() && !assigned.contains(&current);
        let target = (assigned.iter().copied())
            .fold(max_packet_size, u32::min)
            .max(spec.minimum());
        if is_user_value || current <= target {
            return;
        }
        if !assigned.contains(&target) {
            assignments.retain(|(element, _)| element.upgrade().is_some());
            assignments.push((payloader.downgrade(), target));
        }
        drop(assignments);
        payloader.set_property(MTU_PROPERTY, target);
        if payloader.property::<u32>(MTU_PROPERTY) == current {
            // The payloader ignores the assignment in its current state.
            return;
        }
    }
}
