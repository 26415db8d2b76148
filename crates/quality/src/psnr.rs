//! Peak signal-to-noise ratio.

/// Returns the PSNR of 8-bit samples in dB. Equal slices score as if one sample differed by 1, so
/// that a mean stays finite.
///
/// ```
/// use crate::psnr;
///
/// assert_eq!(psnr(&[0; 100], &[255; 100]), 0.0);
/// assert_eq!(psnr(&[7; 100], &[8; 100]).round(), 48.0);
/// assert_eq!(psnr(&[7; 100], &[7; 100]).round(), 68.0);
/// ```
///
/// # Panics
///
/// If `original` and `degraded` differ in length.
pub fn psnr(original: &[u8], degraded: &[u8]) -> f64 {
    // The squared errors of one chunk fit in a `u32`, which lets the sum vectorize.
    const CHUNK_SAMPLES: usize = 1 << 16;
    assert_eq!(
        original.len(),
        degraded.len(),
        "original and degraded must have equal lengths"
    );
    let sum_squared_errors = |(a, b): (&[u8], &[u8])| {
        let errors = a.iter().zip(b).map(|(a, b)| u32::from(a.abs_diff(*b)));
        f64::from(errors.map(|error| error * error).sum::<u32>())
    };
    let chunks = original
        .chunks(CHUNK_SAMPLES)
        .zip(degraded.chunks(CHUNK_SAMPLES));
    let mean_squared_error =
        chunks.map(sum_squared_errors).sum::<f64>().max(1.0) / original.len() as f64;
    10.0 * (255.0 * 255.0 / mean_squared_error).log10()
}
