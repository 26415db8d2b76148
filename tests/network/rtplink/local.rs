//! A sender or receiver pipeline in the test process.

use std::cell::RefCell;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use gst::prelude::*;

use super::endpoint::Endpoint;
use ratelab::testing::common;

pub type RecordedPackets = Arc<Mutex<Vec<(u16, Vec<u8>)>>>;

pub const CAMERA: &str = "videotestsrc is-live=true pattern=ball ! \
    video/x-raw,width=176,height=144,framerate=30/1";
pub const H264: &str = "adaptiveq encoder=\"x264enc speed-preset=ultrafast threads=1\" ! \
    rtph264pay config-interval=1";
pub const VIDEO_SINK: &str =
    "rtph264depay ! avdec_h264 ! fakesink name=screen sync=false async=false";
/// Encodes every frame, so the number of frames sent is known.
pub const FIXED_H264: &str = "capsfilter caps=video/x-raw,format=I420 ! \
    x264enc tune=zerolatency speed-preset=ultrafast threads=1 bitrate=100 key-int-max=15 ! \
    rtph264pay config-interval=1";
/// Keeps the pacing rate above the bitrate of the test streams, independent of CPU load.
pub const HIGH_RATE: &str = "start-bitrate=8000000 min-bitrate=8000000";
pub const H264_CAPS: &str = "application/x-rtp,media=video,clock-rate=90000,encoding-name=H264";
pub const MICROPHONE: &str = "audiotestsrc is-live=true ! opusenc ! rtpopuspay";
pub const SINK: &str = "fakesink sync=false async=false";
pub const PASSPHRASE: &str = "passphrase=\"correct horse\"";

/// A pipeline that plays until it is dropped.
pub struct LocalEndpoint {
    pub pipeline: gst::Pipeline,
    frame_count: Arc<AtomicUsize>,
    messages: RefCell<Vec<gst::Structure>>,
}

impl LocalEndpoint {
    pub fn new(description: &str) -> Self {
        let endpoint = Self::new_stopped(description);
        endpoint.start();
        endpoint
    }

    /// Leaves the pipeline in NULL, so that probes can be added before `start`.
    pub fn new_stopped(description: &str) -> Self {
        let (pipeline, frame_count) = (common::launch(description), Arc::<AtomicUsize>::default());
        if let Some(screen) = pipeline.by_name("screen") {
            let (pad, frame_count) = (screen.static_pad("sink").unwrap(), frame_count.clone());
            pad.add_probe(gst::PadProbeType::BUFFER, move |_, _| {
                frame_count.fetch_add(1, Ordering::Relaxed);
                gst::PadProbeReturn::Ok
            });
        }
        Self {
            pipeline,
            frame_count,
            messages: RefCell::default(),
        }
    }

    pub fn start_sender(port: u16, properties: &str) -> Self {
        Self::new(&format!(
            "{CAMERA} ! {H264} ! rtplinksink name=out host=127.0.0.1 port={port} {properties}"
        ))
    }

    pub fn start_receiver(port: u16, properties: &str) -> Self {
        Self::new(&format!(
            "rtplinksrc address=127.0.0.1 port={port} {properties} ! {VIDEO_SINK}"
        ))
    }

    pub fn restart(&self) {
        self.pipeline.set_state(gst::State::Null).unwrap();
        self.pipeline.set_state(gst::State::Playing).unwrap();
    }

    pub fn stats(&self) -> gst::Structure {
        self.pipeline.by_name("out").unwrap().property("stats")
    }

    #[track_caller]
    pub fn start(&self) {
        let result = self.pipeline.set_state(gst::State::Playing);
        assert!(result.is_ok(), "{:?}", self.read_messages());
    }

    pub fn send_eos(&self) {
        assert!(self.pipeline.send_event(gst::event::Eos::new()));
    }

    /// The events that pass `pad` of `element` in either direction from now on.
    pub fn record_events(&self, element: &str, pad: &str) -> Arc<Mutex<Vec<gst::Event>>> {
        let events = Arc::<Mutex<Vec<_>>>::default();
        let (pad, recorded) = (self.element(element).static_pad(pad), events.clone());
        pad.unwrap()
            .add_probe(gst::PadProbeType::EVENT_BOTH, move |_, info| {
                recorded.lock().unwrap().extend(info.event().cloned());
                gst::PadProbeReturn::Ok
            });
        events
    }

    pub fn element(&self, name: &str) -> gst::Element {
        self.pipeline.by_name(name).unwrap()
    }

    pub fn read_stat(&self, element: &str, field: &str) -> u64 {
        let stats = self.element(element).property::<gst::Structure>("stats");
        stats.get(field).unwrap()
    }

    /// The sequence number and the payload of each RTP packet that reaches `element` from now on.
    pub fn record_packets(&self, element: &str) -> RecordedPackets {
        let packets = RecordedPackets::default();
        let (probe_types, recorded) = (
            gst::PadProbeType::BUFFER | gst::PadProbeType::BUFFER_LIST,
            packets.clone(),
        );
        self.element(element).sink_pads()[0].add_probe(probe_types, move |_, info| {
            let list_buffers = info.buffer_list().into_iter().flat_map(|list| list.iter());
            for buffer in list_buffers.chain(info.buffer().map(|buffer| buffer.as_ref())) {
                let packet = gst_rtp::RTPBuffer::from_buffer_readable(buffer).unwrap();
                recorded
                    .lock()
                    .unwrap()
                    .push((packet.seq(), packet.payload().unwrap().to_vec()));
            }
            gst::PadProbeReturn::Ok
        });
        packets
    }

    #[track_caller]
    pub fn wait_for_feedback(&self, kind: &str) {
        self.wait_until(|| self.stats().get("feedback") == Ok(kind));
    }
}

impl Endpoint for LocalEndpoint {
    fn read_messages(&self) -> Vec<gst::Structure> {
        let mut messages = self.messages.borrow_mut();
        for message in self.pipeline.bus().unwrap().iter() {
            let build =
                |name, text: String| gst::Structure::builder(name).field("text", text).build();
            messages.push(match message.view() {
                gst::MessageView::Error(error) => {
                    build("error", format!("{} {:?}", error.error(), error.debug()))
                }
                gst::MessageView::Warning(warning) => build("warning", warning.error().to_string()),
                gst::MessageView::Info(info) => build("info", info.error().to_string()),
                gst::MessageView::Element(element) => element.structure().unwrap().to_owned(),
                gst::MessageView::Eos(_) => gst::Structure::new_empty("eos"),
                gst::MessageView::Latency(_) => {
                    // As in gst-launch-1.0. It fails while a sink has not prerolled.
                    let _ = self.pipeline.recalculate_latency();
                    continue;
                }
                _ => continue,
            });
        }
        messages.clone()
    }

    fn frame_count(&self) -> usize {
        self.frame_count.load(Ordering::Relaxed)
    }
}

impl Drop for LocalEndpoint {
    fn drop(&mut self) {
        self.pipeline.set_state(gst::State::Null).unwrap();
    }
}
