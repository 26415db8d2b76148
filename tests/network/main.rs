//! The pacer, the simulated link, and the link sinks with their peers.
#![cfg(feature = "gst")]

mod audio_stall;
mod feedback;
mod link_query;
mod linksim;
mod ratepacer;
mod rtplink;
mod several_streams;
mod support;
mod transports;
mod whip;
