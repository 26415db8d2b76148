//! A video clip, decoded into memory.

use std::path::Path;
use std::sync::Mutex;

use anyhow::{Context, Result, bail, ensure};
use gst::prelude::*;
use gst_video::prelude::*;

use crate::harness::Harness;

pub type Size = (u32, u32);
pub const QCIF: Size = (176, 144);
pub const CIF: Size = (352, 288);
const DIMENSION_RANGE: std::ops::RangeInclusive<u32> = 16..=4096;

/// A larger video is downscaled to fit this size, in landscape or portrait orientation.
const DEFAULT_MAX_SIZE: Size = (1280, 720);
const MAX_CLIP_BYTES: f64 = (4u64 << 30) as f64;
/// Frame rate of a video that declares none, and of the standard sequences regardless of their header.
const DEFAULT_FPS: i32 = 30;
/// Allowed difference between declared and decoded duration; an audio track may be slightly longer.
const DURATION_TOLERANCE_SECONDS: f64 = 0.5;
const DECODE_TIMEOUT: gst::ClockTime = gst::ClockTime::from_seconds(30);
/// A zone plate behind a moving ball. A plain pan would need almost no bits.
const TEST_PATTERN: &str = "videotestsrc pattern=zone-plate kx2=12 ky2=9 kt=4 ! video/x-raw,width=352,height=288,framerate=30/1 ! mix. \
     videotestsrc pattern=ball foreground-color=0xffffd040 background-color=0xb0204870 \
     ! video/x-raw,format=AYUV,width=352,height=288,framerate=30/1 ! compositor name=mix";

/// Resolution, frame rate and duration that a video is converted to.
#[derive(Clone, Copy)]
pub struct ClipFormat {
    /// `None` keeps the video's resolution, up to `DEFAULT_MAX_SIZE`.
    pub size: Option<Size>,
    pub frame_rate: FrameRate,
    /// Maximum duration to decode.
    pub seconds: f64,
}

#[derive(Clone, Copy)]
pub enum FrameRate {
    Native,
    /// Drops or duplicates frames to reach this many frames per second.
    Resampled(i32),
    /// Treats the file as 30 fps, and keeps every n-th frame.
    Decimated(usize),
}

/// I420 frames with evenly spaced timestamps from zero.
#[derive(Clone)]
pub struct Clip {
    pub info: gst_video::VideoInfo,
    pub frames: Vec<gst::Buffer>,
}

impl Clip {
    pub fn load(path: &Path, format: ClipFormat) -> Result<Self> {
        let read = || {
            let file = path.canonicalize()?;
            ensure!(file.is_file(), "not a file");
            let uri = gst::glib::filename_to_uri(file, None)?;
            // A URI contains no character that needs escaping in a quoted gst-launch value.
            Self::from_launch_line(&format!("uridecodebin uri=\"{uri}\""), format)
        };
        read().with_context(|| format!("cannot read {}", path.display()))
    }

    pub fn test_pattern(format: ClipFormat) -> Result<Self> {
        Self::from_launch_line(TEST_PATTERN, format)
    }

    /// Decodes the output of `source`, a gst-launch fragment.
    pub fn from_launch_line(source: &str, format: ClipFormat) -> Result<Self> {
        let (resample, step) = match format.frame_rate {
            FrameRate::Decimated(step) => ("", step),
            _ => ("videorate skip-to-first=true !", 1),
        };
        let harness = Harness::new(&format!(
            "{source} ! videoconvert name=first ! videoflip name=upright video-direction=auto ! {resample} \
             videoconvertscale method=lanczos add-borders=false ! capsfilter name=output_caps ! \
             appsink name=sink sync=false max-buffers=2"
        ))?;
        stamp_untimed_frames(&harness)?;
        set_caps_on_first_frame(&harness, format)?;
        let sink: gst_app::AppSink = harness
            .element("sink")?
            .downcast()
            .expect("the element named sink is an appsink");
        // A failed state change also posts an error message, which `pull_sample` returns.
        let _ = harness.pipeline.set_state(gst::State::Playing);

        let mut sample = pull_sample(&harness, &sink)?;
        let caps = sample
            .as_ref()
            .and_then(|sample| sample.caps())
            .context("the input contains no video frames")?;
        let decoded = gst_video::VideoInfo::from_caps(caps)?;
        let fps = match format.frame_rate {
            FrameRate::Decimated(step) => gst::Fraction::new(DEFAULT_FPS, step as i32),
            _ => decoded.fps(),
        };
        let info =
            gst_video::VideoInfo::builder(decoded.format(), decoded.width(), decoded.height());
        let mut clip = Self {
            info: info.fps(fps).colorimetry(&bt601()).build()?,
            frames: Vec::new(),
        };
        let requested_frames = (format.seconds * clip.fps()).round().max(1.0);
        let max_frames = (MAX_CLIP_BYTES / clip.info.size() as f64).floor();
        let duration = harness.pipeline.query_duration::<gst::ClockTime>();

        ensure!(
            duration.map_or(requested_frames, |duration| requested_frames
                .min(duration.seconds_f64() * clip.fps()))
                <= max_frames,
            "at this size {:.0} s fit the limit of 4 GiB; reduce --seconds or --size",
            (max_frames / clip.fps()).floor()
        );

        for index in 0.. {
            let Some(buffer) = sample.as_ref().and_then(|sample| sample.buffer()) else {
                break;
            };
            if index % step == 0 {
                clip.append_frame(buffer)?;
            }
            if clip.frames.len() as f64 >= requested_frames.min(max_frames) {
                break;
            }
            sample = pull_sample(&harness, &sink)?;
        }
        let decoded_seconds = clip.seconds();
        if let Some(declared_seconds) = duration.map(|duration| duration.seconds_f64())
            && sample.is_none()
            && !matches!(format.frame_rate, FrameRate::Decimated(_))
            && decoded_seconds + DURATION_TOLERANCE_SECONDS < declared_seconds
        {
            eprintln!(
                "Warning: the video ends after {decoded_seconds:.1} s of the {declared_seconds:.1} s that its file states. The file may be truncated."
            );
        }
        Ok(clip)
    }

    /// Copies only the pixels: a camera's buffers would not carry a decoder's metas and flags.
    fn append_frame(&mut self, buffer: &gst::BufferRef) -> Result<()> {
        let mut frame = gst::Buffer::with_size(self.info.size())?;
        let (frame_ref, index) = (frame.make_mut(), self.frames.len());
        frame_ref.set_pts(self.frame_time(index));
        frame_ref.set_duration(self.frame_time(index + 1) - self.frame_time(index));
        gst_video::VideoFrameRef::from_buffer_ref_readable(buffer, &self.info)?.copy(
            &mut gst_video::VideoFrameRef::from_buffer_ref_writable(frame_ref, &self.info)?,
        )?;
        self.frames.push(frame);
        Ok(())
    }

    pub fn caps(&self) -> gst::Caps {
        self.info
            .to_caps()
            .expect("I420 video info converts to caps")
    }

    pub fn size(&self) -> Size {
        (self.info.width(), self.info.height())
    }

    pub fn fps(&self) -> f64 {
        f64::from(self.info.fps().numer()) / f64::from(self.info.fps().denom())
    }

    pub fn seconds(&self) -> f64 {
        self.frames.len() as f64 / self.fps()
    }

    pub fn frame_time(&self, index: usize) -> gst::ClockTime {
        let fps = self.info.fps();
        let time = gst::ClockTime::SECOND
            .mul_div_floor(index as u64 * fps.denom() as u64, fps.numer() as u64);
        time.expect("the frame time fits in a ClockTime")
    }

    pub fn frame_index_at(&self, time: gst::ClockTime) -> usize {
        (time.seconds_f64() * self.fps()).round() as usize
    }

    /// Returns the luma plane of `picture`, which has this clip's format, without stride padding.
    pub fn extract_luma(&self, picture: &gst::BufferRef) -> Result<Vec<u8>> {
        extract_luma(picture, &self.info)
    }
}

pub fn parse_size(text: &str) -> Result<Size> {
    let text = text.to_lowercase();
    let dimensions = match text.as_str() {
        "qcif" => Some(QCIF),
        "cif" => Some(CIF),
        "4cif" => Some((704, 576)),
        "360p" => Some((640, 360)),
        "720p" => Some((1280, 720)),
        "1080p" => Some((1920, 1080)),
        _ => (text.split_once(['x', '×']))
            .and_then(|(width, height)| width.parse().ok().zip(height.parse().ok())),
    };
    dimensions
        .filter(|(width, height)| {
            [width, height]
                .iter()
                .all(|&dimension| DIMENSION_RANGE.contains(dimension) && dimension % 2 == 0)
        })
        .ok_or_else(|| {
            anyhow::anyhow!(
                "expected a name such as cif, or even dimensions from 16 to 4096 such as 640x360"
            )
        })
}

pub fn extract_luma(picture: &gst::BufferRef, info: &gst_video::VideoInfo) -> Result<Vec<u8>> {
    let frame = gst_video::VideoFrameRef::from_buffer_ref_readable(picture, info)?;
    let rows = frame
        .plane_data(0)?
        .chunks(frame.plane_stride()[0] as usize);
    let rows = rows
        .take(info.height() as usize)
        .map(|row| &row[..info.width() as usize]);
    Ok(rows.collect::<Vec<_>>().concat())
}

/// The colorimetry of every clip. No encoder converts it, so decoded samples are comparable with
/// the source samples.
fn bt601() -> gst_video::VideoColorimetry {
    "bt601".parse().expect("a known colorimetry")
}

/// Returns `None` at the end of the stream.
fn pull_sample(harness: &Harness, sink: &gst_app::AppSink) -> Result<Option<gst::Sample>> {
    const POLL_INTERVAL: gst::ClockTime = gst::ClockTime::from_mseconds(50);
    for _ in 0..DECODE_TIMEOUT / POLL_INTERVAL {
        if let Some(sample) = sink.try_pull_sample(POLL_INTERVAL) {
            return Ok(Some(sample));
        }
        if let Some(error) = harness.pop_error() {
            let has_video = harness
                .element("first")?
                .sink_pads()
                .iter()
                .any(gst::Pad::is_linked);
            return Err(if has_video {
                error
            } else {
                error.context("found no video that GStreamer can decode")
            });
        }
        if sink.is_eos() {
            return Ok(None);
        }
    }
    bail!(
        "decoding timed out: no frame for {} s",
        DECODE_TIMEOUT.seconds()
    )
}

/// A raw H.264 stream may have no timestamps, and `videorate` drops frames without a PTS.
fn stamp_untimed_frames(harness: &Harness) -> Result<()> {
    let pad =
        (harness.element("first")?.static_pad("src")).context("the element has no src pad")?;
    let next_pts = Mutex::new(gst::ClockTime::ZERO);
    pad.add_probe(gst::PadProbeType::BUFFER, move |_, info| {
        if let Some(frame) = info.buffer_mut() {
            let mut next_pts = next_pts.lock().unwrap();
            let time = frame.pts().unwrap_or(*next_pts);
            *next_pts =
                time + (frame.duration()).unwrap_or(gst::ClockTime::SECOND / DEFAULT_FPS as u64);
            frame.make_mut().set_pts(time);
        }
        gst::PadProbeReturn::Ok
    });
    Ok(())
}

/// Sets the output caps at the first buffer, because the orientation tag arrives after the input
/// caps. Later resolution changes are scaled to these caps.
fn set_caps_on_first_frame(harness: &Harness, format: ClipFormat) -> Result<()> {
    let filter = harness.element("output_caps")?;
    let pad = harness
        .element("upright")?
        .static_pad("src")
        .context("the element has no src pad")?;
    pad.add_probe(gst::PadProbeType::BUFFER, move |pad, _| {
        let caps = pad.current_caps();
        let Some(input_info) = caps.and_then(|caps| gst_video::VideoInfo::from_caps(&caps).ok())
        else {
            return gst::PadProbeReturn::Ok;
        };
        let (width, height) = format
            .size
            .unwrap_or_else(|| fit_default_size((input_info.width(), input_info.height())));
        let fps = match format.frame_rate {
            FrameRate::Resampled(fps) => fps.into(),
            FrameRate::Native if input_info.fps().numer() == 0 => DEFAULT_FPS.into(),
            _ => input_info.fps(),
        };
        let caps = gst_video::VideoCapsBuilder::new()
            .format(gst_video::VideoFormat::I420)
            .width(width as i32)
            .height(height as i32)
            .framerate(fps)
            .field("colorimetry", bt601().to_string());
        filter.set_property("caps", caps.build());
        gst::PadProbeReturn::Remove
    });
    Ok(())
}

/// Fits a size into `DEFAULT_MAX_SIZE`, in multiples of 4, which all encoders except H.261 accept.
fn fit_default_size((width, height): Size) -> Size {
    let (max_long_side, max_short_side) = DEFAULT_MAX_SIZE;
    let scale = (f64::from(max_long_side) / f64::from(width.max(height)))
        .min(f64::from(max_short_side) / f64::from(width.min(height)))
        .min(1.0);
    let dimension =
        |dimension: u32| 4 * ((f64::from(dimension) * scale / 4.0).round() as u32).max(4);
    (dimension(width), dimension(height))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn default_size_is_bounded_and_a_multiple_of_four() {
        assert_eq!(fit_default_size(CIF), CIF);
        assert_eq!(fit_default_size((3840, 2160)), (1280, 720));
        assert_eq!(fit_default_size((1080, 1920)), (720, 1280));
        assert_eq!(fit_default_size((321, 3)), (320, 16));
    }
}
