//! Rate control from outside the encoder: the per-frame parameters, and the controllers for
//! encoders that expose only a bitrate or a quantizer.

mod activity;
mod background;
mod backlog;
mod bitrate;
mod controller;
mod frame_params;
mod in_flight;
mod openh323;
mod overshoot;
mod quantizer;
mod rate_lag;
mod rate_response;
mod undershoot;

pub use activity::LumaSamples;
pub use background::BackgroundFill;
pub use bitrate::{BitrateController, RateResponse};
pub use controller::{EncoderSetting, ExternalRateController, FramePlan, RawFrame};
pub use frame_params::{BlockParams, BlockStats, FrameBudget, FrameKind, FrameParams, FrameResult};
pub use in_flight::{InFlightFrames, SubmittedFrame};
pub use openh323::OpenH323Controller;
pub use overshoot::OvershootDetector;
pub use quantizer::{QuantizerController, StepScale};
pub use rate_response::RateResponseDetector;
pub use undershoot::UndershootDetector;
