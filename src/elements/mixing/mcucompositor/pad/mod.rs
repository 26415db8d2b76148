//! A participant's sink pad. Its properties are forwarded to the corresponding mosaic pad.

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;

use super::branch::InputBranch;

mod imp;

glib::wrapper! {
    pub(crate) struct ParticipantSinkPad(ObjectSubclass<imp::ParticipantSinkPad>) @extends gst::GhostPad, gst::ProxyPad, gst::Pad, gst::Object;
}

impl ParticipantSinkPad {
    pub(super) fn new(
        template: &gst::PadTemplate,
        branch: InputBranch,
    ) -> Result<Self, glib::BoolError> {
        let pad = gst::PadBuilder::<Self>::from_template(template)
            .name(branch.mosaic_pad.name())
            .event_function(Self::event)
            .query_function(Self::query)
            .build();
        // Until caps arrive, this target lets the mosaic query the participant's latency.
        pad.set_target(Some(&branch.mosaic_pad))?;
        pad.imp().branch.get_or_init(|| branch);
        Ok(pad)
    }

    pub(super) fn branch(&self) -> Option<&InputBranch> {
        self.imp().branch.get()
    }

    fn event(&self, parent: Option<&gst::Object>, event: gst::Event) -> bool {
        if let (gst::EventView::Caps(caps), Some(branch)) = (event.view(), self.branch())
            && let Some(bin) = parent.and_then(|parent| parent.downcast_ref::<gst::Bin>())
            && let Err(error) = branch.link_for_caps(bin, self.upcast_ref(), &caps.caps_owned())
        {
            crate::elements::base::children::post_missing_decoder(bin.upcast_ref(), caps.caps());
            gst::element_error!(
                bin,
                gst::StreamError::CodecNotFound,
                ("Cannot decode the stream on {}: {error}.", self.name())
            );
            return false;
        }
        gst::Pad::event_default(self, parent, event)
    }

    /// Answers caps queries from the template, because the input format may change regardless of
    /// which converter is linked.
    fn query(&self, parent: Option<&gst::Object>, query: &mut gst::QueryRef) -> bool {
        let template_caps = self.pad_template_caps();
        match query.view_mut() {
            gst::QueryViewMut::Caps(query) => {
                let first = gst::CapsIntersectMode::First;
                let common = query
                    .filter()
                    .map(|filter| filter.intersect_with_mode(&template_caps, first));
                query.set_result(&common.unwrap_or(template_caps));
                true
            }
            gst::QueryViewMut::AcceptCaps(query) => {
                let is_accepted = query.caps().can_intersect(&template_caps);
                query.set_result(is_accepted);
                true
            }
            _ => gst::Pad::query_default(self, parent, query),
        }
    }
}
