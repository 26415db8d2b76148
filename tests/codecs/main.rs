//! Pipeline and FFmpeg interoperability tests of the H.261 and H.263 codecs and their RTP elements.
#![cfg(feature = "gst")]

mod damaged_streams;
mod decoders;
mod encoders;
mod ffmpeg;
mod h261_rtp;
mod helpers;
mod muxers;
mod picture_caps;
mod raw_input;
mod sdp;
mod x263depay;
