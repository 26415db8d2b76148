//! Helpers that several modules of this test binary use.

use gst::ClockTime;
use gst::prelude::*;
use ratelab::testing::common::{self, PlaybackOutcome};

/// A caps suffix that enables the header extension for transport-wide sequence numbers.
pub const TWCC_EXTENSION: &str =
    ",extmap-1=(string)http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01";

pub const fn ms(milliseconds: u64) -> ClockTime {
    ClockTime::from_mseconds(milliseconds)
}

/// Sends a link query for `time` to the peer of `pad`. Returns the `bitrate` and `bits` fields.
pub fn query_link(pad: &gst::Pad, time: ClockTime) -> Option<(u32, u64)> {
    let request = gst::Structure::builder("RateControlLink").field("running-time", time);
    let mut query = gst::query::Custom::new(request.build());
    pad.peer_query(&mut query).then(|| {
        let response = query.structure().unwrap();
        (
            response.get("bitrate").unwrap(),
            response.get("bits").unwrap(),
        )
    })
}

/// Plays `description` until EOS or the first error, and stops it.
pub fn run_pipeline(description: &str) -> PlaybackOutcome {
    let pipeline = common::launch(description);
    let outcome = common::play(&pipeline);
    pipeline.set_state(gst::State::Null).unwrap();
    outcome
}
