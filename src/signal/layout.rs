//! The layout meta that `mcumosaic` attaches to each frame for the native encoders. Its content is
//! private.

use std::sync::Arc;

use gst::glib;

use ratecontrol_core::control::macroblock::mixing::Layout;

pub(super) const META: &str = "GstRateControlLayoutMeta";
const FIELD: &str = "layout";

#[derive(Clone, glib::Boxed)]
#[boxed_type(name = "GstRateControlLayout")]
struct BoxedLayout(Arc<Layout>);

pub(crate) fn attach(buffer: &mut gst::BufferRef, layout: Layout) -> Result<(), glib::BoolError> {
    let mut meta = gst::meta::CustomMeta::add(buffer, META)?;
    meta.mut_structure()
        .set(FIELD, BoxedLayout(Arc::new(layout)));
    Ok(())
}

pub(crate) fn read(buffer: &gst::BufferRef) -> Option<Arc<Layout>> {
    let meta = gst::meta::CustomMeta::from_buffer(buffer, META).ok()?;
    Some(meta.structure().get::<BoxedLayout>(FIELD).ok()?.0)
}
