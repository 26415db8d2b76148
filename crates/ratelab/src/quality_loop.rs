//! `vqmfeedback` and `vqmreporter` in one pipeline, for experiments, tests and benchmarks.

use std::fmt;

use gst::prelude::*;

/// Formats as a gst-launch line with elements named `sender`, `receiver` and `screen`.
pub struct QualityLoop<'a> {
    /// Properties of `vqmfeedback`.
    pub sender: &'a str,
    /// The gst-launch fragment that carries the video.
    pub forward_path: &'a str,
    /// Properties of `vqmreporter`.
    pub receiver: &'a str,
    /// The gst-launch fragment that carries the reports.
    pub return_path: &'a str,
}

impl fmt::Display for QualityLoop<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self {
            sender,
            forward_path,
            receiver,
            return_path,
        } = self;
        write!(
            f,
            "vqmfeedback name=sender {sender} ! {forward_path} ! vqmreporter name=receiver {receiver} ! \
             fakesink name=screen sync=false async=false enable-last-sample=false \
             receiver.report_src ! {return_path} ! sender.report_sink"
        )
    }
}

/// Returns a gst-launch fragment for a virtual-time `linksim` that does not report its rate.
pub fn describe_unreported_link(properties: &str) -> String {
    format!("linksim virtual-time=true report=false {properties}")
}

/// Calls `callback` for each buffer on `pad`, including those in buffer lists.
pub fn add_buffer_probe(
    pad: &gst::Pad,
    callback: impl Fn(&gst::Pad, gst::Buffer) + Send + Sync + 'static,
) {
    let probe_types = gst::PadProbeType::BUFFER | gst::PadProbeType::BUFFER_LIST;
    pad.add_probe(probe_types, move |pad, info| {
        let list_buffers = info
            .buffer_list()
            .into_iter()
            .flat_map(|list| list.iter_owned());
        for buffer in list_buffers.chain(info.buffer().cloned()) {
            callback(pad, buffer);
        }
        gst::PadProbeReturn::Ok
    });
}

/// Yields the displayed luma plane for each frame index, given `pictures` with their frame indices.
/// The output is grey before the first picture, and repeats each picture until the next.
pub fn hold_pictures(
    sample_count: usize,
    pictures: impl IntoIterator<Item = (usize, Vec<u8>)>,
) -> impl Iterator<Item = Vec<u8>> {
    let (mut displayed, mut pictures) = (vec![128; sample_count], pictures.into_iter().peekable());
    (0..).map(move |frame_index| {
        while let Some((_, picture)) =
            pictures.next_if(|(picture_index, _)| *picture_index <= frame_index)
        {
            displayed = picture;
        }
        displayed[..sample_count].to_vec()
    })
}
