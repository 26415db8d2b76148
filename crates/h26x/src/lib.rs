//! H.263 and H.261 encoders and decoders.
//!
//! The encoder and decoder share one picture representation (macroblocks and their coefficients)
//! and the reconstruction code, so the decoder's output is identical to the encoder's
//! reconstruction.

mod bits;
pub mod controlled;
mod deblock;
pub mod decoder;
pub mod dsp;
pub mod encoder;
mod format;
mod frame;
mod h261;
mod h263;
mod levels;
mod macroblock;
pub mod offer;
mod predict;
mod reconstruct;
pub mod rtp;
#[cfg(test)]
mod tests;
mod threads;

pub use format::{Annexes, Clock, Format, Standard};
pub use frame::Picture;
pub use macroblock::{Macroblock, Mode, Vector};
pub use threads::Threads;
