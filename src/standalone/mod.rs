//! The rate controllers, for applications that do not use GStreamer.
//!
//! [`Encoder`] combines a native codec with a controller. [`RateController`] controls any other
//! encoder through its bitrate. Both take the state of the [`Link`] before each frame, and neither
//! reads a clock or starts a thread. `examples/without_gstreamer.rs` is a complete program.

mod encoder;
mod error;
mod frame;
mod rate_controller;

pub use encoder::{Codec, CodedPicture, Controller, Encoder};
pub use error::Error;
pub use frame::{Link, Timing};
pub use rate_controller::{RateController, Target};
pub use ratecontrol_core::units::{BitRate, Bits};
