//! Deinterlacing and colorimetry conversion of I420 frames.
//!
//! `VideoConverter`, and therefore `videoconvert`, is unsuitable: it leaves the samples unchanged
//! if only the range differs.

use gst_video::prelude::*;
use gst_video::{
    VideoBufferFlags, VideoColorRange, VideoColorimetry, VideoFrameRef, VideoInfo,
    VideoInterlaceMode,
};

use super::raw_picture::picture_from_planes;

/// Fractional bits of the fixed-point coefficients.
const FRACTION_BITS: u32 = 14;

/// Returns BT.601, the only colorimetry that H.261 and H.263 support.
pub(crate) fn bt601() -> VideoColorimetry {
    "bt601".parse().expect("a known colorimetry")
}

/// The matrix and range that define Y, Cb and Cr.
#[derive(Clone, Copy, PartialEq)]
struct ColorEncoding {
    /// Kr and Kb: the weights of red and blue in luma.
    weights: (f64, f64),
    is_full_range: bool,
}

impl ColorEncoding {
    /// An unknown matrix or range defaults to BT.601.
    fn from_colorimetry(colorimetry: &VideoColorimetry) -> Self {
        let weights = colorimetry.matrix().kr_kb().or(bt601().matrix().kr_kb());
        Self {
            weights: weights.expect("BT.601 defines Kr and Kb"),
            is_full_range: colorimetry.range() == VideoColorRange::Range0_255,
        }
    }

    /// Returns the black level, the luma range and the chroma range.
    fn levels(self) -> (i32, f64, f64) {
        match self.is_full_range {
            true => (0, 255.0, 255.0),
            false => (16, 219.0, 224.0),
        }
    }

    /// Returns the contribution of the chroma offsets `[cb, cr]` to Y, Cb and Cr in the encoding
    /// `to`.
    fn convert_chroma(self, to: Self, [cb, cr]: [f64; 2]) -> [f64; 3] {
        let ((kr, kb), (_, _, span)) = (self.weights, self.levels());
        let (red, blue) = (2.0 * (1.0 - kr) * cr / span, 2.0 * (1.0 - kb) * cb / span);
        let green = -(kr * red + kb * blue) / (1.0 - kr - kb);
        let ((kr, kb), (_, luma_span, span)) = (to.weights, to.levels());
        let luma = kr * red + (1.0 - kr - kb) * green + kb * blue;
        [
            luma * luma_span,
            (blue - luma) / (2.0 * (1.0 - kb)) * span,
            (red - luma) / (2.0 * (1.0 - kr)) * span,
        ]
    }
}

pub(crate) fn needs_color_conversion(a: &VideoColorimetry, b: &VideoColorimetry) -> bool {
    ColorEncoding::from_colorimetry(a) != ColorEncoding::from_colorimetry(b)
}

/// Converts `buffer` from the matrix and range in `info` to those of `target`.
pub(crate) fn convert_colorimetry(
    buffer: &mut gst::Buffer,
    info: &VideoInfo,
    target: &VideoColorimetry,
) {
    let (from, to) = (
        ColorEncoding::from_colorimetry(&info.colorimetry()),
        ColorEncoding::from_colorimetry(target),
    );
    if from == to {
        return;
    }
    let fixed = |value: f64| (value * f64::from(1 << FRACTION_BITS)).round() as i32;
    let sample = |value: i32| ((value + fixed(0.5)) >> FRACTION_BITS).clamp(0, 255) as u8;
    let [by_cb, by_cr] =
        [[1.0, 0.0], [0.0, 1.0]].map(|step| from.convert_chroma(to, step).map(fixed));
    let chroma_contribution = |component: usize, cb: u8, cr: u8| {
        by_cb[component] * (i32::from(cb) - 128) + by_cr[component] * (i32::from(cr) - 128)
    };
    let ((old_black, old_span, _), (black, span, _)) = (from.levels(), to.levels());
    let gain = fixed(span / old_span);
    let offset = (black << FRACTION_BITS) - gain * old_black;
    let width = info.width() as usize;
    edit_planes(
        buffer,
        info,
        |[(luma, stride), (cb, cb_stride), (cr, cr_stride)]| {
            let mut shifts = Vec::with_capacity(width + 1);
            let chroma_rows = cb.chunks_mut(cb_stride).zip(cr.chunks_mut(cr_stride));
            for (two_rows, (cb, cr)) in luma.chunks_mut(2 * stride).zip(chroma_rows) {
                shifts.clear();
                for (cb, cr) in cb.iter_mut().zip(cr).take(width.div_ceil(2)) {
                    shifts.extend([offset + chroma_contribution(0, *cb, *cr); 2]);
                    [*cb, *cr] = [1, 2]
                        .map(|c| sample((128 << FRACTION_BITS) + chroma_contribution(c, *cb, *cr)));
                }
                for row in two_rows.chunks_mut(stride) {
                    for (luma, shift) in row.iter_mut().zip(&shifts) {
                        *luma = sample(gain * i32::from(*luma) + shift);
                    }
                }
            }
        },
    );
}

/// Deinterlaces an interlaced `buffer` with a vertical [1, 2, 1] filter, which blends the two
/// fields.
pub(crate) fn blend_fields(buffer: &mut gst::Buffer, info: &VideoInfo) {
    let is_interlaced = match info.interlace_mode() {
        VideoInterlaceMode::Interleaved => true,
        VideoInterlaceMode::Mixed => buffer.video_flags().contains(VideoBufferFlags::INTERLACED),
        _ => false,
    };
    if !is_interlaced {
        return;
    }
    edit_planes(buffer, info, |planes| {
        for (index, (plane, stride)) in (0..).zip(planes) {
            let original = plane.to_vec();
            let height = info.comp_height(index) as usize;
            let rows = Vec::from_iter(original.chunks(stride).take(height));
            for (y, row) in plane.chunks_mut(stride).take(height).enumerate() {
                let neighbour = |near: usize, far: usize| {
                    *(rows.get(near).or(rows.get(far))).unwrap_or(&rows[y])
                };
                let (up, down) = (y.wrapping_sub(1), y + 1);
                let adjacent_samples = neighbour(up, down).iter().zip(neighbour(down, up));
                for (sample, (&above, &below)) in row.iter_mut().zip(adjacent_samples) {
                    let sum = 2 * u16::from(*sample) + u16::from(above) + u16::from(below);
                    *sample = ((sum + 2) / 4) as u8;
                }
            }
        }
    });
}

/// Calls `edit` with each plane and its stride. An invalid frame is left unchanged, for its next
/// reader to report.
fn edit_planes(
    buffer: &mut gst::Buffer,
    info: &VideoInfo,
    edit: impl FnOnce([(&mut [u8], usize); 3]),
) {
    let Ok(mut frame) = VideoFrameRef::from_buffer_ref_writable(buffer.make_mut(), info) else {
        return;
    };
    let size = (info.width() as usize, info.height() as usize);
    if let Some(picture) = picture_from_planes(size, frame.planes_data(), frame.plane_stride()) {
        let strides = picture.strides;
        let [luma, cb, cr, _] = frame.planes_data_mut();
        edit([(luma, strides[0]), (cb, strides[1]), (cr, strides[2])]);
    }
}
