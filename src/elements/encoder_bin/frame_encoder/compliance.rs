//! The warnings about an encoder that does not follow its settings.

use ratecontrol_core::units::BitRate;

use crate::elements::encoder_bin::{Action, EncoderElement, RateProperty};

pub(super) fn describe_ignored_key_frame_request(element: &EncoderElement) -> Action {
    let message = format!(
        "{} ignored a request for a key frame, so a receiver must wait for its next \
         one. Shorten its key-frame distance, or use an encoder that takes requests, such \
         as x264enc or vp9enc.",
        element.name()
    );
    Action::Warn("key frame", message)
}

pub(super) fn describe_lag(element: &EncoderElement, lag_frames: u32) -> Action {
    let message = format!(
        "{} holds {lag_frames} frames back, which uses up max-delay. Turn off its \
         lookahead, B-frames and frame threads (tune=zerolatency, lag-in-frames=0).",
        element.name()
    );
    Action::Warn("lag", message)
}

pub(super) fn describe_overshoot(
    element: &EncoderElement,
    property: &RateProperty,
    link_rate: BitRate,
) -> Action {
    let message = format!(
        "{} ignores {}, or cannot go as low as {} bit/s, so frames are skipped instead. \
         Reduce the picture size (adapt=size), select its constant-bit-rate mode, or use an \
         encoder that follows its rate while it plays, such as x264enc.",
        element.name(),
        property.name,
        link_rate.0
    );
    Action::Warn("rate", message)
}

/// `ratio` is the coded bitrate divided by the target.
pub(super) fn describe_undershoot(
    element: &EncoderElement,
    property: &RateProperty,
    link_rate: BitRate,
    ratio: f64,
) -> Action {
    let likely_cause = match element.has_user_rate_property() {
        true => "rate-unit",
        false => "its rate-control mode",
    };
    let message = format!(
        "{} ignores {}, or cannot go as high as {} bit/s: it makes {:.0}% of that. Check \
         {likely_cause} and its quantiser limits, or use an encoder that follows its rate while \
         it plays, such as x264enc.",
        element.name(),
        property.name,
        link_rate.0,
        100.0 * ratio
    );
    Action::Warn("rate", message)
}
