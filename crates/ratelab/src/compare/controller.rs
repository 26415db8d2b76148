//! The rate controllers that can be compared, and the pipeline of each.

use clap::ValueEnum;

use crate::harness::quote_value;

pub const NATIVE_ENCODERS: [&str; 2] = ["x263enc", "h261enc"];

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Controller {
    /// Maximizes quality within the delay bound; any encoder
    Deadline,
    /// Lee's joint control of frame skipping and quantizer; x263enc and h261enc
    Spatiotemporal,
    /// The H.263 test model, which has no delay bound; x263enc and h261enc
    Tmn8,
    /// OpenH323's trade-off between quantizer and frame rate; encoders whose quantizer can change while playing
    Openh323,
    /// Liu's rate control for a link with ARQ; any encoder
    Asrc,
    /// Constant frame size, independent of the link; any encoder
    Cbr,
}

impl Controller {
    pub fn name(self) -> String {
        let value = self.to_possible_value().expect("no variant is skipped");
        value.get_name().into()
    }

    /// Returns a gst-launch fragment, or `None` if this controller does not support `encoder`.
    pub fn build_pipeline(self, encoder: &str, max_delay: u32) -> Option<String> {
        let is_native = NATIVE_ENCODERS.contains(&encoder.split_whitespace().next()?);
        let (name, quoted_encoder) = (self.name(), quote_value(encoder));
        Some(match self {
            Self::Deadline | Self::Spatiotemporal | Self::Tmn8 if is_native => {
                format!("{encoder} rate-control={name} max-delay={max_delay}")
            }
            Self::Spatiotemporal | Self::Tmn8 => return None,
            Self::Deadline => format!("adaptiveq encoder={quoted_encoder} max-delay={max_delay}"),
            Self::Openh323 => format!("adaptiveq encoder={quoted_encoder} mode={name}"),
            Self::Asrc | Self::Cbr => {
                format!("asrcencbin encoder={quoted_encoder} mode={name} max-delay={max_delay}")
            }
        })
    }
}
