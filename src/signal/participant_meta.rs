//! The meta that carries a mosaic's participant list to the personal mixes inside `mcucompositor`.

use std::any::Any;
use std::sync::Arc;

use gst::glib;

pub(super) const META: &str = "GstRateControlRosterMeta";
const FIELD: &str = "roster";

#[derive(Clone, glib::Boxed)]
#[boxed_type(name = "GstRateControlRoster")]
struct BoxedParticipants(Arc<dyn Any + Send + Sync>);

pub(crate) fn attach(
    buffer: &mut gst::BufferRef,
    participant_list: impl Any + Send + Sync,
) -> Result<(), glib::BoolError> {
    let mut meta = gst::meta::CustomMeta::add(buffer, META)?;
    meta.mut_structure()
        .set(FIELD, BoxedParticipants(Arc::new(participant_list)));
    Ok(())
}

pub(crate) fn read<List: Any + Send + Sync>(buffer: &gst::BufferRef) -> Option<Arc<List>> {
    let meta = gst::meta::CustomMeta::from_buffer(buffer, META).ok()?;
    meta.structure()
        .get::<BoxedParticipants>(FIELD)
        .ok()?
        .0
        .downcast()
        .ok()
}
