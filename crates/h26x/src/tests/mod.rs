//! Tests of the encoder and decoder on synthetic video.

mod controllers;
mod damage;
mod round_trip;

use std::time::Duration;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::encoder::{EncodeRequest, Encoder, Settings};
use super::{Annexes, Format, Picture, Standard};
use ratecontrol_core::control::macroblock::{MacroblockParams, TrialEncoder};
use ratecontrol_core::units::Quantizer;
use ratecontrol_quality::psnr;

const QCIF: (usize, usize) = (176, 144);
const FRAME_INTERVAL: Duration = Duration::from_nanos(1_000_000_000 / 30);

struct Image {
    size: (usize, usize),
    planes: [Vec<u8>; 3],
}

impl Image {
    fn new(size: (usize, usize), mut sample: impl FnMut(usize, f32, f32) -> f32) -> Self {
        let planes = [0, 1, 2].map(|plane| {
            let step = 1 + usize::from(plane > 0);
            let positions = (0..size.1)
                .step_by(step)
                .flat_map(|y| (0..size.0).step_by(step).map(move |x| (x, y)));
            positions
                .map(|(x, y)| sample(plane, x as f32, y as f32) as u8)
                .collect()
        });
        Self { size, planes }
    }

    /// A static strip at the top, a panning texture below it, and a sharp-edged box that moves
    /// across both. `scene` selects the texture.
    fn with_motion(size: (usize, usize), frame: u32, scene: u32) -> Self {
        let (time, frequency) = (frame as f32, 0.11 + 0.07 * (scene % 4) as f32);
        let corner = ((7.0 * time) % size.0 as f32, (3.0 * time) % size.1 as f32);
        Self::new(size, |plane, x, y| {
            if (0.0..40.0).contains(&(x - corner.0)) && (0.0..28.0).contains(&(y - corner.1)) {
                return if (x - corner.0) % 8.0 < 4.0 {
                    250.0
                } else {
                    5.0
                };
            }
            let (x, y) = if y < 32.0 {
                (x, y)
            } else {
                (x + 1.3 * time, y + 0.4 * time)
            };
            let texture = (frequency * x + (0.05 * y).sin() * 3.0).sin()
                * (frequency * y + plane as f32).cos();
            128.0 + texture * if plane == 0 { 90.0 } else { 30.0 }
        })
    }

    fn from_noise(size: (usize, usize), seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        Self::new(size, |_, _, _| rng.random_range(0.0..256.0))
    }

    fn picture(&self) -> Picture<'_> {
        let (width, height) = self.size;
        Picture {
            width,
            height,
            planes: self.planes.each_ref().map(Vec::as_slice),
            strides: [width, width / 2, width / 2],
        }
    }
}

fn collect_samples(picture: &Picture) -> Vec<u8> {
    (0..3)
        .flat_map(|plane| picture.rows(plane))
        .flatten()
        .copied()
        .collect()
}

fn make_plus_format(size: (usize, usize), annexes: Annexes) -> Format {
    Format {
        plus: true,
        annexes,
        ..Format::baseline(Standard::H263, size)
    }
}

/// Both baselines, each annex alone, and the annexes together.
fn list_formats() -> Vec<Format> {
    let mut formats = vec![
        Format::baseline(Standard::H261, QCIF),
        Format::baseline(Standard::H263, QCIF),
        Format {
            annexes: Annexes::F,
            ..Format::baseline(Standard::H263, QCIF)
        },
        make_plus_format(QCIF, Annexes::all() - Annexes::K),
        Format {
            pixel_aspect: (7, 5),
            ..make_plus_format((180, 132), Annexes::all() - Annexes::F)
        },
    ];
    formats.extend(
        Annexes::all()
            .iter()
            .map(|annex| make_plus_format(QCIF, annex)),
    );
    formats
}

fn make_request(image: &Image, frame: u32) -> EncodeRequest<'_> {
    EncodeRequest {
        source: image.picture(),
        time: FRAME_INTERVAL * frame,
        intra: false,
        sweep: 0..0,
        hints: &[],
    }
}

fn encode_picture(
    encoder: &mut Encoder,
    request: EncodeRequest,
    quantizer: i32,
    settings: &Settings,
) -> Vec<u8> {
    let mut picture = encoder.begin_picture(request, settings);
    picture.encode_trial(&vec![
        MacroblockParams::from_quantizer(Quantizer::clamped(
            quantizer
        ));
        picture.grid().count()
    ]);
    picture.commit()
}
