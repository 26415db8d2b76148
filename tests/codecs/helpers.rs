//! Helpers that several modules of this test binary use.

use gst::prelude::*;
use ratelab::testing::video::{PipelineRun, QCIF, RawVideo, run_ffmpeg, write_temp_file};
use tempfile::NamedTempFile;

/// Functions from frame index to PTS in milliseconds: missing, repeated, and jumping backwards.
pub const INVALID_PTS_GENERATORS: [fn(u64) -> Option<u64>; 3] = [
    |_| None,
    |frame| Some(frame / 3 * 100),
    |frame| Some(frame % 20 * 33),
];

/// Pushes `buffers` with `caps` through the elements in `description`.
pub fn run_with_appsrc(
    caps: &str,
    description: &str,
    buffers: impl IntoIterator<Item = Vec<u8>>,
) -> PipelineRun {
    PipelineRun::with_setup(
        &format!("appsrc name=in format=time max-bytes=0 caps={caps} ! {description}"),
        |pipeline| {
            let source: gst_app::AppSrc = pipeline.by_name("in").unwrap().downcast().unwrap();
            pipeline.set_state(gst::State::Paused).unwrap();
            for buffer in buffers {
                source.push_buffer(gst::Buffer::from_slice(buffer)).unwrap();
            }
            source.end_of_stream().unwrap();
        },
    )
}

/// Returns the letters of the H.263 annexes that `caps` enables.
pub fn list_annexes(caps: &gst::StructureRef) -> String {
    "dfijkst"
        .chars()
        .filter(|letter| caps.get(format!("annex-{letter}")) == Ok(true))
        .collect()
}

/// Copies a QCIF `video` to a file with a luma stride of 256 bytes. Returns the file, and the
/// description of a source that reads it.
pub fn create_padded_source(video: &RawVideo) -> (NamedTempFile, String) {
    assert_eq!(video.size, QCIF);
    let (frames, _) = run_ffmpeg(
        "-f rawvideo -s 176x144",
        video.file.path(),
        "-vf pad=256:144 -f rawvideo",
    );
    let file = write_temp_file(&frames);
    let source = format!(
        "filesrc location={} ! rawvideoparse width=176 height=144 framerate=30/1 \
         plane-strides=<256,128,128> plane-offsets=<0,36864,46080> frame-size=55296",
        file.path().display()
    );
    (file, source)
}
