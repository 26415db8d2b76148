//! The base of the bins that contain an encoder.
//!
//! [`EncoderBin`] runs the per-frame loop. Each element supplies a [`Policy`], which plans a frame
//! and passes its parameters through the [`Driver`] to a `FrameEncoder`, and a GObject that
//! implements [`EncoderBinImpl`].

mod action;
mod chroma;
mod driver;
mod encoder;
mod frame_encoder;
mod frame_loop;
mod frame_repeater;
mod input_conversion;
mod level;
mod luma;
mod parameter_sets;
mod policy;
mod profiles;
mod properties;
mod scaler;
mod shared_memory;
mod slot;
mod source_format;
mod subclass;

pub(crate) use action::Action;
pub(crate) use driver::{Driver, FrameCounters};
pub(crate) use encoder::{EncoderElement, RateProperty};
pub(crate) use frame_encoder::{
    ControlMethod, EncoderStatus, LossReport, is_immediate_key_frame_request,
};
pub(crate) use frame_loop::EncoderBin;
pub(crate) use frame_repeater::RepeatLastFrame;
pub(crate) use parameter_sets::Payloaders;
pub(crate) use policy::{
    FrameDecision, InputFrame, Policy, to_settings_error, validate_quantizer_range,
};
pub(crate) use profiles::ControlInterface;
pub(crate) use scaler::Scaler;
pub(crate) use slot::EncoderSlot;
pub(crate) use subclass::{EncoderBinImpl, encoder_bin_element};
