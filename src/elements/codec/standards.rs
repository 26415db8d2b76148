//! Caps and the per-standard subclass macro shared by the encoder and decoder elements.

use gst::prelude::*;

use ratecontrol_h26x::Standard;

pub(crate) fn coded_caps(standard: Standard) -> gst::Caps {
    match standard {
        Standard::H261 => gst::Caps::new_empty_simple("video/x-h261"),
        Standard::H263 => gst::Caps::builder("video/x-h263")
            .field("variant", "itu")
            .build(),
    }
}

/// Returns the standard of a `pad` whose template caps come from [`coded_caps`].
pub(crate) fn detect_standard(pad: &gst::Pad) -> Standard {
    if pad
        .pad_template_caps()
        .can_intersect(&coded_caps(Standard::H261))
    {
        Standard::H261
    } else {
        Standard::H263
    }
}

pub(crate) fn raw_caps() -> gst::Caps {
    gst_video::VideoCapsBuilder::new()
        .format(gst_video::VideoFormat::I420)
        .build()
}

/// Defines `$wrapper`, an element that is `$parent` with its own name, metadata and pads.
macro_rules! subclass {
    ($wrapper:ident, $module:ident, $type_name:literal, $parent:ident, $base:ty, $base_impl:path, $metadata:expr, $templates:expr) => {
        gst::glib::wrapper! {
            pub(crate) struct $wrapper(ObjectSubclass<$module::Element>) @extends $parent, $base, gst::Element, gst::Object;
        }

        mod $module {
            use gst::subclass::prelude::*;

            use super::*;

            #[derive(Default)]
            pub(crate) struct Element;

            #[glib::object_subclass]
            impl ObjectSubclass for Element {
                const NAME: &'static str = $type_name;
                type Type = $wrapper;
                type ParentType = $parent;
            }

            impl ObjectImpl for Element {}
            impl GstObjectImpl for Element {}

            impl $base_impl for Element {
                // Calls the parent directly, because `parent_handle_frame` releases the frame twice
                // (gstreamer-video 0.25).
                fn handle_frame(&self, frame: gst_video::VideoCodecFrame) -> Result<gst::FlowSuccess, gst::FlowError> {
                    self.obj().upcast_ref::<$parent>().imp().handle_frame(frame)
                }
            }

            impl ElementImpl for Element {
                fn metadata() -> Option<&'static gst::subclass::ElementMetadata> {
                    static METADATA: LazyLock<gst::subclass::ElementMetadata> = LazyLock::new(|| {
                        let (name, class, description) = $metadata;
                        gst::subclass::ElementMetadata::new(name, class, description, "The ratecontrol authors")
                    });
                    Some(&METADATA)
                }

                fn pad_templates() -> &'static [gst::PadTemplate] {
                    static TEMPLATES: LazyLock<Vec<gst::PadTemplate>> = LazyLock::new(|| $templates);
                    &TEMPLATES
                }
            }
        }
    };
}
pub(crate) use subclass;
