//! Mock hardware encoders. Each wraps `x264enc` and has the factory name, properties and
//! rate-change behaviour of the real element.

mod element;
mod models;

use std::sync::LazyLock;

pub use models::{Model, RateChange};

/// Registers the mocks, replacing any real elements of the same names, and returns the models whose
/// bitrate a profile controls.
///
/// The registry is process-wide. The mocks have `Rank::NONE`, so only tests that name one get it.
pub fn register_mock_encoders() -> &'static [&'static Model] {
    static MODELS: LazyLock<Vec<&'static Model>> = LazyLock::new(|| {
        crate::testing::common::init();
        models::register()
    });
    &MODELS
}

impl Model {
    /// Returns the `adaptiveq` properties that override the profile of this encoder.
    pub fn rate_properties(&self) -> String {
        format!("rate-property={} rate-unit={}", self.rate.0, self.rate.1)
    }
}
