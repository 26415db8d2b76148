//! Rectangle, tile and region-of-interest helpers for the mixer's tests and benchmark.

use gst::prelude::*;
use gst_video::VideoRegionOfInterestMeta;

use crate::testing::video::{PipelineRun, QCIF, RawVideo, Size, psnr};

/// OpenCV's face detector. It attaches `VideoRegionOfInterestMeta` and does not draw on the frame.
pub const FACEDETECT: &str =
    "videoconvert ! facedetect display=false min-size-width=20 min-size-height=20";

/// A rectangle in luma samples: left, top, width and height.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rect(pub usize, pub usize, pub usize, pub usize);

impl Rect {
    /// The QCIF tile at `tile_index` in a 2x2 CIF grid, in raster order.
    pub fn from_tile_index(tile_index: usize) -> Self {
        Self(
            tile_index % 2 * QCIF.0,
            tile_index / 2 * QCIF.1,
            QCIF.0,
            QCIF.1,
        )
    }

    pub fn offset_by(self, outer: Self) -> Self {
        Self(outer.0 + self.0, outer.1 + self.1, self.2, self.3)
    }

    /// Copies this rectangle's luma samples from `frame`, an I420 frame of `size`.
    pub fn crop_luma(self, frame: &[u8], size: Size) -> Vec<u8> {
        let rows = frame.chunks(size.0).skip(self.1).take(self.3);
        rows.map(|row| &row[self.0..][..self.2])
            .collect::<Vec<_>>()
            .concat()
    }

    pub fn compute_psnr(self, a: &[u8], b: &[u8], size: Size) -> f64 {
        psnr(&self.crop_luma(a, size), &self.crop_luma(b, size))
    }

    /// Returns a value from 0 (disjoint) to 1 (identical).
    pub fn intersection_over_union(self, other: Self) -> f64 {
        let overlap_length = |a: usize, a_length: usize, b: usize, b_length: usize| {
            (a + a_length).min(b + b_length).saturating_sub(a.max(b))
        };
        let intersection = overlap_length(self.0, self.2, other.0, other.2)
            * overlap_length(self.1, self.3, other.1, other.3);
        intersection as f64 / (self.2 * self.3 + other.2 * other.3 - intersection) as f64
    }
}

pub fn read_regions(buffer: &gst::BufferRef) -> Vec<Rect> {
    let to_rect =
        |(x, y, width, height)| Rect(x as usize, y as usize, width as usize, height as usize);
    let metas = buffer.iter_meta::<VideoRegionOfInterestMeta>();
    metas.map(|meta| to_rect(meta.rect())).collect()
}

/// Returns, for each frame, the regions that the element `detector` attaches.
pub fn detect_faces(video: &RawVideo, detector: &str) -> Vec<Vec<Rect>> {
    let run =
        PipelineRun::from_description(&format!("{} ! {detector}", video.source_description()))
            .expect_success();
    run.buffers().map(read_regions).collect()
}

/// Returns the number of frames in which a region of `detected` matches one of `reference`, and the
/// number of frames in which `reference` has any region.
pub fn count_matching_frames(detected: &[Vec<Rect>], reference: &[Vec<Rect>]) -> (usize, usize) {
    /// The intersection over union of two equal-sized rectangles that overlap by half their area.
    const MIN_IOU: f64 = 1.0 / 3.0;
    let frames = detected
        .iter()
        .zip(reference)
        .filter(|(_, reference)| !reference.is_empty());
    let has_match = |(detected, reference): &(&Vec<Rect>, &Vec<Rect>)| {
        (detected.iter()).any(|candidate| {
            reference
                .iter()
                .any(|expected| candidate.intersection_over_union(*expected) >= MIN_IOU)
        })
    };
    (frames.clone().filter(has_match).count(), frames.count())
}

/// Returns the displayed picture at each of `frame_count` frame times. `pictures` holds one decoded
/// picture per buffer of `run`; each is displayed until the timestamp of the next.
pub fn select_displayed_pictures<'a>(
    run: &PipelineRun,
    pictures: &'a [u8],
    fps: u64,
    frame_count: usize,
) -> Vec<&'a [u8]> {
    let (times, picture_bytes) = (run.timestamps_ms(), pictures.len() / run.samples.len());
    let find_displayed_index =
        |frame: u64| times.partition_point(|&time| time <= 1000 * frame / fps + 1) - 1;
    (0..frame_count as u64)
        .map(|frame| &pictures[find_displayed_index(frame) * picture_bytes..][..picture_bytes])
        .collect()
}

/// Returns the `tiles` array of the element's `stats` property.
pub fn get_tile_stats(element: &gst::Element) -> Vec<gst::Structure> {
    let tiles = element
        .property::<gst::Structure>("stats")
        .get::<gst::Array>("tiles");
    (tiles.unwrap_or_default().iter())
        .map(|tile| tile.get().unwrap())
        .collect()
}
