//! Pipeline descriptions for either element as listener or caller.

use super::local::{CAMERA, FIXED_H264, VIDEO_SINK};

/// Which element listens. The other one calls.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Listener {
    Source,
    Sink,
}

impl Listener {
    pub const ALL: [Self; 2] = [Self::Source, Self::Sink];

    /// Every pair of a role and one of `cases`.
    pub fn combine_with<T: Copy, const N: usize>(cases: [T; N]) -> impl Iterator<Item = (Self, T)> {
        Self::ALL
            .into_iter()
            .flat_map(move |role| cases.map(|case| (role, case)))
    }

    /// The pipeline that listens on all addresses.
    pub fn describe_listener(self, properties: &str) -> String {
        match self {
            Self::Source => describe_receiver(properties),
            Self::Sink => describe_sender(&format!("mode=listener host=0.0.0.0 {properties}")),
        }
    }

    pub fn describe_loopback_listener(self, properties: &str) -> String {
        match self {
            Self::Source => describe_receiver(&format!("address=127.0.0.1 {properties}")),
            Self::Sink => describe_sender(&format!("mode=listener host=127.0.0.1 {properties}")),
        }
    }

    pub fn describe_caller(self, host: &str, properties: &str) -> String {
        match self {
            Self::Source => describe_sender(&format!("host={host} {properties}")),
            Self::Sink => describe_receiver(&format!("mode=caller host={host} {properties}")),
        }
    }

    pub fn select_sender<T>(self, listener: T, caller: T) -> T {
        self.select_receiver(caller, listener)
    }

    pub fn select_receiver<T>(self, listener: T, caller: T) -> T {
        match self {
            Self::Source => listener,
            Self::Sink => caller,
        }
    }
}

pub fn describe_sender(properties: &str) -> String {
    format!("{CAMERA} ! {FIXED_H264} ! rtplinksink name=out min-bitrate=300000 {properties}")
}

pub fn describe_receiver(properties: &str) -> String {
    format!("rtplinksrc name=in {properties} ! {VIDEO_SINK}")
}
