//! Converts an input frame to progressive I420 with the mosaic's colorimetry and the tile's size.

use std::sync::Arc;

use gst::glib;
use gst_video::prelude::*;
use gst_video::video_frame::Readable;
use gst_video::{VideoColorimetry, VideoConverter, VideoFormat, VideoFrame, VideoInfo};

use super::input_queue::compute_frame_rect;
use crate::elements::base::video_convert::{blend_fields, convert_colorimetry};

/// Converts the format before the size, so every memory layout of the same pixels yields the same
/// tile. Colorimetry is converted last, when there are the fewest pixels.
pub(super) struct Scaler {
    input: Arc<VideoInfo>,
    size: (usize, usize),
    to_planar: Option<VideoConverter>,
    planar: VideoInfo,
    to_tile: Option<VideoConverter>,
    tile: VideoInfo,
    colorimetry: VideoColorimetry,
}

impl Scaler {
    pub fn new(
        input: &Arc<VideoInfo>,
        size: (usize, usize),
        mosaic: &VideoInfo,
    ) -> Result<Self, glib::BoolError> {
        let is_rgb = input.format_info().is_rgb();
        let colorimetry = if is_rgb { mosaic } else { input }.colorimetry();
        let i420 = |(width, height): (usize, usize)| {
            VideoInfo::builder(VideoFormat::I420, width as u32, height as u32)
                .fps(input.fps())
                .colorimetry(&colorimetry)
                .chroma_site(input.chroma_site())
        };
        let input_size = compute_frame_rect(input).size();
        let planar = match input.format() {
            VideoFormat::I420 => VideoInfo::clone(input),
            _ => (i420(input_size).interlace_mode(input.interlace_mode())).build()?,
        };
        let (blended, tile) = (i420(input_size).build()?, i420(size).build()?);
        Ok(Self {
            input: input.clone(),
            size,
            to_planar: (input.format() != VideoFormat::I420)
                .then(|| VideoConverter::new(input, &planar, None))
                .transpose()?,
            to_tile: (size != input_size)
                .then(|| VideoConverter::new(&blended, &tile, None))
                .transpose()?,
            planar,
            tile,
            colorimetry: mosaic.colorimetry(),
        })
    }

    pub fn matches(&self, input: &Arc<VideoInfo>, size: (usize, usize)) -> bool {
        Arc::ptr_eq(&self.input, input) && self.size == size
    }

    pub fn scale(&self, buffer: &gst::Buffer) -> Result<VideoFrame<Readable>, glib::BoolError> {
        let mut buffer = buffer.clone();
        if let Some(converter) = &self.to_planar {
            let flags = buffer.video_flags();
            buffer = convert_frame(converter, map_readable(buffer, &self.input)?, &self.planar)?;
            buffer.make_mut().set_video_flags(flags);
        }
        blend_fields(&mut buffer, &self.planar);
        if let Some(converter) = &self.to_tile {
            buffer = convert_frame(converter, map_readable(buffer, &self.planar)?, &self.tile)?;
        }
        convert_colorimetry(&mut buffer, &self.tile, &self.colorimetry);
        map_readable(buffer, &self.tile)
    }
}

fn buffer_size_error(_: gst::Buffer) -> glib::BoolError {
    glib::bool_error!("a frame is smaller than its caps say")
}

fn map_readable(
    buffer: gst::Buffer,
    info: &VideoInfo,
) -> Result<VideoFrame<Readable>, glib::BoolError> {
    VideoFrame::from_buffer_readable(buffer, info).map_err(buffer_size_error)
}

fn convert_frame(
    converter: &VideoConverter,
    frame: VideoFrame<Readable>,
    info: &VideoInfo,
) -> Result<gst::Buffer, glib::BoolError> {
    let output_buffer = gst::Buffer::with_size(info.size())?;
    let mut output =
        VideoFrame::from_buffer_writable(output_buffer, info).map_err(buffer_size_error)?;
    converter.frame(&frame, &mut output);
    Ok(output.into_buffer())
}
