//! `x263enc` and `h261enc`: one implementation, whose source pad template selects the standard.

use std::sync::LazyLock;

use gst::glib;
use gst::prelude::*;
use gst_video::subclass::prelude::*;

use super::standards::{coded_caps, raw_caps, subclass};
use crate::elements::base::declarations::pad_templates;
use ratecontrol_core::control::external::BlockStats;
use ratecontrol_core::units::BitRate;
use ratecontrol_h26x::Standard;

pub(crate) mod avi_padding;
mod codec_state;
mod imp;
mod negotiation;
mod receivers;
mod settings;
mod stats;
mod workers;

fn category(standard: Standard) -> gst::DebugCategory {
    static CATEGORIES: LazyLock<[gst::DebugCategory; 2]> = LazyLock::new(|| {
        [("h261enc", "H.261 encoder"), ("x263enc", "H.263 encoder")].map(|(name, description)| {
            gst::DebugCategory::new(name, gst::DebugColorFlags::empty(), Some(description))
        })
    });
    CATEGORIES[usize::from(standard == Standard::H263)]
}

glib::wrapper! {
    pub(crate) struct Encoder(ObjectSubclass<imp::Encoder>) @extends gst_video::VideoEncoder, gst::Element, gst::Object;
}

impl Encoder {
    /// The maximum bitrate in the receiver's offer, for a parent bin that sets the budgets.
    pub fn receiver_max_rate(&self) -> Option<BitRate> {
        self.imp().receiver_limits().max_rate
    }

    /// The result of a parent bin's `BlockParams` for the frames since the last call.
    pub fn take_block_stats(&self) -> BlockStats {
        self.imp().take_block_stats()
    }
}

// SAFETY: GObject subclassing needs this. The class adds nothing to its parent's C structure.
#[allow(unsafe_code)]
unsafe impl<T: VideoEncoderImpl> IsSubclassable<T> for Encoder {}

subclass!(
    X263Enc,
    x263enc,
    "GstX263Enc",
    Encoder,
    gst_video::VideoEncoder,
    VideoEncoderImpl,
    (
        "H.263 encoder",
        "Codec/Encoder/Video",
        "Encodes H.263 and H.263+, fitting each frame to what the link can carry in time"
    ),
    pad_templates(&raw_caps(), &coded_caps(Standard::H263))
);

subclass!(
    H261Enc,
    h261enc,
    "GstH261Enc",
    Encoder,
    gst_video::VideoEncoder,
    VideoEncoderImpl,
    (
        "H.261 encoder",
        "Codec/Encoder/Video",
        "Encodes H.261, fitting each frame to what the link can carry in time"
    ),
    pad_templates(&raw_caps(), &coded_caps(Standard::H261))
);

pub(super) fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(
        Some(plugin),
        "x263enc",
        gst::Rank::NONE,
        X263Enc::static_type(),
    )?;
    gst::Element::register(
        Some(plugin),
        "h261enc",
        gst::Rank::NONE,
        H261Enc::static_type(),
    )
}
