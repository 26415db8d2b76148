//! Drawing primitives for the mosaic's frame.

use gst::glib;
use gst_video::prelude::*;
use gst_video::{VideoColorRange, VideoFrameRef, VideoInfo};

use super::input_queue::compute_frame_rect;
use super::label::{BACKGROUND_LUMA, Label};
use ratecontrol_core::control::macroblock::mixing::{MACROBLOCK_SIZE, Rect};
use ratecontrol_h26x::Picture;

const BLACK: u8 = 16;
const WHITE: u8 = 235;
const NEUTRAL_CHROMA: u8 = 128;
/// A label's height is the tile height divided by this, but at least one macroblock for legibility.
const LABEL_HEIGHT_DIVISOR: usize = 12;
/// Width and height of a DCT block, in pixels.
const BLOCK_SIZE: usize = 8;

pub(super) struct Canvas<'a> {
    frame: VideoFrameRef<&'a mut gst::BufferRef>,
    area: Rect,
}

impl<'a> Canvas<'a> {
    pub fn new_black(
        buffer: &'a mut gst::BufferRef,
        info: &VideoInfo,
    ) -> Result<Self, glib::BoolError> {
        let mut frame = VideoFrameRef::from_buffer_ref_writable(buffer, info)?;
        let is_full_range = info.colorimetry().range() == VideoColorRange::Range0_255;
        let black = if is_full_range { 0 } else { BLACK };
        for (plane, level) in
            frame
                .planes_data_mut()
                .into_iter()
                .zip([black, NEUTRAL_CHROMA, NEUTRAL_CHROMA])
        {
            plane.fill(level);
        }
        Ok(Self {
            frame,
            area: compute_frame_rect(info),
        })
    }

    /// Returns the rows of `plane` inside `rect`, clipped to the canvas.
    fn rows(&mut self, plane: usize, rect: &Rect) -> impl Iterator<Item = &mut [u8]> {
        let (visible, shift) = (rect.intersection(&self.area), usize::from(plane > 0));
        let stride = self.frame.plane_stride()[plane] as usize;
        let rows = if visible.width > 0 { visible.height } else { 0 };
        let samples = self.frame.planes_data_mut().into_iter().nth(plane);
        (samples.unwrap_or_default().chunks_mut(stride))
            .skip(visible.y >> shift)
            .take(rows >> shift)
            .map(move |row| &mut row[visible.x >> shift..][..visible.width >> shift])
    }

    pub fn draw_picture(&mut self, picture: &Picture, rect: &Rect) {
        for plane in 0..3 {
            for (out, row) in self.rows(plane, rect).zip(picture.rows(plane)) {
                out.copy_from_slice(&row[..out.len()]);
            }
        }
    }

    /// Draws `label` in the lower left corner of `rect`, unless it would cover half of the height.
    /// Its background is opaque and block-aligned, so it is encoded only once.
    pub fn draw_label(&mut self, label: &Label, rect: &Rect) {
        let rect = rect.intersection(&self.area);
        let height =
            (rect.height / LABEL_HEIGHT_DIVISOR / BLOCK_SIZE * BLOCK_SIZE).max(MACROBLOCK_SIZE);
        if rect.height <= 2 * height {
            return;
        }
        let (text, bottom) = (label.at_height(height), rect.y + rect.height);
        if text.width == 0 {
            return;
        }
        let top = (bottom - height) / BLOCK_SIZE * BLOCK_SIZE;
        let background = rect.intersection(&Rect {
            x: rect.x,
            y: top,
            width: (rect.x + text.width).next_multiple_of(BLOCK_SIZE) - rect.x,
            height: bottom - top,
        });
        for (plane, level) in [BACKGROUND_LUMA, NEUTRAL_CHROMA, NEUTRAL_CHROMA]
            .into_iter()
            .enumerate()
        {
            self.rows(plane, &background)
                .for_each(|row| row.fill(level));
        }
        for (out, row) in self
            .rows(0, &background)
            .zip(text.samples.chunks(text.width))
        {
            let length = out.len().min(row.len());
            out[..length].copy_from_slice(&row[..length]);
        }
    }

    /// Dims and desaturates the picture in `rect`, and draws a pause symbol on it.
    pub fn mark_stalled(&mut self, rect: &Rect) {
        for sample in self.rows(0, rect).flatten() {
            *sample = BLACK + sample.saturating_sub(BLACK) / 2;
        }
        for plane in [1, 2] {
            self.rows(plane, rect)
                .for_each(|row| row.fill(NEUTRAL_CHROMA));
        }
        // Bars aligned to block boundaries cost the fewest bits.
        let unit = match rect.width.min(rect.height) {
            side @ ..96 => side / 12,
            side => side / 96 * 8,
        };
        let aligned_centre =
            |start: usize, length: usize| (start + length / 2) / unit.max(1) * unit;
        let (x, y) = (
            aligned_centre(rect.x, rect.width),
            aligned_centre(rect.y, rect.height),
        );
        for x in [x.saturating_sub(unit), x + unit] {
            let bar = Rect {
                x,
                y: y.saturating_sub(2 * unit),
                width: unit,
                height: 4 * unit,
            };
            self.rows(0, &bar).for_each(|row| row.fill(WHITE));
        }
    }
}
