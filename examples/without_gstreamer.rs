//! The `deadline` controller and the H.263 encoder without GStreamer, on a leaky-bucket link model.
//!
//!     cargo run --no-default-features --example without_gstreamer [OUT.h263]

use std::error::Error;
use std::time::Duration;

use gstratecontrol::standalone::{BitRate, Bits, Codec, Controller, Encoder, Link, Timing};

const FRAME_SIZE: (usize, usize) = (176, 144);
const FRAME_INTERVAL: Duration = Duration::from_millis(40);
const MAX_DELAY: Duration = Duration::from_millis(150);
const FRAMES_PER_RATE: u32 = 100;

/// Expanding concentric rings, in greyscale I420.
fn generate_frame(frame_index: u32) -> Vec<u8> {
    let (width, height) = FRAME_SIZE;
    let luma = (0..width * height).map(|index| {
        let radius = ((index % width) as f32 - 88.0).hypot((index / width) as f32 - 72.0);
        (128.0 + 80.0 * (0.4 * (radius - frame_index as f32)).sin()) as u8
    });
    luma.chain(vec![128; width * height / 2]).collect()
}

fn main() -> Result<(), Box<dyn Error>> {
    let timing = Timing::new(FRAME_INTERVAL, MAX_DELAY)?;
    let mut encoder = Encoder::new(Codec::H263, FRAME_SIZE, Controller::Deadline, timing)?;
    let (mut stream, mut backlog, mut frame_indices) = (Vec::new(), Bits::ZERO, 0..);

    for rate in [128_000, 48_000, 96_000].map(BitRate) {
        let (start_offset, mut max_delay) = (stream.len(), Duration::ZERO);
        for frame_index in frame_indices.by_ref().take(FRAMES_PER_RATE as usize) {
            let link = Link::new(rate, backlog);
            if let Some(coded) = encoder.encode(
                &generate_frame(frame_index),
                frame_index * FRAME_INTERVAL,
                link,
            )? {
                backlog += Bits::from_bytes(coded.bytes.len());
                // `MAX_DELAY` does not apply to the first picture.
                if !stream.is_empty() {
                    max_delay = max_delay.max(rate.time_for(backlog));
                }
                stream.extend(coded.bytes);
            }
            backlog = backlog.saturating_sub(rate.bits_in(FRAME_INTERVAL));
        }
        let sent_bitrate = 8.0 * (stream.len() - start_offset) as f64
            / (FRAMES_PER_RATE * FRAME_INTERVAL).as_secs_f64();
        println!(
            "link {} bit/s: sent {sent_bitrate:.0} bit/s, longest delay {} ms",
            rate.0,
            max_delay.as_millis()
        );
    }
    if let Some(path) = std::env::args_os().nth(1) {
        std::fs::write(path, stream)?;
    }
    Ok(())
}
