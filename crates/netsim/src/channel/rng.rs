//! Seeded random number generators.

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

/// Each random process has its own ChaCha stream, so that changing one does not affect the others.
#[derive(Clone, Copy)]
pub(super) enum RngStream {
    Phases,
    Noise,
    Loss,
    CrossTraffic,
    Impairment,
}

impl RngStream {
    pub fn create_rng(self, seed: u64) -> ChaCha8Rng {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        rng.set_stream(self as u64);
        rng
    }
}
