//! The source pad of one participant's personal mix, and the elements that produce it.

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;

use super::encoders;
use super::fan_out::FanOut;
use crate::elements::base::children::stop_and_remove;
use crate::elements::mixing::mcumosaic::PersonalMix;
use crate::elements::sender::adaptiveq::AdaptiveQ;

mod imp;

glib::wrapper! {
    pub(crate) struct ParticipantSrcPad(ObjectSubclass<imp::ParticipantSrcPad>) @extends gst::GhostPad, gst::ProxyPad, gst::Pad, gst::Object;
}

impl ParticipantSrcPad {
    pub(super) fn new(template: &gst::PadTemplate, participant: u32) -> Self {
        gst::PadBuilder::<Self>::from_template(template)
            .name(format!("src_{participant}"))
            .build()
    }

    pub(super) fn parse_participant(name: &str) -> Option<u32> {
        name.strip_prefix("src_")?.parse().ok()
    }

    pub(super) fn control(&self) -> &AdaptiveQ {
        &self.imp().control
    }

    /// Starts the mix. The pad must be linked, so that downstream caps can be queried. `prototype`
    /// is the mixer's encoder.
    pub(super) fn start_mix(
        &self,
        bin: &gst::Bin,
        fan_out: &FanOut,
        prototype: Option<gst::Element>,
    ) -> Result<(), glib::BoolError> {
        let participant =
            Self::parse_participant(&self.name()).expect("the pad name is src_<participant>");
        if self.imp().branch.lock().unwrap().is_some() {
            return Ok(());
        }
        let (control, accepted) = (self.control(), self.peer_query_caps(None));
        let user_encoder = self.imp().user_encoder.lock().unwrap().clone();
        let encoder = (user_encoder.or_else(|| encoders::choose_encoder(prototype, &accepted)))
            .ok_or_else(|| {
                glib::bool_error!("no encoder for {accepted} is known; set the pad's encoder")
            })?;
        control.set_property("encoder", encoder);
        control.set_locked_state(false);
        let mix = PersonalMix::new(participant, encoders::get_preferred_pixel_aspect(control));
        let elements = [
            fan_out.make_participant_queue()?,
            mix.upcast(),
            control.clone().upcast(),
        ];
        bin.add_many(&elements)?;
        for pair in elements.windows(2) {
            pair[0].link_pads_full(None, &pair[1], None, gst::PadLinkCheck::empty())?;
        }
        self.set_target(control.static_pad("src").as_ref())?;
        (elements.iter().rev()).try_for_each(|element| element.sync_state_with_parent())?;
        let tee_pad = fan_out.link_queue(&elements[0])?;
        *self.imp().branch.lock().unwrap() = Some((tee_pad, elements));
        Ok(())
    }

    pub(super) fn stop_mix(&self, bin: &gst::Bin, fan_out: &FanOut) {
        let branch = self.imp().branch.lock().unwrap().take();
        if let Some((tee_pad, elements)) = branch {
            fan_out.release_tee_pad(&tee_pad);
            // A prerolled sink blocks the encoder's streaming thread until it is flushed.
            let may_be_blocked = self.is_active() && bin.current_state() != gst::State::Playing;
            if may_be_blocked {
                elements[0].sink_pads()[0].send_event(gst::event::FlushStart::new());
            }
            (elements.iter().rev()).for_each(|element| stop_and_remove(bin, element));
            if may_be_blocked {
                self.push_event(gst::event::FlushStop::new(false));
            }
            // Clearing the target cannot fail.
            let _ = self.set_target(gst::Pad::NONE);
        }
    }
}
