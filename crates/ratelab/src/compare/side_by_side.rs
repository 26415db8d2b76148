//! Writes one video that tiles the source and each receiver's output.

use std::path::Path;
use std::sync::mpsc;

use anyhow::{Context, Result};
use gst::prelude::*;
use gst_video::VideoFrameRef;
use gst_video::prelude::*;

use super::comparison::Comparison;
use super::video_format::select_encoder_and_muxer;
use crate::clip::Clip;
use crate::harness::{self, Harness, HarnessInput};
use crate::progress;
use crate::viewer::Viewer;

pub fn write_video(comparison: &Comparison, path: &Path) -> Result<()> {
    let Comparison {
        clip,
        results,
        max_delay,
        ..
    } = comparison;
    let names: Vec<&str> = ["Source"]
        .into_iter()
        .chain(results.iter().map(|result| &*result.config.name))
        .collect();
    let columns = (names.len() as f64).sqrt().ceil() as usize;
    let rows = names.len().div_ceil(columns);
    let (width, height) = clip.size();
    let info = gst_video::VideoInfo::builder(
        clip.info.format(),
        width * columns as u32,
        height * rows as u32,
    );
    let info = info.fps(clip.info.fps()).build()?;

    let harness = Harness::new(&format!(
        "identity name=first ! {} ! filesink name=file async=false",
        select_encoder_and_muxer(path)?
    ))?;
    harness.element("file")?.set_property(
        "location",
        path.to_str().context("the file name must be UTF-8")?,
    );
    let input = harness.add_input(&harness.element("first")?, &info.to_caps()?)?;
    let labels = gst::ElementFactory::find("textoverlay")
        .map(|_| names.iter().map(|name| LabelOverlay::new(clip, name)));
    let labels: Option<Vec<LabelOverlay>> = labels.map(Iterator::collect).transpose()?;
    let viewers = results
        .iter()
        .map(|result| Viewer::new(clip, &result.transmission, Some(*max_delay)));
    let mut viewers: Vec<Viewer> = viewers.collect::<Result<_>>()?;
    if labels.is_none() {
        eprintln!(
            "textoverlay (gstreamer1.0-x) is missing, so the tiles have no names. They are: {}",
            names.join("; ")
        );
    }

    harness.start(&[&input])?;
    for source in
        progress::create_bar("Writing the video", clip.frames.len()).wrap_iter(clip.frames.iter())
    {
        let mut frame = gst::Buffer::from_mut_slice(vec![128; info.size()]);
        frame.make_mut().set_pts(source.pts());
        frame.make_mut().set_duration(source.duration());
        let mut canvas = VideoFrameRef::from_buffer_ref_writable(frame.make_mut(), &info)?;
        let pictures = [Ok(source.clone())]
            .into_iter()
            .chain(viewers.iter_mut().filter_map(Iterator::next));
        for (index, picture) in pictures.enumerate() {
            let mut picture = picture?;
            picture.make_mut().set_pts(source.pts());
            if let Some(labels) = &labels {
                picture = labels[index].draw_on(picture)?;
            }
            let tile = VideoFrameRef::from_buffer_ref_readable(&picture, &clip.info)?;
            copy_tile(&tile, &mut canvas, index % columns, index / columns)?;
        }
        drop(canvas);
        harness.push(&input, frame)?;
    }
    harness.finish(&[&input]).map(drop)
}

/// Draws a sender's name on pictures.
struct LabelOverlay {
    harness: Harness,
    input: HarnessInput,
    output: mpsc::Receiver<(gst::ClockTime, gst::Buffer)>,
}

impl LabelOverlay {
    fn new(clip: &Clip, name: &str) -> Result<Self> {
        let harness = Harness::new(
            "textoverlay name=text valignment=top halignment=left xpad=4 ypad=4 shaded-background=true \
             font-desc=\"Sans 16\" ! fakesink sync=false async=false",
        )?;
        let overlay = harness.element("text")?;
        overlay.set_property("text", gst::glib::markup_escape_text(name));
        let input = harness.add_input(&overlay, &clip.caps())?;
        let output = harness::observe_buffers(&overlay, |_, picture| picture.clone())?;
        harness.start(&[&input])?;
        Ok(Self {
            harness,
            input,
            output,
        })
    }

    fn draw_on(&self, picture: gst::Buffer) -> Result<gst::Buffer> {
        self.harness.push(&self.input, picture)?;
        Ok(self
            .output
            .try_recv()
            .context("textoverlay produced no output buffer")?
            .1)
    }
}

fn copy_tile(
    tile: &VideoFrameRef<&gst::BufferRef>,
    canvas: &mut VideoFrameRef<&mut gst::BufferRef>,
    column: usize,
    row: usize,
) -> Result<()> {
    for plane in 0..tile.n_planes() {
        let (width, height) = (
            tile.comp_width(plane) as usize,
            tile.comp_height(plane) as usize,
        );
        let (tile_stride, canvas_stride) = (
            tile.comp_stride(plane) as usize,
            canvas.comp_stride(plane) as usize,
        );
        let lines = canvas
            .plane_data_mut(plane)?
            .chunks_mut(canvas_stride)
            .skip(row * height);
        for (line, source) in lines.zip(tile.plane_data(plane)?.chunks(tile_stride).take(height)) {
            line[column * width..][..width].copy_from_slice(&source[..width]);
        }
    }
    Ok(())
}
