//! Send buffer models for all links that receive one encoder's stream, such as behind a `tee`.

use std::time::Duration;

use super::{LinkEvent, LinkReport, LinkState, SendBufferModel};
use crate::units::{BitRate, Bits};

/// Identifies a link. `None` if the link reports no ID.
pub type LinkId = Option<u64>;

/// One [`SendBufferModel`] per link, because each link has its own headers and counters. Never
/// empty.
#[derive(Debug)]
pub struct MultiLinkModel(Vec<(LinkId, SendBufferModel)>);

impl Default for MultiLinkModel {
    fn default() -> Self {
        Self(vec![Default::default()])
    }
}

impl MultiLinkModel {
    /// Returns the most restrictive state of all links, so a frame that fits it is on time on each.
    /// See [`SendBufferModel::update_link_state`].
    pub fn update_link_state(
        &mut self,
        time: Duration,
        reports: &[(LinkId, LinkReport)],
        ceiling: Option<BitRate>,
        fallback: BitRate,
    ) -> LinkState {
        self.sync_links(reports);
        // If any link reports a rate, links without one are ignored, so `fallback` does not apply.
        let any_has_rate = reports.iter().any(|(_, report)| report.rate.is_some());
        let states = self.0.iter_mut().filter_map(|(id, model)| {
            let report = (reports.iter())
                .find_map(|(report_id, report)| (report_id == id).then_some(report));
            let state = model.update_link_state(time, report, ceiling, fallback);
            (!any_has_rate || report?.rate.is_some()).then_some(state)
        });
        (states.reduce(LinkState::most_restrictive)).unwrap_or(LinkState::idle(fallback))
    }

    pub fn remaining_delay(&self, state: &LinkState, max_delay: Duration) -> Duration {
        let delays = (self.0.iter()).map(|(_, model)| model.remaining_delay(state, max_delay));
        delays.fold(max_delay, Duration::min)
    }

    pub fn on_frame_sent(&mut self, time: Duration, coded_bits: Bits) {
        self.models_mut()
            .for_each(|model| model.on_frame_sent(time, coded_bits));
    }

    pub fn handle_event(&mut self, event: LinkEvent) {
        self.models_mut()
            .for_each(|model| model.handle_event(event));
    }

    pub fn restart(&mut self) {
        self.models_mut().for_each(SendBufferModel::restart);
    }

    fn models_mut(&mut self) -> impl Iterator<Item = &mut SendBufferModel> {
        self.0.iter_mut().map(|(_, model)| model)
    }

    /// Adds a model for each new link in `reports`, and removes the models of absent links.
    fn sync_links(&mut self, reports: &[(LinkId, LinkReport)]) {
        let Some((first_id, _)) = reports.first() else {
            return self.0.truncate(1);
        };
        // Frames sent before any link replied are attributed to the first link that replies.
        if let [(id @ None, _)] = &mut self.0[..] {
            *id = *first_id;
        }
        self.0
            .retain(|(id, _)| reports.iter().any(|(report_id, _)| report_id == id));
        for (id, _) in reports {
            if self.0.iter().all(|(model_id, _)| model_id != id) {
                self.0.push((*id, SendBufferModel::default()));
            }
        }
    }
}
