//! Sends one clip through one sender and a link, and records each frame's size and delay.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, mpsc};

use anyhow::{Context, Result, ensure};
use gst::prelude::*;
use ratecontrol_core::units::Bits;
use ratecontrol_netsim::scoring::{Deadline, FrameRecord};

use crate::clip::Clip;
use crate::harness::{self, Harness, HarnessInput};

/// Coded formats with one picture per buffer and no container.
pub const CODED_CAPS: &str = "video/x-h263; video/x-h261; video/x-vp8; video/x-vp9; video/x-av1; image/jpeg; \
     video/mpeg,systemstream=false; video/x-h264,stream-format=byte-stream,alignment=au; \
     video/x-h265,stream-format=byte-stream,alignment=au";

pub struct Frame {
    pub bits: u64,
    /// The rate controller's `stats` when the frame was output, if the sender has a controller.
    pub stats: Option<gst::Structure>,
    /// Time from the frame's timestamp to the arrival of its last bit; `None` if it was lost.
    pub delay: Option<gst::ClockTime>,
}

impl Frame {
    pub fn stat(&self, field: &str) -> Option<f64> {
        harness::read_stat(self.stats.as_ref()?, field)
    }

    /// `max_delay` is in ms.
    pub fn is_on_time(&self, max_delay: u32) -> bool {
        self.delay
            .is_some_and(|delay| Deadline::from_millis(max_delay).is_met(delay.into()))
    }
}

pub struct Transmission {
    /// The coded frames by their index in the clip. Skipped frames have no entry.
    pub frames: BTreeMap<usize, Frame>,
    /// The input of the scorer: one record for each frame of the clip.
    pub records: Vec<FrameRecord>,
    /// The link's rate in bit/s at each frame of the clip.
    pub link_rates: Vec<f64>,
    /// The received buffers with their frame indices, in order of arrival.
    pub received: Vec<(usize, gst::Buffer)>,
    pub caps: gst::Caps,
    pub warnings: Vec<String>,
}

impl Transmission {
    /// `sender` is a gst-launch fragment, and `link` is a `linksim` in virtual time.
    /// `before_frame` is called with each frame's timestamp before the frame is pushed.
    pub fn run(
        clip: &Clip,
        sender: &str,
        link: &gst::Element,
        mut before_frame: impl FnMut(gst::ClockTime),
    ) -> Result<Self> {
        let pipeline = SenderPipeline::new(clip, sender)?;
        pipeline.link_downstream(&[link])?;
        let arrived = harness::observe_buffers(link, |pad, buffer| {
            (harness::running_time(pad, buffer.dts()), buffer.clone())
        })?;
        let now = Arc::new(AtomicU64::new(0));
        stamp_dts_with_input_time(link, now.clone())?;

        let read_link_rate = || {
            harness::read_stat(&link.property::<gst::Structure>("stats"), "bitrate").unwrap_or(0.0)
        };
        let mut link_rates = Vec::with_capacity(clip.frames.len());
        pipeline.start()?;
        for (index, frame) in clip.frames.iter().enumerate() {
            now.store(clip.frame_time(index).nseconds(), Ordering::Relaxed);
            before_frame(clip.frame_time(index));
            pipeline.push_frame(frame)?;
            link_rates.push(read_link_rate());
        }
        let warnings = pipeline.finish()?;
        pipeline.into_transmission(clip, arrived.try_iter(), link_rates, warnings)
    }

    /// The coded frames that the delay bound applies to: all except the first.
    pub fn frames_after_first(&self) -> impl Iterator<Item = &Frame> + Clone {
        self.frames.values().skip(1)
    }

    /// Number of late or lost frames, excluding the first coded frame.
    pub fn late_count(&self, max_delay: u32) -> usize {
        self.frames_after_first()
            .filter(|frame| !frame.is_on_time(max_delay))
            .count()
    }

    pub fn skipped_count(&self) -> usize {
        self.link_rates.len() - self.frames.len()
    }
}

/// A coded frame's timestamp, with its arrival time and data.
pub type ReceivedFrame = (gst::ClockTime, (Option<gst::ClockTime>, gst::Buffer));

/// A pipeline around the sender under test, which records the coded frames.
pub struct SenderPipeline {
    harness: Harness,
    input: HarnessInput,
    coded_filter: gst::Element,
    coded_frames: mpsc::Receiver<(gst::ClockTime, Frame)>,
}

impl SenderPipeline {
    /// `sender` is a gst-launch fragment.
    pub fn new(clip: &Clip, sender: &str) -> Result<Self> {
        let harness = Harness::new(&format!(
            "capsfilter name=coded caps=\"{CODED_CAPS}\" fakesink name=end sync=false async=false"
        ))?;
        let sender = gst::parse::bin_from_description_full(
            sender,
            true,
            None,
            gst::ParseFlags::FATAL_ERRORS,
        )?;
        let coded_filter = harness.element("coded")?;
        harness.pipeline.add(&sender)?;
        (sender.link(&coded_filter).ok())
            .context("the sender must output coded video, such as H.263, H.264 or VP8")?;
        let input = harness.add_input(&sender, &clip.caps())?;

        let controller = find_rate_controller(&sender).map(|element| element.downgrade());
        let coded_frames = harness::observe_buffers(&coded_filter, move |_, buffer| Frame {
            bits: 8 * buffer.size() as u64,
            stats: (controller.as_ref().and_then(|weak| weak.upgrade()))
                .map(|element| element.property("stats")),
            delay: None,
        })?;
        Ok(Self {
            harness,
            input,
            coded_filter,
            coded_frames,
        })
    }

    /// The caps that the sender can output.
    pub fn offered_caps(&self) -> Result<gst::Caps> {
        Ok(self.src_pad()?.query_caps(None))
    }

    /// Links `elements` between the sender and the `fakesink`, and returns the sink pad of the latter.
    pub fn link_downstream(&self, elements: &[&gst::Element]) -> Result<gst::Pad> {
        let sink = self.harness.element("end")?;
        self.harness.pipeline.add_many(elements.iter().copied())?;
        gst::Element::link_many([&[&self.coded_filter], elements, &[&sink]].concat())?;
        sink.static_pad("sink").context("the sink has no pad")
    }

    pub fn start(&self) -> Result<()> {
        self.harness.start(&[&self.input])
    }

    pub fn push_frame(&self, frame: &gst::Buffer) -> Result<()> {
        self.harness.push(&self.input, frame.clone())
    }

    /// Returns the elements' warnings.
    pub fn finish(&self) -> Result<Vec<String>> {
        self.harness.finish(&[&self.input])
    }

    /// Matches the coded frames with the `arrived` frames by timestamp.
    pub fn into_transmission(
        self,
        clip: &Clip,
        arrived: impl IntoIterator<Item = ReceivedFrame>,
        link_rates: Vec<f64>,
        warnings: Vec<String>,
    ) -> Result<Transmission> {
        let mut frames: BTreeMap<usize, Frame> = BTreeMap::new();
        for (time, frame) in self.coded_frames.try_iter() {
            let bits = frame.bits;
            frames
                .entry(clip.frame_index_at(time))
                .and_modify(|first| first.bits += bits)
                .or_insert(frame);
        }
        let mut received = Vec::new();
        for (time, (arrival, buffer)) in arrived {
            let index = clip.frame_index_at(time);
            if let Some(frame) = frames.get_mut(&index) {
                frame.delay = arrival.map(|arrival| arrival.saturating_sub(clip.frame_time(index)));
            }
            received.push((index, buffer));
        }
        frames.split_off(&clip.frames.len());
        ensure!(!frames.is_empty(), "the sender produced no coded frame");
        let create_record = |index| {
            let (frame, capture_time) = (frames.get(&index), clip.frame_time(index));
            FrameRecord {
                capture_time: capture_time.into(),
                bits: Bits(frame.map_or(0, |frame| frame.bits)),
                delivery_time: frame.and_then(|frame| Some((capture_time + frame.delay?).into())),
                ..FrameRecord::default()
            }
        };
        Ok(Transmission {
            records: (0..clip.frames.len()).map(create_record).collect(),
            frames,
            link_rates,
            received,
            caps: self
                .src_pad()?
                .current_caps()
                .context("the sender set no output caps")?,
            warnings,
        })
    }

    fn src_pad(&self) -> Result<gst::Pad> {
        self.coded_filter
            .static_pad("src")
            .context("the capsfilter has no src pad")
    }
}

/// Finds this plugin's rate control element among the direct children of `sender`.
fn find_rate_controller(sender: &gst::Element) -> Option<gst::Element> {
    let children = sender.downcast_ref::<gst::Bin>()?.children();
    children.into_iter().find(|element| {
        element.has_property_with_type("stats", gst::Structure::static_type())
            && element
                .property::<gst::Structure>("stats")
                .has_field("frames-coded")
    })
}

/// Sets each buffer's DTS to `now`. A virtual-time link schedules by DTS, and the encoder's DTS does
/// not include the time for which it buffered the frame.
fn stamp_dts_with_input_time(link: &gst::Element, now: Arc<AtomicU64>) -> Result<()> {
    let pad = link
        .static_pad("sink")
        .context("the link has no sink pad")?;
    pad.add_probe(gst::PadProbeType::BUFFER, move |pad, info| {
        let now = gst::ClockTime::from_nseconds(now.load(Ordering::Relaxed));
        if let Some(timestamp) = harness::get_current_segment(pad)
            .and_then(|segment| segment.position_from_running_time(now))
            && let Some(buffer) = info.buffer_mut()
        {
            buffer.make_mut().set_dts(timestamp);
        }
        gst::PadProbeReturn::Ok
    });
    Ok(())
}
