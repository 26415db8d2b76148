//! Helpers that several modules of this test binary use.

use gst::prelude::*;

/// A single thread makes x264's output independent of the core count.
pub const X264: &str = r#"encoder="x264enc speed-preset=veryfast threads=1""#;
/// With `cpu-used` of zero or more, libvpx adapts its speed to the measured encoding time.
pub const VP8: &str = r#"encoder="vp8enc cpu-used=-8""#;

/// Pops all pending messages from the pipeline's bus and returns the text of the warnings.
pub fn drain_warnings(pipeline: &gst::Pipeline) -> Vec<String> {
    let extract_warning = |message: gst::Message| match message.view() {
        gst::MessageView::Warning(warning) => Some(warning.error().to_string()),
        _ => None,
    };
    let bus = pipeline.bus().unwrap();
    bus.iter().filter_map(extract_warning).collect()
}

pub fn compute_frame_pts(frame_index: u64, fps: u64) -> gst::ClockTime {
    gst::ClockTime::SECOND * frame_index / fps
}
