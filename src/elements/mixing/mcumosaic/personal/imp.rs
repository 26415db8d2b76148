use std::sync::{LazyLock, Mutex, OnceLock};

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;
use gst_video::VideoInfo;

use super::super::CAT;
use super::super::composer::Composer;
use super::super::negotiation::{self, CIF, SQUARE};
use super::super::participants::ParticipantList;
use super::super::settings::PixelAspect;
use crate::elements::base::declarations::pad_templates;
use crate::signal::participant_meta;

pub(crate) struct PersonalMix {
    sinkpad: gst::Pad,
    srcpad: gst::Pad,
    pub(super) viewer: OnceLock<(u32, PixelAspect)>,
    /// `None` until the first frame.
    stream: Mutex<Option<StreamState>>,
}

struct StreamState {
    info: VideoInfo,
    composer: Composer,
    /// PTS of the next output frame, used if this mix has a lower frame rate than the mosaic.
    next_pts: Option<gst::ClockTime>,
}

#[glib::object_subclass]
impl ObjectSubclass for PersonalMix {
    const NAME: &'static str = "GstMcuPersonalMix";
    type Type = super::PersonalMix;
    type ParentType = gst::Element;

    fn new() -> Self {
        let templates = Self::pad_templates();
        let sinkpad = gst::Pad::builder_from_template(&templates[0])
            .chain_function(|_, parent, buffer| {
                Self::catch_panic_pad_function(
                    parent,
                    || Err(gst::FlowError::Error),
                    |this| this.chain(&buffer),
                )
            })
            .event_function(|_, parent, event| {
                Self::catch_panic_pad_function(parent, || false, |this| this.sink_event(event))
            })
            .build();
        Self {
            sinkpad,
            srcpad: gst::Pad::from_template(&templates[1]),
            viewer: OnceLock::new(),
            stream: Mutex::default(),
        }
    }
}

impl ObjectImpl for PersonalMix {
    fn constructed(&self) {
        self.parent_constructed();
        for pad in [&self.sinkpad, &self.srcpad] {
            (self.obj().add_pad(pad)).expect("the pads have different names");
        }
    }
}

impl GstObjectImpl for PersonalMix {}

impl ElementImpl for PersonalMix {
    fn pad_templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: LazyLock<Vec<gst::PadTemplate>> =
            LazyLock::new(|| pad_templates(&negotiation::src_caps(), &negotiation::src_caps()));
        &TEMPLATES
    }

    fn change_state(
        &self,
        transition: gst::StateChange,
    ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
        let success = self.parent_change_state(transition)?;
        if transition == gst::StateChange::PausedToReady {
            *self.stream.lock().unwrap() = None;
        }
        Ok(success)
    }
}

impl PersonalMix {
    fn sink_event(&self, event: gst::Event) -> bool {
        let mut stream = self.stream.lock().unwrap();
        match (event.type_(), stream.as_mut()) {
            // Caps are negotiated at the first frame, and the segment is pushed after them.
            (gst::EventType::Caps, _) | (gst::EventType::Segment, None) => return true,
            (gst::EventType::Segment, Some(stream)) => stream.next_pts = None,
            _ => {}
        }
        drop(stream);
        gst::Pad::event_default(&self.sinkpad, Some(&*self.obj()), event)
    }

    fn chain(&self, mosaic: &gst::Buffer) -> Result<gst::FlowSuccess, gst::FlowError> {
        // Frames produced before this mix was requested have no participant list.
        let Some(participant_list) = participant_meta::read::<ParticipantList>(mosaic) else {
            return Ok(gst::FlowSuccess::Ok);
        };
        if self.srcpad.check_reconfigure() | self.stream.lock().unwrap().is_none()
            && let Err(error) = self.negotiate(&participant_list)
        {
            gst::debug!(CAT, imp = self, "Negotiation failed: {error}");
            self.srcpad.mark_reconfigure();
            let is_flushing = self.srcpad.pad_flags().contains(gst::PadFlags::FLUSHING);
            return Err(if is_flushing {
                gst::FlowError::Flushing
            } else {
                gst::FlowError::NotNegotiated
            });
        }
        let drawn = (self.stream.lock().unwrap().as_mut())
            .map(|stream| stream.draw_frame(&participant_list, mosaic));
        match drawn.ok_or(gst::FlowError::Flushing)? {
            Ok(Some(frame)) => self.srcpad.push(frame),
            Ok(None) => Ok(gst::FlowSuccess::Ok),
            Err(error) => {
                gst::element_imp_error!(
                    self,
                    gst::StreamError::Format,
                    ("Cannot compose a participant's mix: {error}.")
                );
                Err(gst::FlowError::Error)
            }
        }
    }

    /// Keeps the current format while downstream accepts it. Otherwise prefers the participant's
    /// input size, which the participant is assumed able to display.
    fn negotiate(&self, participant_list: &ParticipantList) -> Result<(), glib::BoolError> {
        let input_caps = (self.sinkpad.current_caps())
            .ok_or_else(|| glib::bool_error!("the sink pad has no caps"))?;
        let mosaic = VideoInfo::from_caps(&input_caps)?;
        let mut template_caps = negotiation::src_caps();
        (template_caps.make_mut()).set("colorimetry", mosaic.colorimetry().to_string());
        let allowed = self.srcpad.peer_query_caps(Some(&template_caps));
        let has_started = self.stream.lock().unwrap().is_some();
        if has_started
            && (self.srcpad.current_caps()).is_some_and(|caps| caps.can_intersect(&allowed))
        {
            return Ok(());
        }
        let &(viewer_id, pixel_aspect) = self.viewer.get().expect("`new` sets the viewer");
        let viewer =
            (participant_list.participants.iter()).find(|participant| participant.id == viewer_id);
        let input_info = viewer.and_then(|viewer| Some(&viewer.input.as_ref()?.frame.info));
        let size = |is_square| {
            let size = input_info.map(|info| negotiation::picture_size(info, is_square));
            (size.filter(|(width, height)| width * height >= CIF.0 * CIF.1)).unwrap_or(CIF)
        };
        let caps =
            negotiation::find_nearest_caps(&allowed, size, mosaic.fps(), (pixel_aspect, SQUARE))
                .ok_or_else(|| glib::bool_error!("no usable format in {allowed}"))?;
        let info = VideoInfo::from_caps(&caps)?;
        if !self.srcpad.push_event(gst::event::Caps::new(&caps)) {
            return Err(glib::bool_error!("downstream rejected {caps}"));
        }
        if !has_started {
            let segment = (self.sinkpad.sticky_event::<gst::event::Segment>(0))
                .ok_or_else(|| glib::bool_error!("the sink pad has no segment"))?;
            self.srcpad.push_event(gst::EventRef::to_owned(&segment));
        }
        *self.stream.lock().unwrap() = Some(StreamState {
            info,
            composer: Composer::for_viewer(viewer_id),
            next_pts: None,
        });
        Ok(())
    }
}

impl StreamState {
    /// Returns `None` if the frame is dropped to reduce the frame rate.
    fn draw_frame(
        &mut self,
        participant_list: &ParticipantList,
        mosaic: &gst::BufferRef,
    ) -> Result<Option<gst::Buffer>, glib::BoolError> {
        let (pts, input_duration) = (
            mosaic.pts().unwrap_or_default(),
            mosaic.duration().unwrap_or_default(),
        );
        let rate = self.info.fps();
        let output_interval =
            gst::ClockTime::SECOND.mul_div_floor(rate.denom() as u64, rate.numer() as u64);
        let interval = output_interval.unwrap_or_default().max(input_duration);
        let due_pts = self.next_pts.unwrap_or(pts);
        if pts + input_duration / 2 < due_pts {
            return Ok(None);
        }
        self.next_pts = Some(due_pts.max(pts.saturating_sub(input_duration / 2)) + interval);

        let mut frame = gst::Buffer::with_size(self.info.size())?;
        let buffer = frame.make_mut();
        buffer.set_pts(pts);
        buffer.set_duration(interval);
        self.composer.arrange_tiles(participant_list, &self.info);
        self.composer
            .draw_frame(participant_list, buffer, &self.info)?;
        Ok(Some(frame))
    }
}
