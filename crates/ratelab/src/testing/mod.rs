//! Helpers that the integration tests and the benchmarks share.

pub mod common;
pub mod conference;
pub mod mock_encoders;
pub mod process;
pub mod quality_loop;
pub mod relay;
pub mod score;
pub mod sender;
pub mod third_party;
pub mod video;
