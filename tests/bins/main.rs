//! Pipeline tests of the encoder bins, the mixer and the quality feedback elements.
#![cfg(feature = "gst")]

mod adaptiveq;
mod adaptiveq_formats;
mod adaptiveq_live;
mod adaptiveq_openh323;
mod asrcencbin;
mod encoder_bin_output;
mod hardware;
mod helpers;
mod mixing;
mod paced_encoder;
mod pipeline_variants;
mod vqm;
