//! Raw test video, a pipeline runner, and FFmpeg as the reference encoder and decoder.

use std::net::UdpSocket;
use std::path::Path;
use std::process::Command;

use gst::prelude::*;
pub use ratecontrol_quality::psnr;
use tempfile::NamedTempFile;

use crate::testing::common::{PlaybackOutcome, launch, play};

pub type Size = (usize, usize);
pub const QCIF: Size = (176, 144);
pub const CIF: Size = (352, 288);

pub fn write_temp_file(bytes: &[u8]) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    file
}

/// Returns FFmpeg's standard output and standard error. Panics if it fails.
pub fn run_ffmpeg(input_options: &str, input: &Path, output_options: &str) -> (Vec<u8>, String) {
    let mut command = Command::new("ffmpeg");
    command
        .args(["-nostdin", "-v", "error"])
        .args(input_options.split_whitespace())
        .arg("-i")
        .arg(input);
    let output = command
        .args(output_options.split_whitespace())
        .arg("-")
        .output()
        .expect("ffmpeg is installed");
    let messages = String::from_utf8_lossy(&output.stderr).into_owned();
    assert!(output.status.success(), "{messages}");
    (output.stdout, messages)
}

/// Returns the raw frames. Panics on any FFmpeg message except those that it logs for every H.261
/// stream.
pub fn decode_with_ffmpeg(options: &str, input: &Path) -> Vec<u8> {
    let (frames, messages) = run_ffmpeg(options, input, "-an -vsync passthrough -f rawvideo");
    let ignored_messages = ["no keyframe", "repeated", "deprecated"];
    assert!(
        messages
            .lines()
            .all(|line| ignored_messages.iter().any(|text| line.contains(text))),
        "{messages}"
    );
    frames
}

/// A temporary file of I420 frames at 30 fps.
pub struct RawVideo {
    pub size: Size,
    pub file: NamedTempFile,
}

impl RawVideo {
    /// Generates a panning and rotating pattern, so that motion vectors vary and point outside the
    /// picture.
    pub fn generate(size: Size, frame_count: usize) -> Self {
        let graph = "testsrc2=s=480x360:r=30,rotate=t/2,crop=352:288:60+50*sin(4*t):36+30*cos(3*t)";
        Self::convert("-f lavfi", Path::new(graph), size, frame_count)
    }

    /// Generates four different scenes, with a scene cut every 75 frames.
    pub fn with_cuts(size: Size, frame_count: usize) -> Self {
        let scenes = [
            "testsrc2=",
            "mandelbrot=",
            "testsrc=",
            "life=seed=1:mold=10:",
        ];
        let scenes = (scenes.iter().enumerate())
            .map(|(i, scene)| format!("{scene}s=176x144:r=30,trim=end_frame=75[{i}s];"));
        let graph = String::from_iter(scenes) + "[0s][1s][2s][3s]concat=4";
        Self::convert("-f lavfi", Path::new(&graph), size, frame_count)
    }

    pub fn convert(options: &str, input: &Path, size: Size, frame_count: usize) -> Self {
        let output = format!(
            "-an -vsync passthrough -s {}x{} -frames:v {frame_count} -pix_fmt yuv420p -f rawvideo",
            size.0, size.1
        );
        Self {
            size,
            file: write_temp_file(&run_ffmpeg(options, input, &output).0),
        }
    }

    pub fn bytes(&self) -> Vec<u8> {
        std::fs::read(&self.file).unwrap()
    }

    pub fn source_description(&self) -> String {
        let (path, (width, height)) = (self.file.path().display(), self.size);
        format!(
            "filesrc location={path} blocksize={} ! rawvideoparse width={width} height={height} framerate=30/1",
            width * height * 3 / 2
        )
    }

    /// `options` must start with the encoder's name. Returns the stream and FFmpeg's log.
    pub fn encode_with_ffmpeg(&self, options: &str) -> (Vec<u8>, String) {
        self.encode_with_muxer(options, &options[..4])
    }

    fn encode_with_muxer(&self, options: &str, muxer: &str) -> (Vec<u8>, String) {
        let input = format!("-f rawvideo -r 30 -s {}x{}", self.size.0, self.size.1);
        let output = format!("-threads 1 -g 600 -c:v {options} -f {muxer}");
        run_ffmpeg(&input, self.file.path(), &output)
    }

    pub fn encode_to_3gp(&self, options: &str) -> Vec<u8> {
        // The 3GP muxer seeks, so it cannot write to a pipe.
        let file = NamedTempFile::new().unwrap();
        self.encode_with_muxer(
            options,
            &format!("3gp -y {} -f null", file.path().display()),
        );
        std::fs::read(file).unwrap()
    }

    /// Returns FFmpeg's H.263 RTP packets. They must all fit in a socket's receive buffer.
    pub fn encode_to_rfc2190(&self) -> Vec<Vec<u8>> {
        self.encode_to_rtp("h263 -q:v 8 -ps 300", "+rfc2190")
    }

    /// Returns FFmpeg's RTP packets. `muxer_options` is appended directly to the value of
    /// `-rtpflags`.
    pub fn encode_to_rtp(&self, encoder_options: &str, muxer_options: &str) -> Vec<Vec<u8>> {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let address = socket.local_addr().unwrap();
        let muxer_options =
            format!("rtp -rtpflags skip_rtcp{muxer_options} -ssrc 1 udp://{address} -f null");
        self.encode_with_muxer(encoder_options, &muxer_options);
        socket.set_nonblocking(true).unwrap();
        let mut packet = [0; 2048];
        let receive_packet = || {
            socket
                .recv(&mut packet)
                .ok()
                .map(|length| packet[..length].to_vec())
        };
        std::iter::from_fn(receive_packet).collect()
    }
}

pub struct PipelineRun {
    pub samples: Vec<gst::Sample>,
    pub outcome: PlaybackOutcome,
}

impl PipelineRun {
    pub fn from_description(description: &str) -> Self {
        Self::with_setup(description, |_| {})
    }

    /// Calls `setup`, then plays `description` into an `appsink` until EOS or the first error.
    pub fn with_setup(description: &str, setup: impl FnOnce(&gst::Pipeline)) -> Self {
        let pipeline = launch(&format!(
            "{description} ! appsink name=out sync=false wait-on-eos=false"
        ));
        setup(&pipeline);
        let outcome = play(&pipeline);
        let sink: gst_app::AppSink = pipeline.by_name("out").unwrap().downcast().unwrap();
        let samples = std::iter::from_fn(|| sink.try_pull_sample(gst::ClockTime::ZERO)).collect();
        pipeline.set_state(gst::State::Null).unwrap();
        Self { samples, outcome }
    }

    /// Panics if the pipeline posted an error or a warning, or produced no buffer.
    #[track_caller]
    pub fn expect_success(self) -> Self {
        assert!(
            self.outcome.error.is_none() && self.outcome.warnings.is_empty(),
            "{:?}",
            self.outcome
        );
        assert!(!self.samples.is_empty());
        self
    }

    pub fn buffers(&self) -> impl Iterator<Item = &gst::BufferRef> {
        self.samples.iter().map(|sample| sample.buffer().unwrap())
    }

    pub fn buffer_contents(&self) -> Vec<Vec<u8>> {
        self.buffers()
            .map(|buffer| buffer.map_readable().unwrap().to_vec())
            .collect()
    }

    pub fn bytes(&self) -> Vec<u8> {
        self.buffer_contents().concat()
    }

    pub fn timestamps_ms(&self) -> Vec<u64> {
        self.buffers()
            .map(|buffer| (buffer.pts().unwrap().useconds() + 500) / 1000)
            .collect()
    }

    pub fn caps(&self) -> &gst::StructureRef {
        self.samples[0].caps().unwrap().structure(0).unwrap()
    }
}

pub fn select_decoder(codec: &str) -> &'static str {
    if codec.contains("h261") {
        "h261dec"
    } else {
        "x263dec"
    }
}

/// Returns FFmpeg's input format option for an elementary stream of `codec`.
pub fn select_ffmpeg_format(codec: &str) -> &'static str {
    if codec.contains("h261") {
        "-f h261"
    } else {
        "-f h263"
    }
}

pub fn decode_stream(codec: &str, stream: &[u8]) -> PipelineRun {
    let file = write_temp_file(stream);
    PipelineRun::from_description(&format!(
        "filesrc location={} ! {}",
        file.path().display(),
        select_decoder(codec)
    ))
}

/// Returns the minimum per-frame PSNR between the I420 videos `a` and `b`.
pub fn compute_min_psnr(a: &[u8], b: &[u8], (width, height): Size) -> f64 {
    let frame_bytes = width * height * 3 / 2;
    assert_eq!(
        a.len() / frame_bytes,
        b.len() / frame_bytes,
        "the videos differ in frame count"
    );
    a.chunks(frame_bytes)
        .zip(b.chunks(frame_bytes))
        .map(|(a, b)| psnr(a, b))
        .min_by(f64::total_cmp)
        .unwrap()
}

/// Returns H.263+ caps that enable the annexes in `letters` and disable all others.
pub fn format_annex_caps(letters: &str) -> String {
    let fields: String = "dfijkst"
        .chars()
        .map(|letter| format!(",annex-{letter}={}", letters.contains(letter)))
        .collect();
    format!("video/x-h263,h263version=h263p{fields}")
}
