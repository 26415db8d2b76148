//! Per-encoder accounting for the encoders that query one pacer.
//!
//! Downstream of a muxer a packet cannot be attributed to an encoder, so each encoder is charged in
//! proportion to its coded bitrate.

use std::collections::BTreeMap;
use std::time::Duration;

use super::PacedStream;
use crate::seconds::{RateEstimator, Seconds};
use ratecontrol_core::buffer_model::IngressCounters;
use ratecontrol_core::units::Bits;

/// An encoder queries before each frame, even a skipped one, so it is inactive after this long
/// without a query. Empirical.
const IDLE_TIMEOUT: Duration = Duration::from_secs(1);
/// EWMA time constant of each encoder's bitrate. It spans several frames, so that one key frame has
/// little weight. Empirical.
const RATE_TIME_CONSTANT: Seconds = Seconds::from_millis(300);
/// Number of accounts at which the inactive ones are evicted; more than a muxer has inputs.
const MAX_ACCOUNTS: usize = 64;

#[derive(Clone, Copy, Debug)]
pub struct QueryClient {
    pub id: usize,
    /// The stream that carries this encoder's frames.
    pub stream: PacedStream,
    /// Cumulative size of its coded frames.
    pub coded_bits: Bits,
}

#[derive(Debug)]
struct EncoderAccount {
    stream_index: usize,
    last_query_time: Duration,
    coded_bits: Bits,
    coded_rate: RateEstimator,
    ingress: IngressCounters,
}

#[derive(Debug, Default)]
pub(super) struct EncoderAccounts(BTreeMap<usize, EncoderAccount>);

impl EncoderAccounts {
    /// Records a link query, and returns the ingress counters of `client`. A client that is new to
    /// its stream starts from `stream_ingress`.
    pub fn record_query(
        &mut self,
        now: Duration,
        client: QueryClient,
        stream_ingress: IngressCounters,
    ) -> IngressCounters {
        if self.0.len() >= MAX_ACCOUNTS {
            self.0
                .retain(|_, account| now <= account.last_query_time + IDLE_TIMEOUT);
        }
        let stream_index = client.stream.index;
        let existing =
            (self.0.get(&client.id)).filter(|account| account.stream_index == stream_index);
        let mut coded_rate = existing.map_or(RateEstimator::new(RATE_TIME_CONSTANT), |account| {
            account.coded_rate
        });
        let previous_coded_bits = existing.map_or(client.coded_bits, |account| account.coded_bits);
        coded_rate.add(
            now,
            client
                .coded_bits
                .saturating_sub(previous_coded_bits)
                .as_f64(),
        );
        let account = EncoderAccount {
            coded_bits: client.coded_bits,
            coded_rate,
            stream_index,
            last_query_time: now,
            ingress: existing.map_or(stream_ingress, |account| account.ingress),
        };
        let ingress = account.ingress;
        self.0.insert(client.id, account);
        ingress
    }

    /// Returns the number of active encoders of `stream_index`; at least 1.
    pub fn count_active_encoders(&self, now: Duration, stream_index: usize) -> u64 {
        let is_active = |account: &&EncoderAccount| {
            account.stream_index == stream_index && now <= account.last_query_time + IDLE_TIMEOUT
        };
        self.0.values().filter(is_active).count().max(1) as u64
    }

    pub fn charge_packet(
        &mut self,
        now: Duration,
        stream_index: usize,
        frame_time: Option<Duration>,
        wire_size: Bits,
    ) {
        // The added 1.0 gives equal weights to encoders that have coded nothing yet.
        let weight = |account: &EncoderAccount| 1.0 + account.coded_rate.get(now);
        let is_active = |account: &&EncoderAccount| {
            account.stream_index == stream_index && now <= account.last_query_time + IDLE_TIMEOUT
        };
        let total_weight: f64 = self.0.values().filter(is_active).map(weight).sum();
        for account in self
            .0
            .values_mut()
            .filter(|account| account.stream_index == stream_index)
        {
            let charged_bits =
                Bits::from_f64(wire_size.as_f64() * (weight(account) / total_weight).min(1.0));
            account.ingress.count_arrival(now, frame_time, charged_bits);
            account.ingress.largest_packet = account.ingress.largest_packet.max(wire_size);
        }
    }
}
