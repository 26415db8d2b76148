use std::sync::{LazyLock, Mutex, OnceLock};

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;
use gst_video::VideoFrameRef;
use gst_video::prelude::*;

use super::codecs::{self, Codec};
use super::rtp_caps;
use crate::elements::base::children;
use crate::elements::base::declarations::pad_templates;
use crate::elements::base::warn_once::WarnOnce;
use crate::signal::motion::MotionMeta;
use crate::signal::quality::RtpOrigin;
use ratecontrol_core::control::frame::Luma;
use ratecontrol_quality::display::{self, DisplayTracker, DisplayUpdate, PictureDigest};

/// Makes the decoder output every picture without delay, regardless of QoS events and errors.
const DECODER_SETTINGS: [(&str, &str); 3] = [
    ("qos", "false"),
    ("max-errors", "-1"),
    ("thread-type", "slice"),
];

pub(crate) struct Viewer {
    pub(super) sinkpad: gst::GhostPad,
    pub(super) srcpad: gst::GhostPad,
    pub(super) callback: OnceLock<Box<dyn Fn(DisplayUpdate) + Send + Sync>>,
    /// The codec of the current depayloader and decoder.
    codec: Mutex<Option<&'static Codec>>,
    state: Mutex<State>,
    warnings: WarnOnce,
}

#[derive(Default)]
struct State {
    has_caps: bool,
    format: Option<gst_video::VideoInfo>,
    screen: Option<DisplayTracker>,
}

#[glib::object_subclass]
impl ObjectSubclass for Viewer {
    const NAME: &'static str = "GstVqmViewer";
    type Type = super::Viewer;
    type ParentType = gst::Bin;

    fn new() -> Self {
        let templates = Self::pad_templates();
        let sinkpad = gst::GhostPad::builder_from_template(&templates[0])
            .chain_function(|_, parent, buffer| {
                let on_panic = || Err(gst::FlowError::Error);
                Self::catch_panic_pad_function(parent, on_panic, |this| this.handle_packet(buffer))
            })
            .chain_list_function(children::chain_list_per_buffer)
            .event_function(|_, parent, event| {
                Self::catch_panic_pad_function(parent, || false, |this| this.sink_event(event))
            })
            // The children depend on the caps, so caps queries are not forwarded to them.
            .query_function(|pad, parent, query| match query.view_mut() {
                gst::QueryViewMut::Caps(query) => {
                    let filter = query.filter_owned().unwrap_or_else(gst::Caps::new_any);
                    query.set_result(&filter.intersect(&rtp_caps()));
                    true
                }
                gst::QueryViewMut::AcceptCaps(query) => {
                    query.set_result(query.caps().can_intersect(&rtp_caps()));
                    true
                }
                _ => gst::Pad::query_default(pad, parent, query),
            })
            .build();
        Self {
            sinkpad,
            srcpad: gst::GhostPad::from_template(&templates[1]),
            callback: OnceLock::new(),
            codec: Mutex::default(),
            state: Mutex::default(),
            warnings: WarnOnce::default(),
        }
    }
}

impl ObjectImpl for Viewer {
    fn constructed(&self) {
        self.parent_constructed();
        // Drops key frame requests: the reports trigger repairs, which rarely need a key frame.
        (self.sinkpad).add_probe(gst::PadProbeType::EVENT_UPSTREAM, |_, info| {
            match info
                .event()
                .is_some_and(|event| gst_video::ForceKeyUnitEvent::is(event))
            {
                true => gst::PadProbeReturn::Handled,
                false => gst::PadProbeReturn::Ok,
            }
        });
        let mask = gst::PadProbeType::BUFFER | gst::PadProbeType::EVENT_DOWNSTREAM;
        let internal_pad = self
            .srcpad
            .internal()
            .expect("a ghost pad has an internal pad");
        let this = self.downgrade();
        internal_pad.add_probe(mask, move |_, info| {
            if let Some(this) = this.upgrade() {
                this.handle_decoder_output(info);
            }
            gst::PadProbeReturn::Ok
        });
        for pad in [&self.sinkpad, &self.srcpad] {
            (self.obj().add_pad(pad)).expect("pad names are unique");
        }
    }
}

impl GstObjectImpl for Viewer {}

impl ElementImpl for Viewer {
    fn pad_templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: LazyLock<Vec<gst::PadTemplate>> = LazyLock::new(|| {
            pad_templates(&rtp_caps(), &gst::Caps::new_empty_simple("video/x-raw"))
        });
        &TEMPLATES
    }

    fn change_state(
        &self,
        transition: gst::StateChange,
    ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
        let success = self.parent_change_state(transition)?;
        if transition == gst::StateChange::PausedToReady {
            *self.state.lock().unwrap() = State::default();
            self.warnings.reset();
        }
        Ok(success)
    }
}

impl BinImpl for Viewer {}

impl Viewer {
    fn sink_event(&self, event: gst::Event) -> bool {
        let lacks_caps = !self.state.lock().unwrap().has_caps;
        match event.view() {
            gst::EventView::Caps(caps) => return self.set_caps(caps.caps()),
            // `udpsrc` without a `caps` property sends no caps event.
            gst::EventView::Segment(_) | gst::EventView::Eos(_)
                if lacks_caps && !self.set_caps(&rtp_caps()) =>
            {
                return false;
            }
            gst::EventView::FlushStop(_) => self.state.lock().unwrap().screen = None,
            _ => {}
        }
        self.forward_event(event)
    }

    fn forward_event(&self, event: gst::Event) -> bool {
        gst::Pad::event_default(&self.sinkpad, Some(&*self.obj()), event)
    }

    fn set_caps(&self, caps: &gst::CapsRef) -> bool {
        let Some(fields) = caps.structure(0) else {
            return false;
        };
        let (caps, name) = codecs::complete_rtp_caps(fields.to_owned());
        if let Err(error) = self.configure_codec(&name) {
            self.post_error_message(error);
            return false;
        }
        self.state.lock().unwrap().has_caps = true;
        self.forward_event(gst::event::Caps::new(&caps))
    }

    fn configure_codec(&self, encoding_name: &str) -> Result<(), gst::ErrorMessage> {
        let codec = Codec::from_encoding_name(encoding_name).ok_or_else(|| {
            gst::error_msg!(
                gst::StreamError::CodecNotFound,
                (
                    "The stream is {encoding_name}. Quality feedback works with {}.",
                    Codec::SUPPORTED_NAMES
                )
            )
        })?;
        if *self.codec.lock().unwrap() == Some(codec) {
            return Ok(());
        }
        let bin = self.obj();
        let depayloader = children::make_element(bin.upcast_ref(), &[codec.depayloader])?;
        let decoder = children::make_element(bin.upcast_ref(), codec.decoders)?;
        codecs::set_supported_properties(&decoder, &DECODER_SETTINGS);
        self.replace_children(&depayloader, &decoder)
            .map_err(|error| {
                gst::error_msg!(
                    gst::CoreError::Negotiation,
                    ("Could not start a decoder for {encoding_name}: {error}")
                )
            })?;
        *self.codec.lock().unwrap() = Some(codec);
        Ok(())
    }

    fn replace_children(
        &self,
        depayloader: &gst::Element,
        decoder: &gst::Element,
    ) -> Result<(), glib::BoolError> {
        let bin = self.obj();
        for child in bin.children() {
            bin.remove(&child)?;
            // A failure during cleanup has no recovery.
            let _ = child.set_state(gst::State::Null);
        }
        bin.add_many([depayloader, decoder])?;
        depayloader.link(decoder)?;
        self.srcpad.set_target(decoder.static_pad("src").as_ref())?;
        self.sinkpad
            .set_target(depayloader.static_pad("sink").as_ref())?;
        decoder.sync_state_with_parent()?;
        depayloader.sync_state_with_parent()
    }

    fn handle_packet(&self, mut buffer: gst::Buffer) -> Result<gst::FlowSuccess, gst::FlowError> {
        let header = gst_rtp::RTPBuffer::from_buffer_readable(&buffer)
            .map(|rtp| (rtp.ssrc(), rtp.seq(), rtp.timestamp()));
        // The depayloader reports invalid RTP packets itself.
        if let Ok((ssrc, sequence, timestamp)) = header {
            RtpOrigin { ssrc, timestamp }.attach(buffer.make_mut());
            let update = {
                let screen = &mut self.state.lock().unwrap().screen;
                screen.take_if(|screen| screen.ssrc() != ssrc);
                (screen.get_or_insert_with(|| DisplayTracker::new(ssrc, timestamp)))
                    .on_packet(sequence, timestamp)
            };
            self.notify_callback(update);
        }
        gst::ProxyPad::chain_default(&self.sinkpad, Some(&*self.obj()), buffer)
    }

    fn handle_decoder_output(&self, info: &gst::PadProbeInfo) {
        if let Some(gst::EventView::Caps(caps)) = info.event().map(|event| event.view()) {
            let format = gst_video::VideoInfo::from_caps(caps.caps()).ok();
            self.state.lock().unwrap().format = format.filter(is_measurable);
        }
        let Some(buffer) = info.buffer() else {
            return;
        };
        let mut state = self.state.lock().unwrap();
        let update = state.measure_picture(buffer);
        let is_measured = state.format.is_some();
        drop(state);
        if !is_measured {
            let message =
                "The pictures are not planar YUV of 8 bits, so they are passed on unmeasured.";
            (self.warnings).post(&*self.obj(), "format", gst::StreamError::Format, message);
        }
        update
            .into_iter()
            .for_each(|update| self.notify_callback(update));
    }

    fn notify_callback(&self, update: DisplayUpdate) {
        if let Some(callback) = self.callback.get() {
            callback(update);
        }
    }
}

fn is_measurable(format: &gst_video::VideoInfo) -> bool {
    let info = format.format_info();
    info.is_yuv() && info.bits() == 8 && info.n_planes() == info.n_components()
}

impl State {
    fn measure_picture(&mut self, buffer: &gst::BufferRef) -> Option<DisplayUpdate> {
        let origin = RtpOrigin::from_buffer(buffer)?;
        let screen = (self.screen.as_mut()).filter(|screen| screen.ssrc() == origin.ssrc)?;
        let frame = VideoFrameRef::from_buffer_ref_readable(buffer, self.format.as_ref()?).ok()?;
        let plane = |index| {
            Some(Luma {
                samples: frame.comp_data(index).ok()?,
                stride: frame.comp_stride(index).try_into().ok()?,
                width: frame.comp_width(index) as usize,
                height: frame.comp_height(index) as usize,
            })
        };
        let planes = [plane(0)?, plane(1)?, plane(2)?];
        let rows = planes.iter().flat_map(|plane| {
            let rows = plane.samples.chunks(plane.stride).take(plane.height);
            rows.map(|row| &row[..plane.width])
        });
        let displayed = PictureDigest {
            timestamp: origin.timestamp,
            checksum: display::checksum(rows),
        };
        let motion = MotionMeta::read(buffer);
        let macroblocks = motion.iter().flat_map(MotionMeta::macroblocks);
        Some(screen.on_picture(
            displayed,
            planes[0],
            macroblocks.map(|coding| coding.concealed),
        ))
    }
}
