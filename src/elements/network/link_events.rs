//! Merges the occupancy and data-rate events from downstream, and generates those for upstream.

use std::time::Duration;

use ratecontrol_core::buffer_model::{LinkEvent, LinkReport};
use ratecontrol_core::units::BitRate;

/// Minimum time between occupancy events. Empirical: shorter than a frame at 30 fps.
const OCCUPANCY_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Debug, Default)]
pub(crate) struct LinkEventEmitter {
    /// The state of the downstream link, according to its events.
    downstream_report: Option<LinkReport>,
    last_sent_rate: Option<BitRate>,
    last_occupancy_time: Option<Duration>,
}

impl LinkEventEmitter {
    pub fn handle_event(&mut self, event: LinkEvent) {
        let downstream = self.downstream_report.get_or_insert_default();
        match event {
            LinkEvent::Occupancy { at, backlog } => {
                (downstream.at, downstream.backlog) = (at, backlog)
            }
            LinkEvent::DataRate { at, rate } => {
                downstream.backlog = downstream.backlog_at(at);
                (downstream.at, downstream.rate) = (downstream.at.max(at), Some(rate));
            }
        }
    }

    /// Returns `own_report` combined with the downstream link, if that has sent events.
    pub fn merge_downstream(&self, own_report: LinkReport) -> LinkReport {
        self.downstream_report.map_or(own_report, |downstream| {
            own_report.merge_serial(LinkReport {
                rate: downstream.rate.or(own_report.rate),
                ..downstream
            })
        })
    }

    /// Returns a data-rate event if the rate has changed, and an occupancy event if one is due.
    pub fn take_due_events(
        &mut self,
        own_report: LinkReport,
    ) -> impl Iterator<Item = LinkEvent> + use<> {
        let LinkReport {
            at, rate, backlog, ..
        } = self.merge_downstream(own_report);
        let new_rate = rate.filter(|_| rate != self.last_sent_rate);
        self.last_sent_rate = rate;
        let is_due =
            (self.last_occupancy_time).is_none_or(|last| at.abs_diff(last) >= OCCUPANCY_INTERVAL);
        if is_due {
            self.last_occupancy_time = Some(at);
        }
        (new_rate
            .map(|rate| LinkEvent::DataRate { at, rate })
            .into_iter())
        .chain(is_due.then_some(LinkEvent::Occupancy { at, backlog }))
    }

    /// Resets all state except the downstream link's rate.
    pub fn flush(&mut self) {
        *self = Self {
            downstream_report: self.downstream_report.map(|downstream| LinkReport {
                rate: downstream.rate,
                ..LinkReport::default()
            }),
            ..Self::default()
        };
    }
}
