//! Typed wrappers for queries, events and metas. Their field names appear only in this module.

pub(crate) mod acknowledgements;
pub(crate) mod feedback;
pub(crate) mod frame_params;
pub(crate) mod layout;
pub(crate) mod link;
pub(crate) mod motion;
pub(crate) mod participant_meta;
pub(crate) mod quality;
pub(crate) mod regions;

/// Call at plugin registration. Registering in element constructors would be a race.
pub(crate) fn register_metas() {
    // Elements that scale or rotate the picture drop metas with these tags.
    const GEOMETRY: &[&str] = &["video", "size", "orientation"];
    // The `colorspace` tag stops encoders from copying the meta to their output, where it would be
    // invalid for a later encoder.
    let raw_video_tags = [GEOMETRY, &["colorspace"]].concat();
    for (name, tags) in [
        (motion::META, GEOMETRY),
        (layout::META, &raw_video_tags),
        (participant_meta::META, &raw_video_tags),
        (quality::ORIGIN_META, &[]),
    ] {
        // A process may contain a second copy of the plugin, which has already registered the meta.
        if !gst::meta::CustomMeta::is_registered(name) {
            gst::meta::CustomMeta::register(name, tags);
        }
    }
}
