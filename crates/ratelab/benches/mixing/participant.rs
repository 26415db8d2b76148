//! The paper's input: QCIF at 15 frames a second, coded at 128 kbit/s.

use std::path::Path;

use tempfile::NamedTempFile;

use ratelab::testing::video::{QCIF, RawVideo, Size, run_ffmpeg, write_temp_file};

pub const CLIP_NAMES: [&str; 4] = ["akiyo", "claire", "salesman", "carphone"];
pub const FPS: usize = 15;
pub const FRAME_COUNT: usize = 150;
pub const BITRATE: usize = 128_000;
pub const FRAME_BYTES: usize = QCIF.0 * QCIF.1 * 3 / 2;

pub struct Participant {
    pub original: RawVideo,
    /// `encoded_file` after decoding.
    pub decoded: RawVideo,
    encoded_file: NamedTempFile,
}

impl Participant {
    /// The clip repeats its current frame at each index for which `is_moving` is false.
    pub fn new(clip: &Path, is_moving: impl Fn(usize) -> bool) -> Self {
        let clip_bytes = RawVideo::convert("", clip, QCIF, 2 * FRAME_COUNT).bytes();
        let frames = Vec::from_iter(clip_bytes.chunks(FRAME_BYTES).step_by(2));
        let (mut bytes, mut position) = (Vec::new(), 0);
        for frame in 0..FRAME_COUNT {
            bytes.extend_from_slice(frames[position % frames.len()]);
            position += usize::from(is_moving(frame));
        }
        let original = RawVideo {
            size: QCIF,
            file: write_temp_file(&bytes),
        };
        let options = format!("-bufsize {} -f avi", BITRATE / 2);
        let coded = write_temp_file(&encode_with_ffmpeg(original.file.path(), QCIF, &options));
        Self {
            decoded: RawVideo::convert("", coded.path(), QCIF, FRAME_COUNT),
            encoded_file: coded,
            original,
        }
    }

    pub fn describe_source(&self) -> String {
        format!(
            "filesrc location={} ! avidemux",
            self.encoded_file.path().display()
        )
    }
}

pub fn encode_with_ffmpeg(raw: &Path, (width, height): Size, options: &str) -> Vec<u8> {
    let input = format!("-f rawvideo -r {FPS} -s {width}x{height}");
    let output = format!("-threads 1 -c:v h263 -g 600 -b:v {BITRATE} -maxrate {BITRATE} {options}");
    run_ffmpeg(&input, raw, &output).0
}

/// Links `count` inputs to the element `mix`, each through `elements`, cycling through `participants`.
pub fn describe_mixer_inputs(participants: &[Participant], count: usize, elements: &str) -> String {
    let describe_input = |(pad, participant): (usize, &Participant)| {
        format!(
            "{} ! {elements} mix.sink_{pad} ",
            participant.describe_source()
        )
    };
    participants
        .iter()
        .cycle()
        .take(count)
        .enumerate()
        .map(describe_input)
        .collect()
}

/// The stock `compositor`, with a square grid of `side` × `side` tiles.
pub fn describe_compositor(side: usize) -> String {
    let (width, height) = QCIF;
    let describe_tile = |pad| {
        let (x, y) = (pad % side * width, pad / side * height);
        format!(
            " sink_{pad}::xpos={x} sink_{pad}::ypos={y} sink_{pad}::width={width} sink_{pad}::height={height}"
        )
    };
    format!(
        "compositor name=mix background=black {} ! video/x-raw,format=I420,width={},height={},pixel-aspect-ratio=12/11",
        (0..side * side).map(describe_tile).collect::<String>(),
        side * width,
        side * height
    )
}
