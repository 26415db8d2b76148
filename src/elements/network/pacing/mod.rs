//! The sender core of `ratepacer`, `rtplinksink` and `whiplinksink`: settings, stream input and statistics.

use std::time::Duration;

mod settings;
mod stats;
mod stream_input;

pub(super) use settings::{Overflow, PacerSettings};
pub(super) use stats::{PacerStats, TransportStats, to_milliseconds};
pub(super) use stream_input::{BufferTiming, StreamInput, is_timestamp_jump};

/// How long before its running time a frame from a file may be encoded. Without a limit, a `queue`
/// would fill with frames sized for a rate that is outdated when they are sent. Empirical.
pub(super) const MAX_ENCODE_AHEAD: Duration = Duration::from_millis(50);

pub(super) const FEEDBACK_TIMEOUT_WARNING: &str = "The receiver's feedback has stopped, so the rate \
    falls to min-bitrate until it resumes. Check the link and the receiver.";
pub(super) const NO_FEEDBACK_WARNING: &str = "No feedback has come from a receiver, so the rate stays \
    at start-bitrate. Check that a receiver is running, and that its RTCP reaches the sender.";

pub(super) fn create_key_frame_request() -> gst::Event {
    gst_video::UpstreamForceKeyUnitEvent::builder()
        .all_headers(true)
        .build()
}
