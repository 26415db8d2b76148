//! Keeps the timing of a stream with skipped frames in AVI.
//!
//! AVI has no timestamps: chunk `n` is shown at `n / framerate`, and an empty chunk repeats the
//! previous picture. `avimux` writes one chunk per buffer and ignores gap events. The empty buffers
//! are inserted at its sink pad, so that parsers and the other branches of a `tee` never get them.

use std::sync::Mutex;

use gst::glib;
use gst::prelude::*;

use super::receivers::find_consumers;
use crate::signal::link::running_time;

/// Fraction of a frame interval by which the end of a gap may be rounded up.
const GAP_END_TOLERANCE: f64 = 0.25;

/// The probes on the `avimux` pads downstream of an encoder.
#[derive(Default)]
pub(crate) struct AviPadding(Mutex<Vec<(glib::WeakRef<gst::Pad>, gst::PadProbeId)>>);

impl AviPadding {
    /// Adds a probe to each `avimux` pad that receives the stream of `srcpad` and has none yet.
    pub fn attach(&self, srcpad: &gst::Pad, coded_caps: &gst::Caps) {
        let is_avimux = |pad: &gst::Pad| {
            (pad.parent_element().and_then(|muxer| muxer.factory()))
                .is_some_and(|factory| factory.name() == "avimux")
        };
        let consumers = find_consumers(srcpad, coded_caps);
        let mut probes = self.0.lock().unwrap();
        for pad in consumers.into_iter().filter(is_avimux) {
            if (probes.iter()).any(|(probed_pad, _)| probed_pad.upgrade().as_ref() == Some(&pad)) {
                continue;
            }
            let counter = Mutex::default();
            let mask = gst::PadProbeType::BUFFER | gst::PadProbeType::EVENT_DOWNSTREAM;
            let probe = pad.add_probe(mask, move |pad, info| {
                insert_empty_chunks(pad, info, &counter);
                gst::PadProbeReturn::Ok
            });
            probes.extend(probe.map(|probe| (pad.downgrade(), probe)));
        }
    }

    pub fn detach(&self) {
        let probes = std::mem::take(&mut *self.0.lock().unwrap());
        for (pad, probe) in probes {
            if let Some(pad) = pad.upgrade() {
                pad.remove_probe(probe);
            }
        }
    }
}

#[derive(Default)]
struct ChunkCounter {
    /// Running time of the first chunk, in seconds.
    start_time: Option<f64>,
    chunk_count: u64,
}

/// Returns the index of the chunk that must follow the padding for this buffer or gap event, and
/// the timestamp for the padding.
fn compute_expected_index(
    pad: &gst::Pad,
    info: &gst::PadProbeInfo,
    counter: &Mutex<ChunkCounter>,
) -> Option<(u64, gst::ClockTime)> {
    let (timestamp, duration, tolerance) = match info.buffer() {
        // The DTS precedes the PTS with B-frames, and follows it behind a pacer.
        Some(buffer) => (buffer.pts()?.min(buffer.dts_or_pts()?), None, 0.5),
        None => match info.event()?.view() {
            gst::EventView::Gap(gap) => (gap.get().0, gap.get().1, GAP_END_TOLERANCE),
            _ => return None,
        },
    };
    let segment = pad.sticky_event::<gst::event::Segment>(0)?;
    let end = timestamp.saturating_add(duration.unwrap_or_default());
    let time = running_time(segment.segment(), end)?.as_secs_f64();
    let caps = pad.current_caps()?;
    let framerate: gst::Fraction = caps.structure(0)?.get("framerate").ok()?;
    let mut counter = counter.lock().unwrap();
    counter.start_time = counter.start_time.or(info.buffer().map(|_| time));
    let frames_per_second = f64::from(framerate.numer()) / f64::from(framerate.denom());
    let index = (time - counter.start_time?) * frames_per_second + tolerance;
    Some((index as u64, timestamp))
}

/// The empty buffers pass through this probe too, and are counted there.
fn insert_empty_chunks(pad: &gst::Pad, info: &gst::PadProbeInfo, counter: &Mutex<ChunkCounter>) {
    let is_padding = info.buffer().is_some_and(|buffer| buffer.size() == 0);
    if !is_padding && let Some((index, timestamp)) = compute_expected_index(pad, info, counter) {
        let chunk_count = counter.lock().unwrap().chunk_count;
        for _ in chunk_count..index {
            let mut buffer = gst::Buffer::new();
            let writable = buffer.make_mut();
            writable.set_pts(timestamp);
            writable.set_dts(timestamp);
            writable.set_flags(gst::BufferFlags::DELTA_UNIT);
            // The next coded frame gets the same flow error, and returns it upstream.
            if pad.chain(buffer).is_err() {
                break;
            }
        }
    }
    counter.lock().unwrap().chunk_count += u64::from(info.buffer().is_some());
}
