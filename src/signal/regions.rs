//! Reads and writes `GstVideoRegionOfInterestMeta`.

use gst_video::VideoRegionOfInterestMeta as Meta;

use ratecontrol_core::control::macroblock::mixing::{Rect, Region};

/// The region type for faces, the same as in `facedetect`.
const FACE: &str = "face";
/// The region parameter that the VA-API and Media SDK encoders read. It is an H.264 QP offset, so
/// +6 doubles the step size.
const DELTA_QP: &str = "delta-qp";
const QP_PER_OCTAVE: f32 = 6.0;
const MAX_DELTA_QP: i32 = 18;
/// Maximum number of regions read per frame. Further regions are ignored.
const MAX_REGIONS: usize = 256;

fn iter_metas(buffer: &gst::BufferRef) -> impl Iterator<Item = (gst::MetaRef<'_, Meta>, Rect)> {
    buffer.iter_meta::<Meta>().take(MAX_REGIONS).map(|meta| {
        let (x, y, width, height) = meta.rect();
        // No picture exceeds 65536 pixels per side, and the limit prevents overflow in sums.
        let [x, y, width, height] = [x, y, width, height].map(|n| n.min(1 << 16) as usize);
        let area = Rect {
            x,
            y,
            width,
            height,
        };
        (meta, area)
    })
}

fn to_meta_rect(area: Rect) -> (u32, u32, u32, u32) {
    [area.x, area.y, area.width, area.height]
        .map(|n| n as u32)
        .into()
}

/// Returns the regions of all types. Those without a `delta-qp` parameter get `default_weight`.
pub(crate) fn read(buffer: &gst::BufferRef, default_weight: f32) -> Vec<Region> {
    let region = |(meta, area): (gst::MetaRef<Meta>, Rect)| {
        let delta = meta
            .params()
            .find_map(|params| params.get::<i32>(DELTA_QP).ok());
        let delta_to_weight =
            |delta: i32| (-delta.clamp(-MAX_DELTA_QP, MAX_DELTA_QP) as f32 / QP_PER_OCTAVE).exp2();
        let weight = delta.map_or(default_weight, delta_to_weight);
        Region { area, weight }
    };
    iter_metas(buffer).map(region).collect()
}

/// Attaches a face region. `id` is constant while the face is tracked.
pub(crate) fn attach_face(buffer: &mut gst::BufferRef, area: Rect, id: i32) {
    Meta::add(buffer, FACE, to_meta_rect(area)).set_id(id);
}

/// Copies the regions of `from` to `to`, mapping each rectangle with `transform`.
pub(crate) fn copy_transformed(
    from: &gst::BufferRef,
    to: &mut gst::BufferRef,
    transform: impl Fn(Rect) -> Rect,
) {
    for (meta, area) in iter_metas(from) {
        let area = transform(area);
        if area.area() > 0
            && meta
                .transform(to, &gst::meta::MetaTransformCopy::new(..))
                .is_ok()
            && let Some(mut copy) = to.iter_meta_mut::<Meta>().last()
        {
            copy.set_rect(to_meta_rect(area));
        }
    }
}
