//! The best picture that arrives on time: rate control, pacing and H.263/H.261 codecs for GStreamer.
//!
//! - With the default feature `gst`, call `plugin_register_static()` after `gst::init()`, and use the
//!   elements by name. The README leads to their manual.
//! - [`standalone`] has the controllers and the encoders for a program without GStreamer.
//! - [`quality`] has two measures of picture quality.

#[cfg(feature = "gst")]
mod elements;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;
#[cfg(feature = "gst")]
mod signal;
pub mod standalone;

/// Measures of picture quality.
pub mod quality {
    pub use ratecontrol_quality::{GradePoint, Join};
}

/// What `ratelab` needs to stand in for `rtplinksink` in virtual time. It is not a public API.
#[cfg(feature = "internal")]
#[doc(hidden)]
pub mod internal {
    pub use crate::elements::network::rtplink::sink::stream::{ClockSample, SinkStream};

    pub mod caps {
        pub use crate::elements::network::rtplink::caps::{caps_to_format, create_sink_caps};
    }

    pub mod link {
        pub use crate::signal::link::handle_query;
    }
}

#[cfg(feature = "gst")]
use elements::register as plugin_init;

#[cfg(feature = "gst")]
gst::plugin_define!(
    ratecontrol,
    env!("CARGO_PKG_DESCRIPTION"),
    plugin_init,
    concat!(env!("CARGO_PKG_VERSION"), "-", env!("COMMIT_ID")),
    "MIT/X11",
    env!("CARGO_PKG_NAME"),
    env!("CARGO_PKG_NAME"),
    "Unknown package origin",
    env!("BUILD_REL_DATE")
);
