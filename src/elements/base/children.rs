//! Helpers for bins that create, feed and remove child elements.

use gst::prelude::*;

/// Creates the first installed element of `factories`, or posts a missing-plugin message.
pub(crate) fn make_element(
    bin: &gst::Bin,
    factories: &[&str],
) -> Result<gst::Element, gst::ErrorMessage> {
    let try_make = |factory: &&str| gst::ElementFactory::make(factory).build().ok();
    factories.iter().find_map(try_make).ok_or_else(|| {
        post_missing_element(bin, factories[0]);
        let names = factories.join(" or ");
        gst::error_msg!(
            gst::CoreError::MissingPlugin,
            ("There is no element {names}. Install its plugin.")
        )
    })
}

/// Checks that `factory` is installed, for an element that a child creates internally.
pub(crate) fn require_factory(bin: &gst::Bin, factory: &str) -> Result<(), gst::ErrorMessage> {
    match gst::ElementFactory::find(factory) {
        Some(_) => Ok(()),
        None => make_element(bin, &[factory]).map(drop),
    }
}

pub(crate) fn post_missing_element(bin: &impl IsA<gst::Element>, factory: &str) {
    let description = format!("GStreamer element {factory}");
    post_missing_plugin(bin.upcast_ref(), "element", factory, &description);
}

pub(crate) fn post_missing_decoder(bin: &gst::Element, caps: &gst::CapsRef) {
    // Installers look up decoders by media type and variant, so remove stream-specific fields.
    let mut caps = caps.to_owned();
    for format in caps.make_mut().iter_mut() {
        format.remove_fields([
            "width",
            "height",
            "framerate",
            "pixel-aspect-ratio",
            "codec_data",
        ]);
    }
    let media_type = caps
        .structure(0)
        .map_or("Unknown", |format| format.name().as_str());
    post_missing_plugin(bin, "decoder", &caps, &format!("{media_type} decoder"));
}

/// Posts the message that `gst_is_missing_plugin_message` recognises, without linking `libgstpbutils`.
fn post_missing_plugin(
    bin: &gst::Element,
    kind: &str,
    detail: impl Into<gst::glib::Value> + Send,
    description: &str,
) {
    let fields = gst::Structure::builder("missing-plugin")
        .field("type", kind)
        .field("detail", detail)
        .field("name", description);
    // Fails only if the element has no bus.
    let _ = bin.post_message(
        gst::message::Element::builder(fields.build())
            .src(bin)
            .build(),
    );
}

/// A chain-list function for a ghost pad whose probes or chain function must process each buffer.
pub(crate) fn chain_list_per_buffer(
    pad: &gst::GhostPad,
    _parent: Option<&gst::Object>,
    list: gst::BufferList,
) -> Result<gst::FlowSuccess, gst::FlowError> {
    (list.iter_owned()).try_fold(gst::FlowSuccess::Ok, |_, buffer| pad.chain(buffer))
}

/// Sets `child` to NULL and removes it from the running `bin`.
pub(crate) fn stop_and_remove(bin: &gst::Bin, child: &gst::Element) {
    // The transition to NULL cannot fail. The child is already removed if the bin is being
    // disposed.
    child.set_locked_state(true);
    let _ = child.set_state(gst::State::Null);
    if child.has_as_parent(bin) {
        let _ = bin.remove(child);
    }
}
