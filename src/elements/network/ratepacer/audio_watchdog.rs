//! Keeps video flowing through a live `mpegtsmux` whose audio input has stalled.
//!
//! Unlike `flvmux`, the `mpegtsmux` of GStreamer 1.22 has no timeout: it blocks the video encoder
//! until every pad has data. A gap event on the stalled pad counts as data, and is not muxed.

use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use gst_base::prelude::*;

use super::muxed::query_is_live;
use super::pad_walk::{has_factory_name, walk_pads};
use crate::signal::link::{clock_time, timestamp_at};

const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// Minimum time without a buffer after which a pad is stalled; below the default `max-delay`.
const MIN_STALL_TIMEOUT: Duration = Duration::from_millis(80);
/// How far a gap is ahead of the running time. Video up to the gap passes without waiting, and
/// audio that resumes waits this long at most.
const GAP_LEAD: Duration = Duration::from_millis(50);

struct MuxerInput {
    pad: gst_base::AggregatorPad,
    probe: Option<gst::PadProbeId>,
    /// When the pad counts as stalled, unless a buffer arrives before.
    deadline: Arc<Mutex<Instant>>,
}

impl MuxerInput {
    fn new(pad: gst_base::AggregatorPad) -> Self {
        let deadline = Arc::new(Mutex::new(Instant::now() + MIN_STALL_TIMEOUT));
        let shared_deadline = deadline.clone();
        let probe = pad.add_probe(gst::PadProbeType::BUFFER, move |_, info| {
            let duration = info.buffer().and_then(|buffer| buffer.duration());
            let timeout = MIN_STALL_TIMEOUT.max(2 * Duration::from(duration.unwrap_or_default()));
            *shared_deadline.lock().unwrap() = Instant::now() + timeout;
            gst::PadProbeReturn::Ok
        });
        Self {
            pad,
            probe,
            deadline,
        }
    }

    /// Returns the gap event to send, if the pad is stalled.
    fn create_gap(&self) -> Option<gst::Event> {
        let is_overdue = Instant::now() > *self.deadline.lock().unwrap();
        if !is_overdue || self.pad.has_buffer() || self.pad.is_eos() {
            return None;
        }
        let muxer = self.pad.parent_element()?;
        if muxer.current_state() != gst::State::Playing || !query_is_live(self.pad.upcast_ref())? {
            return None;
        }
        let time = Duration::from(muxer.current_running_time()?) + GAP_LEAD;
        let segment = self.pad.sticky_event::<gst::event::Segment>(0)?;
        let timestamp = timestamp_at(segment.segment(), time)?;
        Some(gst::event::Gap::new(timestamp, clock_time(POLL_INTERVAL)))
    }
}

impl Drop for MuxerInput {
    fn drop(&mut self) {
        if let Some(probe) = self.probe.take() {
            self.pad.remove_probe(probe);
        }
    }
}

/// Its thread exits when this is dropped. It needs a separate thread because sending a serialized
/// event can block on the muxer, which in turn can block on the pacer.
pub(super) struct AudioWatchdog {
    _stop_sender: mpsc::Sender<()>,
}

impl AudioWatchdog {
    /// Returns `None` unless an `mpegtsmux` upstream of `sinkpad` muxes audio with another stream.
    pub fn start(sinkpad: &gst::Pad) -> std::io::Result<Option<Self>> {
        let muxer = walk_pads(sinkpad)
            .filter_map(|pad| pad.parent_element())
            .find(|element| has_factory_name(element, "mpegtsmux"));
        let pads = muxer.map_or(Vec::new(), |muxer| muxer.sink_pads());
        let is_audio = |pad: &&gst::Pad| {
            (pad.current_caps()).is_some_and(|caps| {
                caps.iter()
                    .any(|structure| structure.name().starts_with("audio/"))
            })
        };
        let audio_pads = pads.iter().filter(is_audio).cloned();
        let inputs = Vec::from_iter(audio_pads.flat_map(Cast::downcast).map(MuxerInput::new));
        if inputs.is_empty() || pads.len() < 2 {
            return Ok(None);
        }
        let (stop_sender, stop_receiver) = mpsc::channel();
        let run = move || {
            while stop_receiver.recv_timeout(POLL_INTERVAL) == Err(mpsc::RecvTimeoutError::Timeout)
            {
                for input in &inputs {
                    if let Some(gap) = input.create_gap() {
                        input.pad.send_event(gap);
                    }
                }
            }
        };
        let thread = std::thread::Builder::new().name("audio-watchdog".into());
        thread.spawn(run)?;
        Ok(Some(Self {
            _stop_sender: stop_sender,
        }))
    }
}
