//! Chooses the mosaic's size and frame rate, which then remain fixed.

use std::sync::Arc;

use gst_video::{VideoFormat, VideoInfo};

use super::composer::compute_relative_pixel_aspect;
use super::input_queue::compute_frame_rect;
use super::settings::{MAX_SIDE, PixelAspect, Placement};
use ratecontrol_core::control::macroblock::mixing::{Arrangement, MACROBLOCK_SIZE, Rect};
use ratecontrol_h26x::{Format, Standard};

/// The default size. Also the minimum for a live mosaic, because more participants may join.
pub(super) const CIF: (usize, usize) = (352, 288);
const DEFAULT_FRAME_RATE: i32 = 30;
/// Maximum size of an automatic grid, in pixels. Larger grids are scaled down.
const MAX_GRID_SIZE: (usize, usize) = (1920, 1152);
const MAX_FRAME_RATE: i32 = 1000;
pub(super) const SQUARE: gst::Fraction = gst::Fraction::from_integer(1);

pub(super) fn sink_caps() -> gst::Caps {
    gst_video::VideoCapsBuilder::new()
        .width_range(1..=2 * MAX_SIDE)
        .height_range(1..=2 * MAX_SIDE)
        .build()
}

pub(super) fn src_caps() -> gst::Caps {
    let side = gst::IntRange::with_step(MACROBLOCK_SIZE as i32, MAX_SIDE, 2);
    gst_video::VideoCapsBuilder::new()
        .format(VideoFormat::I420)
        .framerate_range(gst::Fraction::new(1, 3600)..=gst::Fraction::new(MAX_FRAME_RATE, 1))
        .field("width", side)
        .field("height", side)
        .build()
}

/// A pad's placement, and its format once negotiated.
pub(super) type ParticipantFormat = (Placement, Option<Arc<VideoInfo>>);

/// Returns the picture size in its own pixels, or in square pixels if `is_square` is set.
pub(super) fn picture_size(info: &VideoInfo, is_square: bool) -> (usize, usize) {
    let (width, height) = compute_frame_rect(info).size();
    let [par_width, par_height] =
        [info.par().numer(), info.par().denom()].map(|term| term.max(1) as usize);
    match is_square {
        true => (
            (width * par_width / par_height).clamp(1, MAX_SIDE as usize),
            height,
        ),
        false => (width, height),
    }
}

/// Returns the mosaic size that shows every participant without downscaling.
fn compute_natural_size(
    participants: &[ParticipantFormat],
    first: &VideoInfo,
    is_square: bool,
) -> (usize, usize) {
    let (automatic, positioned): (Vec<_>, Vec<_>) = participants
        .iter()
        .partition(|participant| participant.0.is_automatic());
    let side = Arrangement::Grid.shape(automatic.len()).columns;
    let largest = (automatic.iter().flat_map(|participant| &participant.1))
        .map(|info| Rect::from_size(picture_size(info, is_square)))
        .max_by_key(|area| area.area());
    let grid = largest.map_or((0, 0), |cell| {
        if side == 1 {
            return cell.size();
        }
        let max_scale =
            |max_length: usize, length: usize| (max_length / side) as f64 / length as f64;
        let scale =
            max_scale(MAX_GRID_SIZE.0, cell.width).min(max_scale(MAX_GRID_SIZE.1, cell.height));
        let grid_length = |length: usize| {
            side * ((length as f64 * scale.min(1.0)) as usize).next_multiple_of(MACROBLOCK_SIZE)
        };
        (grid_length(cell.width), grid_length(cell.height))
    });
    let cells = positioned.iter().map(|(placement, info)| {
        let info = info.as_deref().unwrap_or(first);
        placement.cell(
            picture_size(info, is_square),
            if is_square {
                1.0
            } else {
                compute_relative_pixel_aspect(info, first)
            },
        )
    });
    cells.fold(grid, |(width, height), cell| {
        (
            width.max(cell.x + cell.width),
            height.max(cell.y + cell.height),
        )
    })
}

/// Returns the format in `allowed` that is nearest to the participants' formats.
pub(super) fn choose_caps(
    allowed: &gst::Caps,
    participants: &[ParticipantFormat],
    is_live: bool,
    pixel_aspect: PixelAspect,
) -> Option<gst::Caps> {
    let known_formats = || {
        participants
            .iter()
            .flat_map(|participant| participant.1.as_deref())
    };
    let first = known_formats().next();
    let size = |is_square| {
        (first.map(|first| compute_natural_size(participants, first, is_square)))
            .filter(|&(width, height)| width * height >= if is_live { CIF.0 * CIF.1 } else { 1 })
            .unwrap_or(CIF)
    };
    let default_rate = gst::Fraction::new(DEFAULT_FRAME_RATE, 1);
    let expected =
        (is_live && known_formats().count() < participants.len()).then_some(default_rate);
    let input_rates = known_formats()
        .map(|info| info.fps())
        .filter(|rate| rate.numer() > 0);
    let rate = input_rates.chain(expected).max().unwrap_or(default_rate);
    let par = first.map_or(SQUARE, |first| first.par());
    find_nearest_caps(allowed, size, rate, (pixel_aspect, par))
}

/// `size` returns the preferred size, in square pixels if its argument is true. `par` is the first
/// participant's pixel aspect ratio.
pub(super) fn find_nearest_caps(
    allowed: &gst::Caps,
    size: impl Fn(bool) -> (usize, usize),
    rate: gst::Fraction,
    (pixel_aspect, par): (PixelAspect, gst::Fraction),
) -> Option<gst::Caps> {
    let (par_width, par_height) = Format::STANDARD_ASPECT;
    let is_standard_size = |caps: &gst::Caps| {
        VideoInfo::from_caps(caps).is_ok_and(|info| {
            Standard::H263
                .sizes()
                .contains(&compute_frame_rect(&info).size())
        })
    };
    match pixel_aspect {
        PixelAspect::FirstParticipant => fixate_caps(allowed, size(false), rate, par),
        PixelAspect::Square => fixate_caps(allowed, size(true), rate, SQUARE),
        PixelAspect::H26xStandard => fixate_caps(
            allowed,
            size(false),
            rate,
            gst::Fraction::new(par_width.into(), par_height.into()),
        )
        .filter(is_standard_size)
        .or_else(|| fixate_caps(allowed, size(true), rate, SQUARE)),
    }
}

fn fixate_caps(
    allowed: &gst::Caps,
    size: (usize, usize),
    rate: gst::Fraction,
    par: gst::Fraction,
) -> Option<gst::Caps> {
    let candidates = allowed.iter().filter_map(|structure| {
        let mut fields = structure.to_owned();
        fields.fixate_field_nearest_int("width", size.0 as i32);
        // If downstream constrains only the width, scale the height to preserve the aspect ratio.
        let width = fields.get::<i32>("width").ok()?;
        let scale =
            Some(f64::from(width) / size.0 as f64).filter(|scale| (scale - 1.0).abs() > 0.05);
        fields.fixate_field_nearest_int("height", (size.1 as f64 * scale.unwrap_or(1.0)) as i32);
        let height = fields.get::<i32>("height").ok()?;
        let log_error =
            |actual: i32, preferred: usize| (f64::from(actual) / preferred as f64).ln().abs();
        Some((log_error(width, size.0) + log_error(height, size.1), fields))
    });
    let (_, mut fields) = candidates.min_by(|a, b| a.0.total_cmp(&b.0))?;
    for (name, preferred) in [("framerate", rate), ("pixel-aspect-ratio", par)] {
        if !fields.has_field(name) {
            fields.set(name, preferred);
        }
        fields.fixate_field_nearest_fraction(name, preferred);
    }
    // H.261 and H.263 support only progressive BT.601.
    for (name, preferred) in [("colorimetry", "bt601"), ("interlace-mode", "progressive")] {
        if !fields.has_field(name) {
            fields.set(name, preferred);
        }
        fields.fixate_field_str(name, preferred);
    }
    fields.fixate();
    Some(fields.into())
}
