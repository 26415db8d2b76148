//! The kernel interface that each instruction set implements.

use super::blocks::{Coefficient, Pair, Phase, Samples, Spectrum, Strengths, Window};

pub trait Kernels: Copy + Send + Sync {
    /// Compiles `work` for this processor, so that the kernels it calls are inlined. The closure
    /// and
    /// what it calls need `#[inline(always)]`.
    fn run<R>(self, work: impl FnOnce() -> R) -> R;

    /// Sum of absolute differences over the luma.
    fn compute_sad(self, source: &Samples, reference: Window) -> u32;

    /// SADs at one sample left of, right of, above and below the block at (1, 1) of `reference`.
    fn compute_cross_sads(self, source: &Samples, reference: Window) -> [u32; 4];

    /// SADs at the nine half-sample positions around the block at (1, 1) of `reference`, in raster
    /// order. The diagonal positions round twice, which is accurate enough for motion search.
    fn compute_half_sample_sads(self, source: &Samples, reference: Window) -> [u32; 9];

    /// Sum of absolute differences for each of two blocks.
    fn compute_pair_sads(self, a: &Pair<u8>, b: &Pair<u8>) -> [u32; 2];

    /// Sum of the luma's absolute differences from its mean.
    fn compute_deviation(self, source: &Samples) -> u32;

    /// Sums of squared differences over luma and over chroma.
    fn compute_sse(self, source: &Samples, reference: [Window; 3]) -> [u32; 2];

    fn predict_luma(self, reference: Window, phase: Phase, out: &mut Samples);

    fn predict_pair(self, left: Window, right: Window, phase: Phase, out: &mut Pair<u8>);

    /// H.261 loop filter: taps ¼ ½ ¼, horizontally and vertically within each block.
    fn apply_loop_filter(self, pair: &mut Pair<u8>);

    /// Transforms `source - prediction` for one of the three pairs.
    fn forward_dct(self, source: &Samples, prediction: &Samples, pair: usize, out: &mut Spectrum);

    /// Transforms `source - prediction` for both pairs of luma blocks.
    #[inline(always)]
    fn forward_dct_luma(self, source: &Samples, prediction: &Samples, out: &mut Spectrum) {
        for pair in 0..2 {
            self.forward_dct(source, prediction, pair, out);
        }
    }

    /// Estimates the RD cost of two blocks, in units of squared error. A coefficient costs its
    /// square up to the magnitude at which it would be coded, and grows linearly above that. That
    /// magnitude is `threshold` at high frequencies and lower at low frequencies, whose codes are
    /// shorter.
    fn estimate_cost(self, blocks: &[[i16; 64]; 2], threshold: i16) -> [u32; 2];

    /// Returns a mask whose bit `i` is set if the magnitude of `block[order[i]]` exceeds
    /// `threshold`.
    fn find_above_threshold(self, block: &[i16; 64], threshold: i16, order: &[u8; 64]) -> u64;

    /// Adds the inverse transform of a block to the left or the right `side` of `samples`.
    fn add_inverse_dct(self, block: &[Coefficient], samples: &mut Pair<u8>, side: usize);

    /// H.263 Annex J across the middle of two tiles: the horizontal edge, then the vertical ones.
    fn deblock(self, tiles: &mut Pair<u8>, strengths: Strengths);
}
