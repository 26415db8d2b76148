//! The PSNR cap, and a model of PSNR for streams that have frame sizes but no pixels.
//!
//! The model's coefficients are an empirical fit to `x264enc` on a high-motion scene at 360p.

use super::FrameRecord;

/// Lower bound on the mean squared error of 8-bit samples; equivalent to 58.13 dB.
const MIN_MEAN_SQUARED_ERROR: f64 = 0.1;
/// PSNR in dB of the grey screen before the first picture.
pub(super) const GREY_SCREEN_PSNR: f64 = 13.0;
/// A predicted frame of `REFERENCE_BITS` has `REFERENCE_PSNR` dB.
const REFERENCE_BITS: f64 = 62_000.0;
const REFERENCE_PSNR: f64 = 38.8;
/// Size of a key frame over that of a predicted frame of equal quality.
const KEY_FRAME_COMPLEXITY: f64 = 3.0;

/// Limits `psnr` to 58.13 dB, so that a few lossless pictures do not dominate a mean.
pub fn cap_psnr(psnr: f64) -> f64 {
    psnr.min(10.0 * (255.0 * 255.0 / MIN_MEAN_SQUARED_ERROR).log10())
}

/// Returns the PSNR of each frame as coded. A skipped frame repeats the previous value.
pub(super) fn model_coded_psnr(frames: &[FrameRecord]) -> Vec<f64> {
    let (mut psnr, mut reference_distance) = (GREY_SCREEN_PSNR, 0.0_f64);
    let model_frame = |frame: &FrameRecord| {
        reference_distance += 1.0;
        if frame.is_coded() {
            let complexity = match frame.is_key {
                true => KEY_FRAME_COMPLEXITY,
                false => {
                    (std::mem::take(&mut reference_distance).powf(0.4)).min(KEY_FRAME_COMPLEXITY)
                }
            };
            let steady_state_psnr =
                REFERENCE_PSNR + 3.9 * (frame.bits.as_f64() / complexity / REFERENCE_BITS).ln();
            // A frame that is mostly predicted inherits part of its reference's quality.
            psnr += (steady_state_psnr - psnr) * if complexity > 2.0 { 1.0 } else { 0.4 };
        }
        cap_psnr(psnr)
    };
    frames.iter().map(model_frame).collect()
}

/// Returns the PSNR of a picture against the source frame that is `age` frames newer.
pub(super) fn model_displayed_psnr(coded_psnr: f64, age: usize) -> f64 {
    match age {
        0 => coded_psnr,
        _ => coded_psnr.min(29.5 - 2.9 * (age.min(40) as f64).ln()),
    }
}
