//! The control profiles of known encoders, in one table per family.

mod hardware;
mod profile;
mod software;

use gst::prelude::*;

use profile::Versions;
pub(crate) use profile::{ControlInterface, KeyFrameSpacing};
pub(super) use profile::{FrameSizeCap, KeyFrameTrigger, Profile, SpeedTable};

/// Returns the first match, so a version-specific profile must precede the general one.
pub(super) fn find_profile(encoder: &gst::Element) -> Option<&'static Profile> {
    let factory = encoder.factory()?;
    let matches_version = |profile: &&Profile| match profile.versions {
        Versions::All => true,
        Versions::WithProperty(property) => encoder.has_property(property),
        Versions::Since(min_version) => (factory.plugin()).is_some_and(|plugin| {
            let version = plugin.version();
            let parts = version
                .split('.')
                .map_while(|part| part.parse::<u32>().ok());
            parts.ge(min_version)
        }),
    };
    (software::PROFILES.iter().chain(hardware::PROFILES))
        .filter(|profile| profile.factories.contains(&factory.name().as_str()))
        .find(matches_version)
}
