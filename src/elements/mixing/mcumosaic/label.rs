//! A participant's label. It is rendered once at a large size, and downscaled for each tile height.

use std::sync::{Arc, Mutex};

use gst::glib;
use gst::prelude::*;

/// Size of the rendering surface, in pixels. Longer text is clipped.
const RENDER_SIZE: (usize, usize) = (2048, 64);
const FONT: &str = "Sans Bold 48px";
/// Text is truncated to this length, since no more characters fit `RENDER_SIZE`.
const MAX_CHARACTERS: usize = 200;
/// Timeout for rendering. Loading a font for the first time can take several seconds.
const RENDER_TIMEOUT: gst::ClockTime = gst::ClockTime::from_seconds(30);
/// Luma level of the label's background.
pub(super) const BACKGROUND_LUMA: u8 = 16;

pub(super) struct Label {
    full_size: LumaBitmap,
    scaled_cache: Mutex<Vec<Arc<LumaBitmap>>>,
}

/// A luma-only image in row-major order.
pub(super) struct LumaBitmap {
    pub width: usize,
    pub height: usize,
    pub samples: Vec<u8>,
}

impl Label {
    /// Renders `text` with `textoverlay`. The error describes the step that failed.
    pub fn new(text: &str) -> Result<Self, String> {
        let (width, height) = RENDER_SIZE;
        let description = format!(
            "videotestsrc pattern=black ! video/x-raw,format=I420,width={width},height={height} \
             ! textoverlay name=overlay font-desc=\"{FONT}\" auto-resize=false wrap-mode=none halignment=left \
               valignment=center xpad=12 ypad=0 deltay=5 draw-shadow=false draw-outline=false ! fakesink name=sink"
        );
        let pipeline = gst::parse::launch_full(&description, None, gst::ParseFlags::FATAL_ERRORS)
            .map_err(|error| error.to_string())?;
        let child = |name| {
            (pipeline.downcast_ref::<gst::Bin>())
                .and_then(|bin| bin.by_name(name))
                .expect("the description names this element")
        };
        let replace_control = |character: char| {
            if character.is_control() {
                ' '
            } else {
                character
            }
        };
        let text: String = text
            .chars()
            .take(MAX_CHARACTERS)
            .map(replace_control)
            .collect();
        child("overlay").set_property("text", glib::markup_escape_text(&text));
        // A failed state change is detected below, as a missing sample.
        let _ = pipeline.set_state(gst::State::Paused);
        let _ = pipeline.state(RENDER_TIMEOUT);
        let sample: Option<gst::Sample> = child("sink").property("last-sample");
        let _ = pipeline.set_state(gst::State::Null);
        let buffer =
            sample.and_then(|sample| sample.buffer_owned()?.into_mapped_buffer_readable().ok());
        let full_size = buffer.and_then(|buffer| Some(crop_to_text(buffer.get(..width * height)?)));
        Ok(Self {
            full_size: full_size.ok_or("textoverlay produced no frame")?,
            scaled_cache: Mutex::default(),
        })
    }

    pub fn at_height(&self, height: usize) -> Arc<LumaBitmap> {
        let mut cache = self.scaled_cache.lock().unwrap();
        let cached = cache.iter().find(|bitmap| bitmap.height == height).cloned();
        cached.unwrap_or_else(|| {
            let bitmap = Arc::new(self.full_size.downscale(height));
            cache.push(bitmap.clone());
            bitmap
        })
    }
}

/// Crops `surface` to the width of its text plus a margin.
fn crop_to_text(surface: &[u8]) -> LumaBitmap {
    let rows = || surface.chunks(RENDER_SIZE.0);
    let end = rows()
        .filter_map(|row| row.iter().rposition(|&sample| sample > BACKGROUND_LUMA))
        .max();
    let width = end
        .map_or(0, |end| end + RENDER_SIZE.1 / 4)
        .min(RENDER_SIZE.0);
    LumaBitmap {
        width,
        height: RENDER_SIZE.1,
        samples: rows().flat_map(|row| &row[..width]).copied().collect(),
    }
}

impl LumaBitmap {
    /// Downscales to `height` with a box filter.
    fn downscale(&self, height: usize) -> Self {
        let width = self.width * height / self.height;
        let source_range = |position: usize| {
            let start = position * self.height / height;
            start..((position + 1) * self.height / height).max(start + 1)
        };
        let sample = |index: usize| {
            let (columns, rows) = (source_range(index % width), source_range(index / width));
            let count = columns.len() * rows.len();
            let samples = rows.flat_map(|row| &self.samples[row * self.width..][columns.clone()]);
            (samples.map(|&sample| usize::from(sample)).sum::<usize>() / count) as u8
        };
        Self {
            width,
            height,
            samples: (0..width * height).map(sample).collect(),
        }
    }
}
