//! Read access to a raw frame's luma plane.

use gst_video::prelude::*;
use gst_video::{VideoFrameRef, VideoInfo};

use ratecontrol_core::control::external::LumaSamples;
use ratecontrol_core::control::format::Size;

/// The first component of a frame in any layout, reduced to 8 bits.
#[derive(Clone, Copy)]
pub(crate) struct LumaPlane<'a> {
    pub size: Size,
    bytes: &'a [u8],
    row_stride: usize,
    pixel_stride: usize,
    depth_shift: u32,
}

impl LumaPlane<'_> {
    /// `None` if the frame cannot be mapped.
    pub(super) fn map_frame<T>(
        buffer: &gst::BufferRef,
        format: &VideoInfo,
        reader: impl FnOnce(LumaPlane) -> T,
    ) -> Option<T> {
        let frame = VideoFrameRef::from_buffer_ref_readable(buffer, format).ok()?;
        Some(reader(LumaPlane {
            size: super::scaler::frame_size(format),
            bytes: frame.comp_data(0).ok()?,
            row_stride: frame.comp_stride(0) as usize,
            pixel_stride: frame.comp_pstride(0) as usize,
            depth_shift: frame.comp_depth(0).saturating_sub(8),
        }))
    }

    /// Samples the plane as if it were scaled to `coded_size`.
    pub(super) fn sample_scaled(self, coded_size: Size) -> LumaSamples {
        let [scale_x, scale_y] = [
            (self.size.width, coded_size.width),
            (self.size.height, coded_size.height),
        ]
        .map(|(source, coded_size)| source as f32 / coded_size as f32);
        LumaSamples::from_picture(
            coded_size.width as usize,
            coded_size.height as usize,
            |x, y| self.pixel_at((x as f32 * scale_x) as usize, (y as f32 * scale_y) as usize),
        )
    }

    #[inline]
    pub fn pixel_at(self, x: usize, y: usize) -> u8 {
        let read_byte = |offset: usize| self.bytes.get(offset).copied().unwrap_or(0);
        let offset = y * self.row_stride + x * self.pixel_stride;
        match self.depth_shift {
            0 => read_byte(offset),
            shift => {
                (u16::from_le_bytes([read_byte(offset), read_byte(offset + 1)]) >> shift) as u8
            }
        }
    }
}
