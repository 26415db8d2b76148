//! The element under test, between a test source and a sink.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use gst::prelude::*;

use ratelab::testing::common;
use ratelab::testing::common::whip::WhipServer;

const TIMEOUT: Duration = Duration::from_secs(60);

pub struct Fixture {
    pub pipeline: gst::Pipeline,
    buffer_count: Arc<AtomicUsize>,
    _server: Option<WhipServer>,
}

impl Fixture {
    /// `source_properties` is appended to the properties of `videotestsrc`.
    pub fn new(description: &str, source_properties: &str) -> Self {
        let description = description.replace("PORT", &common::find_free_port_pair().to_string());
        let server = description.contains("WHIP").then(|| WhipServer::new(201));
        let description = server.iter().fold(description, |description, server| {
            description.replace("WHIP", &server.endpoint)
        });
        let pipeline = common::launch(&format!(
            "videotestsrc name=source pattern=ball {source_properties} ! capsfilter name=shape caps-change-mode=delayed caps={} ! {description} ! \
             fakesink name=end sync=false async={} enable-last-sample=false",
            Self::format_caps(176, 144),
            // If another branch has a synchronizing sink, `tee` can block before this sink has prerolled.
            !description.contains("rtplink") && !description.contains("whiplink"),
        ));
        let fixture = Self {
            pipeline,
            buffer_count: Arc::default(),
            _server: server,
        };
        let buffer_count = fixture.buffer_count.clone();
        fixture.sink_pad().add_probe(
            gst::PadProbeType::BUFFER | gst::PadProbeType::BUFFER_LIST,
            move |_, _| {
                buffer_count.fetch_add(1, Ordering::Relaxed);
                gst::PadProbeReturn::Ok
            },
        );
        fixture
    }

    pub fn format_caps(width: u32, height: u32) -> String {
        format!("video/x-raw,format=I420,width={width},height={height},framerate=30/1")
    }

    pub fn element(&self, name: &str) -> gst::Element {
        self.pipeline.by_name(name).unwrap()
    }

    pub fn sink_pad(&self) -> gst::Pad {
        self.element("end").static_pad("sink").unwrap()
    }

    pub fn set_state(&self, state: gst::State) {
        let result = self.pipeline.set_state(state);
        assert!(result.is_ok(), "{state:?}: {:?}", self.pop_error());
    }

    pub fn pop_error(&self) -> Option<gst::Message> {
        self.pipeline
            .bus()
            .unwrap()
            .pop_filtered(&[gst::MessageType::Error])
    }

    #[track_caller]
    pub fn wait_until(&self, mut condition: impl FnMut() -> bool) {
        let start = Instant::now();
        while !condition() {
            assert!(
                start.elapsed() < TIMEOUT,
                "condition not met within {TIMEOUT:?}"
            );
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    /// Waits for `count` more buffers at the sink. Panics on an error message.
    #[track_caller]
    pub fn wait_for_buffers(&self, count: usize) {
        let expected_count = self.buffer_count.load(Ordering::Relaxed) + count;
        self.wait_until(|| {
            let error = self.pop_error();
            assert!(error.is_none(), "{error:?}");
            self.buffer_count.load(Ordering::Relaxed) >= expected_count
        });
    }
}

impl Drop for Fixture {
    fn drop(&mut self) {
        let result = self.pipeline.set_state(gst::State::Null);
        assert!(result.is_ok() || std::thread::panicking());
    }
}
