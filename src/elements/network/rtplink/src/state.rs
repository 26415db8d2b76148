//! The state of `rtplinksrc` in every element state but NULL.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::output_queue::FrameCounts;
use super::settings::Settings;
use super::stream::SrcStream;
use super::stream_source::StreamSource;
use crate::elements::network::rtplink::destination::Destination;
use crate::elements::network::rtplink::driver::Driver;
use ratecontrol_proto::seconds::Seconds;
use ratecontrol_proto::session::receiver::Receiver;

pub(super) struct State {
    pub driver: Arc<Driver<Receiver>>,
    /// The settings at the transition from NULL to READY.
    pub settings: Settings,
    /// The sender's address, with `mode=caller`.
    pub destination: Option<Destination>,
    pub streams: BTreeMap<usize, SrcStream>,
    /// The sources of closed streams, which are removed once their EOS has been pushed.
    pub closing_sources: Vec<StreamSource>,
    /// Bit `i` is set if an element downstream repairs the losses of stream `i`.
    pub downstream_repair_mask: u16,
    /// Running time minus session time.
    pub clock_offset: Seconds,
    /// The session time of the first media.
    pub first_media_time: Option<Duration>,
    /// Time from `first_media_time` to the last check for missing streams; `None` after the final check.
    pub last_preroll_check: Option<Duration>,
    /// Sinks that play without a stream, and so need an EOS from this bin.
    pub released_sinks: Vec<gst::Element>,
    /// Frame counts that are not in the queue of any current source.
    pub frames: FrameCounts,
}

impl State {
    pub fn new(
        driver: Arc<Driver<Receiver>>,
        settings: Settings,
        destination: Option<Destination>,
    ) -> Self {
        Self {
            driver,
            settings,
            destination,
            streams: BTreeMap::new(),
            closing_sources: Vec::new(),
            downstream_repair_mask: 0,
            clock_offset: Seconds::ZERO,
            first_media_time: None,
            last_preroll_check: Some(Duration::ZERO),
            released_sinks: Vec::new(),
            frames: FrameCounts::default(),
        }
    }

    /// Prepares for the next session, after the sources have stopped. The pads stay.
    pub fn reset(&mut self) {
        for stream in self.streams.values_mut() {
            *stream = SrcStream::new(stream.source.clone());
        }
        (self.first_media_time, self.last_preroll_check) = (None, Some(Duration::ZERO));
        self.frames = FrameCounts::default();
    }

    pub fn to_running_time(&self, session_time: Duration) -> Duration {
        (Seconds::from(session_time) + self.clock_offset).to_duration()
    }

    pub fn end_stream(&mut self, index: usize) {
        if let Some(stream) = self.streams.get_mut(&index) {
            stream.end(|| self.settings.default_caps());
        }
    }

    /// Closes the stream `index`, unless it is 0: `src` is an always pad.
    pub fn close_stream(&mut self, index: usize) {
        if index > 0 {
            self.end_stream(index);
            (self.closing_sources).extend(self.streams.remove(&index).map(|stream| stream.source));
        }
    }

    pub fn frame_counts(&self) -> FrameCounts {
        let sources =
            (self.streams.values().map(|stream| &stream.source)).chain(&self.closing_sources);
        sources.fold(self.frames, |sum, source| sum.add(source.frame_counts()))
    }
}
