//! Search and quantisation parameters of each speed preset. The values are empirical and trade
//! encoding time against compression.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Preset {
    Fast,
    #[default]
    Balanced,
    Best,
}

#[derive(Clone, Copy)]
pub(super) struct PresetParams {
    /// A macroblock is skipped without a mode decision until its error has grown by λ times this
    /// many bits since its last mode decision.
    pub early_skip_bits: f32,
    /// Motion search is skipped while the error growth is below λ times this many bits.
    pub motionless_bits: f32,
    /// Whether to use trellis quantisation instead of greedy quantisation.
    pub trellis: bool,
    /// Minimum distortion reduction of a candidate coefficient, in bits (multiples of λ).
    pub coefficient_bits: f32,
    /// Minimum distortion reduction of a block's largest coefficient, in bits (multiples of λ).
    pub block_bits: f32,
    /// If false, one vector is selected by SAD, and `rd_candidate_count`, `candidate_margin` and
    /// `refinement_iterations` are unused.
    pub thorough_search: bool,
    /// Number of vectors compared by full RD cost.
    pub rd_candidate_count: usize,
    /// Whether to prune vector and intra candidates by estimated cost before quantising them.
    pub uses_estimates: bool,
    /// Maximum excess of a candidate's search cost over the best one, in sixteenths of the best
    /// cost.
    pub candidate_margin: u64,
    /// Iterations of RD refinement over the neighbours of the best vector.
    pub refinement_iterations: usize,
    /// Intra is evaluated if the luma deviation is below this many sixteenths of the best match's
    /// error.
    pub intra_ratio: u32,
    /// Whether Annex I's row and column predictions are tried.
    pub intra_directions: bool,
}

impl Preset {
    pub(super) fn params(self, intra: bool) -> PresetParams {
        match self {
            // Errors in an intra picture propagate to later pictures, and it needs no motion search
            // time.
            Self::Fast if intra => PresetParams {
                intra_directions: false,
                ..Self::Balanced.params(intra)
            },
            Self::Fast => PresetParams {
                early_skip_bits: 75.0,
                motionless_bits: 75.0,
                coefficient_bits: 6.0,
                block_bits: 13.0,
                trellis: false,
                thorough_search: false,
                rd_candidate_count: 1,
                uses_estimates: true,
                candidate_margin: 0,
                refinement_iterations: 0,
                intra_ratio: 18,
                intra_directions: false,
            },
            Self::Balanced => PresetParams {
                early_skip_bits: 4.0,
                motionless_bits: 4.0,
                coefficient_bits: 2.0,
                block_bits: 6.0,
                trellis: true,
                thorough_search: true,
                rd_candidate_count: 3,
                uses_estimates: true,
                candidate_margin: 2,
                refinement_iterations: 0,
                intra_ratio: 24,
                intra_directions: true,
            },
            Self::Best => PresetParams {
                early_skip_bits: 1.0,
                motionless_bits: 0.0,
                coefficient_bits: 1.5,
                block_bits: 4.0,
                trellis: true,
                thorough_search: true,
                rd_candidate_count: 8,
                uses_estimates: false,
                candidate_margin: 16,
                refinement_iterations: 3,
                intra_ratio: 32,
                intra_directions: true,
            },
        }
    }
}
