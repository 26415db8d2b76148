//! Warnings that would otherwise repeat with every buffer.

use std::collections::HashSet;
use std::fmt::Display;
use std::panic::Location;
use std::sync::Mutex;

use gst::prelude::*;

/// Records the topics for which an element has already posted a warning.
#[derive(Debug, Default)]
pub(crate) struct WarnOnce(Mutex<HashSet<&'static str>>);

impl WarnOnce {
    /// Posts `text` as a warning, unless one with the same `topic` has been posted.
    ///
    /// The caller must hold none of the element's locks, because a bus handler may call into the
    /// element.
    #[track_caller]
    pub fn post(
        &self,
        element: &impl IsA<gst::Element>,
        topic: &'static str,
        code: impl gst::MessageErrorDomain,
        text: impl Display,
    ) {
        if !self.0.lock().unwrap().insert(topic) {
            return;
        }
        let (kind, text) = (gst::ElementMessageType::Warning, text.to_string());
        let (file, line) = (Location::caller().file(), Location::caller().line());
        element.message_full(kind, code, Some(&text), None, file, topic, line);
    }

    /// Allows a warning about `topic` to be posted again, after its condition has cleared.
    pub fn reset_topic(&self, topic: &str) {
        self.0.lock().unwrap().remove(topic);
    }

    pub fn reset(&self) {
        self.0.lock().unwrap().clear();
    }
}
