//! Modem acknowledgements: an event that applications send, and a query that `linksim` answers.

use std::time::Duration;

use gst::glib;
use gst::prelude::*;

use ratecontrol_core::control::frame::asrc::Modem;
use ratecontrol_core::units::{BitRate, Bits};

const EVENT: &str = "RateControlAcknowledgements";
const QUERY: &str = "RateControlModem";
const ANSWER: &str = "answer";
const MAX_FIELD_VALUE: u64 = i64::MAX as u64;

/// An application's modem counters. They are cumulative, so a lost event has no lasting effect.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Acknowledgements {
    pub at: Duration,
    /// Transmissions with a known outcome, including retransmissions. `acknowledged` counts the
    /// successful ones.
    pub transmissions: u64,
    pub acknowledged: u64,
    /// Payload bits per packet. `rate` is the payload rate without retransmissions. Both are
    /// nonzero.
    pub packet_bits: Bits,
    pub rate: BitRate,
}

impl Acknowledgements {
    /// Returns `None` for other event types, and an error that names the field if the event is
    /// malformed.
    pub fn from_event(event: &gst::EventRef) -> Option<Result<Self, String>> {
        let fields = event.structure().filter(|fields| fields.has_name(EVENT))?;
        Some(Self::from_fields(fields).map_err(|error| format!("{EVENT} is ignored: {error}.")))
    }

    fn from_fields(fields: &gst::StructureRef) -> Result<Self, String> {
        // Language bindings choose an integer type by value, so any numeric type is accepted.
        let field = |name, min: u64, max: u64| {
            let number = || {
                fields
                    .value(name)
                    .ok()?
                    .transform::<i64>()
                    .ok()?
                    .get::<i64>()
                    .ok()
            };
            number()
                .and_then(|number| u64::try_from(number).ok())
                .filter(|number| (min..=max).contains(number))
                .ok_or_else(|| format!("`{name}` must be a number from {min} to {max}"))
        };
        let transmissions = field("transmissions", 0, MAX_FIELD_VALUE)?;
        Ok(Self {
            at: Duration::from_nanos(field("running-time", 0, MAX_FIELD_VALUE)?),
            transmissions,
            acknowledged: field("acknowledged", 0, transmissions)?,
            packet_bits: Bits(field("packet-bits", 1, u32::MAX.into())?),
            rate: BitRate(field("bitrate", 1, u32::MAX.into())?),
        })
    }
}

/// A modem's state at the time of the last link query.
#[derive(Clone, Debug, glib::Boxed)]
#[boxed_type(name = "GstRateControlModem")]
pub(crate) struct ModemReport {
    pub modem: Modem,
    /// The rate reported in the reply to that query.
    pub reported_rate: BitRate,
}

impl ModemReport {
    pub fn query_peer(srcpad: &gst::Pad) -> Option<Self> {
        let mut query = gst::query::Custom::new(gst::Structure::new_empty(QUERY));
        srcpad
            .peer_query(&mut query)
            .then(|| query.structure()?.get(ANSWER).ok())?
    }

    pub fn is_modem_query(query: &gst::QueryRef) -> bool {
        query
            .structure()
            .is_some_and(|fields| fields.has_name(QUERY))
    }

    pub fn write_to_query(self, query: &mut gst::QueryRef) {
        query.structure_mut().set(ANSWER, self);
    }
}
