//! Distributes the mosaic's frames to the encoder of the full mix and to each personal mix.

use gst::glib;
use gst::prelude::*;
use gst_base::prelude::*;

use crate::elements::mixing::mcumosaic::McuMosaic;

/// Maximum number of frames queued for an encoder; trades latency against tolerance of jitter.
const MAX_QUEUED_FRAMES: u32 = 2;
/// Queue limit for non-live input, where one output may need this many frames to preroll while the
/// others are blocked in preroll. Empirical.
const MAX_QUEUED_FRAMES_NON_LIVE: u32 = 90;

pub(super) struct FanOut {
    mosaic: McuMosaic,
    tee: gst::Element,
}

impl FanOut {
    pub fn new(mosaic: &McuMosaic) -> Self {
        let tee = gst::ElementFactory::make("tee").build();
        Self {
            mosaic: mosaic.clone(),
            tee: tee.expect("GStreamer has its core elements"),
        }
    }

    /// Links the mosaic through the tee to `control`, which receives frames while `should_encode`
    /// returns true.
    pub fn link_full_mix(
        &self,
        bin: &gst::Bin,
        control: &gst::Element,
        should_encode: impl Fn() -> bool + Send + Sync + 'static,
    ) -> Result<(), glib::BoolError> {
        let queue = self.make_queue("no")?;
        bin.add_many([&self.tee, &queue])?;
        gst::Element::link_many([self.mosaic.upcast_ref(), &self.tee, &queue, control])?;
        self.tee.src_pads()[0].add_probe(
            gst::PadProbeType::BUFFER,
            move |_, _| match should_encode() {
                true => gst::PadProbeReturn::Ok,
                false => gst::PadProbeReturn::Drop,
            },
        );
        Ok(())
    }

    /// With live input the queue is leaky, so a stalled encoder or link drops its own frames and
    /// does not block other participants.
    pub fn make_participant_queue(&self) -> Result<gst::Element, glib::BoolError> {
        self.make_queue("downstream")
    }

    /// The queue is configured on overrun, because liveness is known only once the mosaic runs.
    fn make_queue(&self, live_leaky_mode: &'static str) -> Result<gst::Element, glib::BoolError> {
        let queue = gst::ElementFactory::make("queue")
            .property("max-size-buffers", MAX_QUEUED_FRAMES)
            .property("max-size-bytes", 0u32)
            .property("max-size-time", 0u64)
            .build()?;
        let (mosaic, tee) = (self.mosaic.downgrade(), self.tee.downgrade());
        queue.connect("overrun", false, move |arguments| {
            let queue: gst::Element = arguments[0].get().ok()?;
            let (leaky_mode, max_frames) = match mosaic.upgrade()?.latency() {
                Some(_) => (live_leaky_mode, MAX_QUEUED_FRAMES),
                None if tee.upgrade()?.num_src_pads() > 1 => ("no", MAX_QUEUED_FRAMES_NON_LIVE),
                None => ("no", MAX_QUEUED_FRAMES),
            };
            queue.set_property_from_str("leaky", leaky_mode);
            queue.set_property("max-size-buffers", max_frames);
            None
        });
        Ok(queue)
    }

    /// Links `queue` to a new tee pad. Returns that pad, for [`Self::release_tee_pad`].
    pub fn link_queue(&self, queue: &gst::Element) -> Result<gst::Pad, glib::BoolError> {
        self.mosaic.enable_participant_meta();
        let tee_pad =
            (self.tee.request_pad_simple("src_%u")).expect("tee provides unlimited request pads");
        // A personal mix must not affect the mosaic's buffer allocation.
        tee_pad.add_probe(
            gst::PadProbeType::QUERY_DOWNSTREAM | gst::PadProbeType::PUSH,
            |_, info| match info.query().is_some_and(|query| query.is_serialized()) {
                true => gst::PadProbeReturn::Handled,
                false => gst::PadProbeReturn::Ok,
            },
        );
        // A personal mix that is flushing or at EOS must not stop the other branches.
        tee_pad.add_probe(gst::PadProbeType::BUFFER, |tee_pad, info| {
            if let Some((queue, frame)) = tee_pad.peer().zip(info.take_buffer()) {
                info.flow_res = match queue.chain(frame) {
                    Err(gst::FlowError::Flushing | gst::FlowError::Eos) => Ok(gst::FlowSuccess::Ok),
                    other => other,
                };
            }
            gst::PadProbeReturn::Handled
        });
        (tee_pad.link_full(&queue.sink_pads()[0], gst::PadLinkCheck::empty()))
            .map_err(|error| glib::bool_error!("{error}"))?;
        Ok(tee_pad)
    }

    pub fn release_tee_pad(&self, tee_pad: &gst::Pad) {
        // The pad is already removed if the bin is being disposed.
        if tee_pad.has_as_parent(&self.tee) {
            self.tee.release_request_pad(tee_pad);
        }
    }
}
