//! Test helpers shared by all crates.

use proptest::test_runner::{Config, RngSeed};

/// Returns a proptest configuration with a fixed seed, so every run tries the same `cases`.
pub fn build_seeded_config(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
