//! Runs a sender pipeline in virtual time and records the output of its pacer.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use gst::prelude::*;

use crate::testing::common;

const FPS: f64 = 30.0;
/// IPv4 and UDP headers, in bytes.
const PACKET_OVERHEAD: u64 = 28;

/// A pipeline whose encoder is named `enc` and whose pacer is named `pacer`.
pub struct SenderHarness {
    pub pipeline: gst::Pipeline,
}

/// The packets that share a timestamp.
#[derive(Debug)]
pub struct PacedFrame {
    /// `time` in frame intervals at 30 fps.
    pub index: u64,
    pub time: f64,
    /// Size including `PACKET_OVERHEAD` for each packet.
    pub bits: u64,
    pub is_key_frame: bool,
    /// Seconds from the frame's timestamp until the pacer has sent its last bit.
    pub delay: f64,
}

pub struct SenderOutput {
    pub frames: Vec<PacedFrame>,
    pub warnings: Vec<String>,
    pipeline: gst::Pipeline,
}

impl SenderHarness {
    /// Appends a `fakesink` to `description`.
    pub fn new(description: &str) -> Self {
        Self {
            pipeline: common::launch(&format!("{description} ! fakesink async=false")),
        }
    }

    /// Sets a property just before a frame reaches the encoder.
    pub fn set_property_at(
        &self,
        frame: u64,
        element: &str,
        property: &'static str,
        value: impl ToString,
    ) {
        let (element, value) = (self.pipeline.by_name(element).unwrap(), value.to_string());
        self.call_before_frame(frame, move || {
            element.set_property_from_str(property, &value)
        });
    }

    pub fn request_key_frame_at(&self, frame: u64) {
        let pacer = self.pad("pacer", "sink");
        self.call_before_frame(frame, move || {
            pacer.push_event(gst_video::UpstreamForceKeyUnitEvent::builder().build());
        });
    }

    /// Drains `queue` before each frame is encoded. In real time the pacer limits how far the
    /// encoder runs ahead; in virtual time that would depend on thread scheduling.
    pub fn drain_before_each_frame(&self, queue: &str) {
        let (queue_sink, queue_src) = (self.pad(queue, "sink"), self.pad(queue, "src"));
        let probe_type = gst::PadProbeType::QUERY_DOWNSTREAM | gst::PadProbeType::PUSH;
        queue_src.add_probe(probe_type, |_, info| match info.query().unwrap().view() {
            gst::QueryView::Drain(_) => gst::PadProbeReturn::Handled,
            _ => gst::PadProbeReturn::Ok,
        });
        self.pad("enc", "sink")
            .add_probe(gst::PadProbeType::BUFFER, move |_, _| {
                queue_sink.query(&mut gst::query::Drain::new());
                gst::PadProbeReturn::Ok
            });
    }

    pub fn play(self) -> SenderOutput {
        let frames = Arc::new(Mutex::new(Vec::<PacedFrame>::new()));
        let recorded_frames = frames.clone();
        self.pad("pacer", "src")
            .add_probe(gst::PadProbeType::BUFFER, move |pad, info| {
                let (buffer, mut frames) =
                    (info.buffer().unwrap(), recorded_frames.lock().unwrap());
                let to_running_seconds = |timestamp: Option<gst::ClockTime>| {
                    let event = pad.sticky_event::<gst::event::Segment>(0)?;
                    let time = event
                        .segment()
                        .downcast_ref::<gst::ClockTime>()?
                        .to_running_time(timestamp?);
                    Some(time?.seconds_f64())
                };
                let time = to_running_seconds(buffer.pts()).unwrap_or_default();
                if frames.last().is_none_or(|frame| frame.time != time) {
                    frames.push(PacedFrame {
                        index: (time * FPS).round() as u64,
                        time,
                        bits: 0,
                        is_key_frame: !buffer.flags().contains(gst::BufferFlags::DELTA_UNIT),
                        delay: 0.0,
                    });
                }
                let (frame, bits) = (
                    frames.last_mut().unwrap(),
                    8 * (buffer.size() as u64 + PACKET_OVERHEAD),
                );
                let rate = pad.parent().unwrap().property::<u32>("bitrate");
                frame.bits += bits;
                frame.delay = to_running_seconds(buffer.dts()).unwrap()
                    + bits as f64 / f64::from(rate)
                    - time;
                gst::PadProbeReturn::Ok
            });
        let outcome = common::play(&self.pipeline);
        assert_eq!(outcome.error, None);
        SenderOutput {
            frames: std::mem::take(&mut frames.lock().unwrap()),
            warnings: outcome.warnings,
            pipeline: self.pipeline,
        }
    }

    fn pad(&self, element: &str, name: &str) -> gst::Pad {
        self.pipeline
            .by_name(element)
            .unwrap()
            .static_pad(name)
            .unwrap()
    }

    pub fn call_before_frame(&self, frame: u64, action: impl Fn() + Send + Sync + 'static) {
        let input = self.pad("enc", "sink").peer().unwrap();
        input.add_probe(gst::PadProbeType::BUFFER, move |_, info| {
            if (info.buffer().unwrap().pts().unwrap().seconds_f64() * FPS).round() as u64 == frame {
                action();
            }
            gst::PadProbeReturn::Ok
        });
    }
}

impl SenderOutput {
    /// Returns the indices of frames whose `delay` exceeds `max_delay` ms, excluding the first
    /// frame.
    pub fn late_frames(&self, max_delay: u32) -> Vec<u64> {
        let is_late = |frame: &&PacedFrame| frame.delay > f64::from(max_delay) / 1000.0 + 1e-6;
        self.frames[1..]
            .iter()
            .filter(is_late)
            .map(|frame| frame.index)
            .collect()
    }

    pub fn key_frames(&self) -> Vec<u64> {
        self.frames
            .iter()
            .filter(|frame| frame.is_key_frame)
            .map(|frame| frame.index)
            .collect()
    }

    /// Returns the bitrate, including packet overhead, of the frames with a timestamp in `seconds`.
    pub fn offered_rate(&self, seconds: Range<f64>) -> f64 {
        let frames_in_range = self
            .frames
            .iter()
            .filter(|frame| seconds.contains(&(frame.time + 1e-4)));
        frames_in_range.map(|frame| frame.bits).sum::<u64>() as f64 / (seconds.end - seconds.start)
    }

    pub fn stats(&self, element: &str) -> gst::Structure {
        self.pipeline.by_name(element).unwrap().property("stats")
    }

    pub fn counter(&self, element: &str, name: &str) -> u64 {
        self.stats(element).get(name).unwrap()
    }
}

impl Drop for SenderOutput {
    fn drop(&mut self) {
        self.pipeline.set_state(gst::State::Null).unwrap();
    }
}
