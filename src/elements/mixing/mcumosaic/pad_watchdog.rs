//! Prevents a non-live mosaic from waiting indefinitely on a pad without data.
//!
//! Without a live source, `GstAggregator` proceeds only when every pad has a buffer. So an idle pad
//! gets an empty placeholder buffer, which stays queued until real data arrives.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use gst::prelude::*;
use gst_base::Aggregator;
use gst_base::prelude::*;

use super::input_queue::is_placeholder;
use super::pad::MosaicPad;

/// The watchdog's polling interval, and so the timeout for an unlinked pad.
const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// Minimum timeout for a linked pad, so a file that is slow to open does not miss the start.
/// Empirical.
const MIN_IDLE_TIMEOUT: Duration = Duration::from_secs(3);

pub(super) struct Watchdog {
    stop: mpsc::Sender<()>,
    thread_handle: JoinHandle<()>,
}

impl Watchdog {
    /// Starts the watchdog thread. `aggregate_count` returns the number of `aggregate` calls so
    /// far.
    pub fn start<M: IsA<Aggregator> + Send>(
        mosaic: M,
        aggregate_count: fn(&M) -> u64,
        stall_timeout: fn(&M) -> Option<Duration>,
    ) -> std::io::Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let run_watchdog = move || {
            let (mut last_count, mut blocked_time) = (0, Duration::ZERO);
            while stopped.recv_timeout(POLL_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                let previous_count = std::mem::replace(&mut last_count, aggregate_count(&mosaic));
                if last_count == previous_count && is_blocked(mosaic.as_ref()) {
                    blocked_time += POLL_INTERVAL;
                    unblock_idle_pads(mosaic.as_ref(), blocked_time, stall_timeout(&mosaic));
                } else {
                    blocked_time = Duration::ZERO;
                }
            }
        };
        let thread = std::thread::Builder::new().name("mcumosaic-watch".into());
        Ok(Self {
            stop,
            thread_handle: thread.spawn(run_watchdog)?,
        })
    }

    pub fn stop(self) {
        drop(self.stop);
        // The panic hook has already reported any panic in the thread.
        let _ = self.thread_handle.join();
    }
}

fn is_ready(pad: &MosaicPad) -> bool {
    pad.has_buffer() || pad.is_eos()
}

fn is_blocked(mosaic: &Aggregator) -> bool {
    let pads = MosaicPad::list_sorted(mosaic);
    pads.iter().any(|pad| is_ready(pad) && !pad.is_absent())
        && !pads.iter().all(is_ready)
        && mosaic.latency().is_none()
}

fn unblock_idle_pads(mosaic: &Aggregator, blocked_time: Duration, timeout: Option<Duration>) {
    let is_timed_out = timeout.is_some_and(|timeout| blocked_time >= timeout.max(MIN_IDLE_TIMEOUT));
    for pad in MosaicPad::list_sorted(mosaic)
        .iter()
        .filter(|pad| !is_ready(pad))
    {
        let is_linked = has_source(pad.upcast_ref());
        if is_linked && is_timed_out {
            gst::element_warning!(
                mosaic,
                gst::StreamError::Failed,
                (
                    "No data on {} for {} s, so the mosaic continues without it. Set stall-timeout=0 to wait indefinitely, or is-live=true on a live source.",
                    pad.name(),
                    blocked_time.as_secs()
                )
            );
        }
        if !is_linked || is_timed_out {
            queue_placeholder(pad);
        }
    }
}

/// Whether `pad` is linked to a source, following ghost pads.
pub(super) fn has_source(pad: &gst::Pad) -> bool {
    pad.peer().is_some_and(|peer| {
        let internal_pad = peer
            .downcast_ref::<gst::ProxyPad>()
            .and_then(|proxy| proxy.internal());
        internal_pad.is_none_or(|internal_pad| has_source(internal_pad.upcast_ref()))
    })
}

/// Whether a non-live mosaic should delay its first frame, after which the format is fixed.
/// gst-launch requests a participant's pad only after the upstream demuxer has parsed its file
/// header.
pub(super) fn expects_participants(mosaic: &Aggregator) -> bool {
    let has_pending_pads = |element: gst::Element| {
        let has_sometimes_pads = element.pad_template_list().iter().any(|template| {
            template.direction() == gst::PadDirection::Src
                && template.presence() == gst::PadPresence::Sometimes
        });
        has_sometimes_pads && !element.src_pads().iter().any(gst::Pad::is_linked)
    };
    let pipeline = std::iter::successors(mosaic.parent(), |bin| bin.parent()).last();
    let elements = pipeline
        .and_downcast::<gst::Bin>()
        .map(|bin| bin.iterate_recurse());
    // Check demuxers before pads, so a participant that is linked between the two checks is not
    // missed.
    elements.is_some_and(|elements| {
        elements
            .into_iter()
            .any(|element| element.map_or(true, has_pending_pads))
    }) || !MosaicPad::list_sorted(mosaic).iter().all(|pad| {
        is_ready(pad) && pad.input_queue().info.is_some() || pad.is_absent() || pad.is_eos()
    })
}

fn queue_placeholder(pad: &MosaicPad) {
    if pad.sticky_event::<gst::event::StreamStart>(0).is_none() {
        pad.send_event(gst::event::StreamStart::new("absent"));
    }
    if pad.sticky_event::<gst::event::Segment>(0).is_none() {
        let segment = gst::FormattedSegment::<gst::ClockTime>::new();
        pad.send_event(gst::event::Segment::new(&segment));
    }
    pad.set_absent(true);
    pad.add_probe(
        gst::PadProbeType::BUFFER | gst::PadProbeType::BUFFER_LIST,
        |pad, info| {
            if info.buffer().is_some_and(|buffer| is_placeholder(buffer)) {
                return gst::PadProbeReturn::Ok;
            }
            pad.set_absent(false);
            gst::PadProbeReturn::Remove
        },
    );
    let mut buffer = gst::Buffer::new();
    buffer.make_mut().set_flags(gst::BufferFlags::GAP);
    // Fails only while the pad is flushing.
    let _ = pad.chain(buffer);
}

/// Flushes an absent or unlinked `pad`, because `GstAggregator` completes a seek only after every
/// pad has been flushed.
pub(super) fn flush_for_seek(pad: &MosaicPad, seqnum: gst::Seqnum) {
    if pad.is_absent() || !has_source(pad.upcast_ref()) {
        pad.send_event(gst::event::FlushStart::builder().seqnum(seqnum).build());
        pad.send_event(gst::event::FlushStop::builder(true).seqnum(seqnum).build());
    }
}
