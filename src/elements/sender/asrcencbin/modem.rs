//! Tracks the downstream modem's state, and estimates the channel from it.

use std::time::Duration;

use super::settings::Config;
use crate::signal::acknowledgements::{Acknowledgements, ModemReport};
use ratecontrol_core::buffer_model::LinkState;
use ratecontrol_core::control::frame::asrc::{AckHistory, Channel, Modem};
use ratecontrol_core::units::BitRate;

/// The state of an application's modem, accumulated from its acknowledgement events.
#[derive(Default)]
pub(super) struct ModemTracker {
    history: AckHistory,
    last_counters: Option<Acknowledgements>,
}

impl ModemTracker {
    /// Returns the updated modem state.
    pub fn handle_acknowledgements(
        &mut self,
        counters: Acknowledgements,
        config: &Config,
    ) -> ModemReport {
        // The first counters, and those after a modem restart, only set the baseline.
        if let Some(previous) = self.last_counters.replace(counters)
            && let Some(transmissions) = counters.transmissions.checked_sub(previous.transmissions)
            && let Some(acknowledged) = counters.acknowledged.checked_sub(previous.acknowledged)
        {
            self.history
                .record(transmissions, acknowledged.min(transmissions));
        }
        let modem = Modem {
            packet_bits: counters.packet_bits,
            slot: counters
                .rate
                .time_for(counters.packet_bits)
                .max(Duration::from_nanos(1)),
            history: self.history.clone(),
        };
        ModemReport {
            reported_rate: compute_effective_rate(&modem, config),
            modem,
        }
    }
}

fn compute_effective_rate(modem: &Modem, config: &Config) -> BitRate {
    modem.effective_rate(
        config
            .window
            .unwrap_or_else(|| modem.packets_in(config.allocation.buffer_time)),
    )
}

/// Without a modem, the link's rate serves as both R and the EDR.
pub(super) fn estimate_channel(
    link: LinkState,
    report: Option<&ModemReport>,
    config: &Config,
) -> Channel {
    let mut channel = Channel {
        rate: link.rate,
        effective_rate: link.rate,
        slot: None,
        occupancy: link.backlog,
        frame_overhead: link.frame_overhead,
    };
    if let Some(ModemReport {
        modem,
        reported_rate: named_rate,
    }) = report
    {
        // Packet headers, or a slower link in series, reduce the rate below the one that the modem
        // reported.
        let rate_ratio = if link.rate < *named_rate {
            link.rate.as_f64() / named_rate.as_f64()
        } else {
            1.0
        };
        [channel.rate, channel.effective_rate] =
            [modem.rate(), compute_effective_rate(modem, config)]
                .map(|rate| BitRate((rate_ratio * rate.as_f64()) as u64));
        channel.slot = Some(modem.slot);
    }
    channel
}
