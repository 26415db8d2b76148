//! The child of `rtplinksrc` that pushes one stream's [`OutputQueue`] from a thread of its own.

use std::sync::{Condvar, LazyLock, Mutex};
use std::time::Duration;

use gst::glib;
use gst::prelude::*;
use gst_base::prelude::*;
use gst_base::subclass::base_src::CreateSuccess;
use gst_base::subclass::prelude::*;

use super::output_queue::{Alerts, FrameCounts, Item, OutputQueue};
use crate::elements::base::declarations::pad_template;
use crate::elements::network::rtplink::caps;
use crate::elements::network::rtplink::logging::SRC_CAT;

glib::wrapper! {
    pub(crate) struct StreamSource(ObjectSubclass<StreamSourceImpl>) @extends gst_base::BaseSrc, gst::Element, gst::Object;
}

impl StreamSource {
    /// `log_id` names the bin and the pad in the debug log.
    pub(super) fn new(log_id: glib::GString, latency: gst::ClockTime) -> Self {
        let source: Self = glib::Object::new();
        source.set_live(true);
        source.set_format(gst::Format::Time);
        let mut state = source.imp().state.lock().unwrap();
        (state.latency, state.queue.latency) = (latency, latency.into());
        state.queue.log_id = log_id;
        drop(state);
        source
    }

    pub(super) fn pad(&self) -> gst::Pad {
        self.src_pad().clone()
    }

    /// Runs `action` with the queue and the running time, and wakes the streaming thread.
    pub(super) fn with_queue<T>(&self, action: impl FnOnce(&mut OutputQueue, Duration) -> T) -> T {
        let now = self.running_time();
        let result = action(&mut self.imp().state.lock().unwrap().queue, now);
        self.imp().state_changed.notify_one();
        result
    }

    pub(super) fn set_other_stream_paused(&self, is_paused: bool) {
        self.imp()
            .state
            .lock()
            .unwrap()
            .queue
            .is_other_stream_paused = is_paused;
    }

    pub(super) fn take_alerts(&self) -> Alerts {
        std::mem::take(&mut self.imp().state.lock().unwrap().queue.alerts)
    }

    pub(super) fn frame_counts(&self) -> FrameCounts {
        self.imp().state.lock().unwrap().queue.frames
    }

    fn running_time(&self) -> Duration {
        self.current_running_time()
            .map_or(Duration::ZERO, Duration::from)
    }
}

#[derive(Default)]
struct State {
    queue: OutputQueue,
    /// The `latency` property of the bin.
    latency: gst::ClockTime,
    is_flushing: bool,
}

#[derive(Default)]
pub(crate) struct StreamSourceImpl {
    state: Mutex<State>,
    state_changed: Condvar,
}

impl StreamSourceImpl {
    fn wait_for_item(&self) -> Result<Item, gst::FlowError> {
        loop {
            let now = self.obj().running_time();
            let mut state = self.state.lock().unwrap();
            if state.is_flushing {
                return Err(gst::FlowError::Flushing);
            } else if let Some(item) = state.queue.pop(now) {
                return Ok(item);
            }
            drop(self.state_changed.wait(state).unwrap());
        }
    }
}

#[glib::object_subclass]
impl ObjectSubclass for StreamSourceImpl {
    const NAME: &'static str = "GstRtpLinkStreamSource";
    type Type = StreamSource;
    type ParentType = gst_base::BaseSrc;
}

impl ObjectImpl for StreamSourceImpl {}

impl GstObjectImpl for StreamSourceImpl {}

impl ElementImpl for StreamSourceImpl {
    fn pad_templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: LazyLock<[gst::PadTemplate; 1]> = LazyLock::new(|| {
            [pad_template(
                "src",
                gst::PadDirection::Src,
                &caps::create_rtp_caps(),
            )]
        });
        &*TEMPLATES
    }
}

impl BaseSrcImpl for StreamSourceImpl {
    /// The sender determines the caps, which come through the queue.
    fn negotiate(&self) -> Result<(), gst::LoggableError> {
        Ok(())
    }

    fn caps(&self, filter: Option<&gst::Caps>) -> Option<gst::Caps> {
        let caps = self
            .obj()
            .src_pad()
            .current_caps()
            .unwrap_or_else(caps::create_rtp_caps);
        let filtered =
            filter.map(|filter| filter.intersect_with_mode(&caps, gst::CapsIntersectMode::First));
        Some(filtered.unwrap_or(caps))
    }

    fn query(&self, query: &mut gst::QueryRef) -> bool {
        if let gst::QueryViewMut::Latency(query) = query.view_mut() {
            query.set(
                true,
                self.state.lock().unwrap().latency,
                gst::ClockTime::NONE,
            );
            return true;
        }
        BaseSrcImplExt::parent_query(self, query)
    }

    fn event(&self, event: &gst::Event) -> bool {
        // The sinks wait for the pipeline's latency, which another branch may have raised.
        if let gst::EventView::Latency(event) = event.view() {
            let mut state = self.state.lock().unwrap();
            state.queue.latency = state.latency.max(event.latency()).into();
            gst::log!(
                SRC_CAT,
                id = &state.queue.log_id,
                "output latency is {:?}",
                state.queue.latency
            );
        }
        self.parent_event(event)
    }

    fn unlock(&self) -> Result<(), gst::ErrorMessage> {
        self.state.lock().unwrap().is_flushing = true;
        self.state_changed.notify_one();
        Ok(())
    }

    fn unlock_stop(&self) -> Result<(), gst::ErrorMessage> {
        self.state.lock().unwrap().is_flushing = false;
        Ok(())
    }

    fn stop(&self) -> Result<(), gst::ErrorMessage> {
        let mut state = self.state.lock().unwrap();
        let log_id = std::mem::take(&mut state.queue.log_id);
        state.queue = OutputQueue::default();
        state.queue.log_id = log_id;
        state.queue.latency = state.latency.into();
        Ok(())
    }

    fn create(
        &self,
        _: u64,
        _: Option<&mut gst::BufferRef>,
        _: u32,
    ) -> Result<CreateSuccess, gst::FlowError> {
        loop {
            match self.wait_for_item()? {
                Item::Buffer(buffer) => return Ok(CreateSuccess::NewBuffer(buffer)),
                Item::Eos => return Err(gst::FlowError::Eos),
                // If downstream refuses the caps, the next buffer gets the flow error.
                Item::Caps(caps) => _ = self.obj().set_caps(&caps),
                Item::Event(event) => _ = self.obj().src_pad().push_event(event),
            }
        }
    }
}
