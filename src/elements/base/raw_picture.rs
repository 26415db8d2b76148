//! Converts a mapped I420 frame to the [`Picture`] that the codecs use.

use gst_video::prelude::*;
use gst_video::{VideoFrameRef, VideoInfo};

use ratecontrol_h26x::Picture;

pub(crate) const UNREADABLE: &str = "A raw frame is smaller than its caps say, or cannot be read. \
    Put rawvideoparse after the source if it comes from a file.";

/// Returns `None` if the planes of `frame` are too small for the size in `info`.
pub(crate) fn picture_from_frame<'a>(
    frame: &'a VideoFrameRef<&gst::BufferRef>,
    info: &VideoInfo,
) -> Option<Picture<'a>> {
    let size = (info.width() as usize, info.height() as usize);
    picture_from_planes(size, frame.planes_data(), frame.plane_stride())
}

pub(crate) fn picture_from_planes<'a>(
    (width, height): (usize, usize),
    planes: [&'a [u8]; 4],
    strides: &[i32],
) -> Option<Picture<'a>> {
    let stride = |index: usize| {
        let (stride, shift) = (
            usize::try_from(strides[index]).ok()?,
            usize::from(index > 0),
        );
        let (width, height) = (width >> shift, height >> shift);
        let required_length = stride * height.saturating_sub(1) + width;
        (stride >= width.max(1) && planes[index].len() >= required_length).then_some(stride)
    };
    Some(Picture {
        width,
        height,
        planes: [planes[0], planes[1], planes[2]],
        strides: [stride(0)?, stride(1)?, stride(2)?],
    })
}
