//! Decodes a transmission, and yields the picture that is displayed at each frame's deadline.

use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Context, Result};
use gst::prelude::*;
use ratecontrol_netsim::scoring::{Deadline, FrameRecord, Picture, Screen};

use crate::clip::Clip;
use crate::harness::{self, Harness, HarnessInput};
use crate::measure;
use crate::transmission::Transmission;

/// Allowance for the delay of the first picture. Frames before this time are excluded from all means.
const STARTUP_SECONDS: f64 = 0.6;
/// Preferred, because their output is the same on every machine. Other decoders are a fallback.
const DECODERS: [&str; 7] = [
    "x263dec",
    "h261dec",
    "avdec_h264",
    "avdec_h265",
    "vp8dec",
    "vp9dec",
    "av1dec",
];

/// The index of the first frame after the start-up period, or of the last frame if the clip is shorter.
pub fn find_first_scored_index(clip: &Clip) -> usize {
    ((STARTUP_SECONDS * clip.fps()).round() as usize).min(clip.frames.len() - 1)
}

/// Returns the luma PSNR of each frame of the clip against the picture displayed at its deadline.
pub fn measure_displayed_psnr(
    clip: &Clip,
    transmission: &Transmission,
    max_delay: Option<u32>,
) -> Result<Vec<f64>> {
    let pairs = clip
        .frames
        .iter()
        .zip(Viewer::new(clip, transmission, max_delay)?);
    pairs
        .map(|(source, displayed)| {
            Ok(measure::compute_capped_psnr(
                &clip.extract_luma(source)?,
                &clip.extract_luma(&*displayed?)?,
            ))
        })
        .collect()
}

pub fn compute_mean_after_startup(clip: &Clip, values: &[f64]) -> f64 {
    measure::mean(values[find_first_scored_index(clip)..].iter().copied())
}

/// For each frame of the clip, yields the newest picture received by its deadline, or a grey picture
/// before the first. It decodes lazily, and sends no key frame requests.
pub struct Viewer<'a> {
    records: std::slice::Iter<'a, FrameRecord>,
    screen: Screen<Decoder<'a>>,
    displayed: gst::Buffer,
}

impl<'a> Viewer<'a> {
    /// `max_delay` is in ms. With `None`, every received frame is on time.
    pub fn new(
        clip: &'a Clip,
        transmission: &'a Transmission,
        max_delay: Option<u32>,
    ) -> Result<Self> {
        let deadline = max_delay.map_or(Deadline::UNLIMITED, Deadline::from_millis);
        Ok(Self {
            records: transmission.records.iter(),
            screen: Screen::new(Decoder::new(clip, transmission)?, deadline),
            displayed: gst::Buffer::from_mut_slice(vec![128; clip.info.size()]),
        })
    }
}

impl Iterator for Viewer<'_> {
    type Item = Result<gst::Buffer>;

    fn next(&mut self) -> Option<Self::Item> {
        match self.screen.advance(self.records.next()?.capture_time) {
            Some(Ok(picture)) => self.displayed = picture,
            Some(Err(error)) => return Some(Err(error)),
            None => {}
        }
        Some(Ok(self.displayed.clone()))
    }
}

struct Decoder<'a> {
    clip: &'a Clip,
    transmission: &'a Transmission,
    harness: Harness,
    /// `None` once the stream has ended.
    input: Option<HarnessInput>,
    coded_frames: std::slice::Iter<'a, (usize, gst::Buffer)>,
    pictures: mpsc::Receiver<(gst::ClockTime, gst::Buffer)>,
}

impl<'a> Decoder<'a> {
    fn new(clip: &'a Clip, transmission: &'a Transmission) -> Result<Self> {
        let (width, height) = clip.size();
        let harness = Harness::new(&format!(
            "{} name=decoder ! videoconvertscale add-borders=false ! \
             capsfilter name=shown caps=video/x-raw,format=I420,width={width},height={height} ! \
             fakesink sync=false async=false",
            find_decoder(&transmission.caps)?.name()
        ))?;
        let input = harness.add_input(&harness.element("decoder")?, &transmission.caps)?;
        let pictures =
            harness::observe_buffers(&harness.element("shown")?, |_, picture| picture.clone())?;
        harness.start(&[&input])?;
        Ok(Self {
            clip,
            transmission,
            harness,
            input: Some(input),
            coded_frames: transmission.received.iter(),
            pictures,
        })
    }

    fn decode_next_picture(&mut self) -> Result<Option<(usize, gst::Buffer)>> {
        loop {
            if let Ok((time, picture)) = self.pictures.try_recv() {
                return Ok(Some((self.clip.frame_index_at(time), picture)));
            }
            let Some(input) = &self.input else {
                return Ok(None);
            };
            if let Some((index, buffer)) = self.coded_frames.next() {
                let mut buffer = buffer.clone();
                buffer.make_mut().set_pts(self.clip.frame_time(*index));
                buffer.make_mut().set_dts(None);
                self.harness
                    .push(input, buffer)
                    .context("decoding failed")?;
            } else {
                self.harness.finish(&[input]).context("decoding failed")?;
                self.input = None;
            }
        }
    }
}

impl Iterator for Decoder<'_> {
    type Item = Picture<Result<gst::Buffer>>;

    /// An error is returned as a final picture that is due immediately.
    fn next(&mut self) -> Option<Self::Item> {
        Some(match self.decode_next_picture().transpose()? {
            Ok((index, picture)) => {
                let capture_time = self.clip.frame_time(index).into();
                let record = self.transmission.records.get(index);
                Picture {
                    capture_time,
                    delivery_time: (record.and_then(|record| record.delivery_time))
                        .unwrap_or(capture_time),
                    content: Ok(picture),
                }
            }
            Err(error) => {
                self.input = None;
                self.pictures.try_iter().for_each(drop);
                Picture {
                    capture_time: Duration::ZERO,
                    delivery_time: Duration::ZERO,
                    content: Err(error),
                }
            }
        })
    }
}

fn find_decoder(caps: &gst::Caps) -> Result<gst::ElementFactory> {
    let kind = gst::ElementFactoryType::DECODER;
    let fallbacks = gst::ElementFactory::factories_with_type(kind, gst::Rank::MARGINAL);
    let format = caps
        .structure(0)
        .map(|structure| structure.name().as_str())
        .unwrap_or_default();
    (DECODERS
        .into_iter()
        .filter_map(gst::ElementFactory::find)
        .chain(fallbacks))
    .find(|factory| factory.can_sink_any_caps(caps) && !factory.klass().contains("Bin"))
    .with_context(|| format!("no decoder for {format} is installed; install gstreamer1.0-libav"))
}
