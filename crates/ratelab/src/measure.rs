//! Picture quality, and the statistics that summarize it.

use ratecontrol_netsim::scoring::cap_psnr;
pub use ratecontrol_netsim::scoring::statistics::{mean, percentile, standard_deviation};

/// The PSNR in dB of two planes of 8-bit samples, limited by [`cap_psnr`].
pub fn compute_capped_psnr(original: &[u8], degraded: &[u8]) -> f64 {
    cap_psnr(ratecontrol_quality::psnr(original, degraded))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn psnr_ranges_from_zero_to_the_cap() {
        let (black, white) = (vec![0; 200_000], vec![255; 200_000]);
        assert_eq!(compute_capped_psnr(&black, &white), 0.0);
        assert!((compute_capped_psnr(&black, &vec![1; 200_000]) - 48.13).abs() < 0.01);
        assert!((compute_capped_psnr(&black, &black) - 58.13).abs() < 0.01);
    }
}
