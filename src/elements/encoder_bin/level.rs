//! The maximum bitrate of a receiver's H.264 or H.265 level.
//!
//! An encoder applies the level when it opens, but not to later bitrate increases. Only a level in
//! the downstream caps is a constraint; one that the encoder selected is not.

use ratecontrol_core::units::BitRate;

/// MaxBR in kbit/s, from Table A-1 of H.264.
#[rustfmt::skip]
const H264_MAX_BR: &[(&str, u64)] = &[
    ("1", 64), ("1b", 128), ("1.1", 192), ("1.2", 384), ("1.3", 768),
    ("2", 2_000), ("2.1", 4_000), ("2.2", 4_000),
    ("3", 10_000), ("3.1", 14_000), ("3.2", 20_000),
    ("4", 20_000), ("4.1", 50_000), ("4.2", 50_000),
    ("5", 135_000), ("5.1", 240_000), ("5.2", 240_000),
    ("6", 240_000), ("6.1", 480_000), ("6.2", 800_000),
];
/// The same for the Main tier of H.265, and where the High tier differs.
#[rustfmt::skip]
const H265_MAX_BR: &[(&str, u64)] = &[
    ("1", 128), ("2", 1_500), ("2.1", 3_000), ("3", 6_000), ("3.1", 10_000),
    ("4", 12_000), ("4.1", 20_000), ("5", 25_000), ("5.1", 40_000), ("5.2", 60_000),
    ("6", 60_000), ("6.1", 120_000), ("6.2", 240_000),
];
#[rustfmt::skip]
const H265_HIGH_TIER_MAX_BR: &[(&str, u64)] = &[
    ("4", 30_000), ("4.1", 50_000), ("5", 100_000), ("5.1", 160_000), ("5.2", 240_000),
    ("6", 240_000), ("6.1", 480_000), ("6.2", 800_000),
];

/// MaxBR of the highest level in `accepted`, or `None` if the level is unconstrained.
pub(super) fn find_max_br(accepted: &gst::CapsRef) -> Option<u64> {
    let limits: Option<Vec<u64>> = accepted.iter().map(find_structure_max_br).collect();
    limits?.into_iter().max()
}

fn find_structure_max_br(format: &gst::StructureRef) -> Option<u64> {
    let (main, high) = match (format.name().as_str(), format.get("tier")) {
        ("video/x-h264", _) => (H264_MAX_BR, &[][..]),
        ("video/x-h265", Ok("high")) => (H265_MAX_BR, H265_HIGH_TIER_MAX_BR),
        ("video/x-h265", _) => (H265_MAX_BR, &[][..]),
        _ => return None,
    };
    if !format.has_field("level") {
        return None;
    }
    let is_accepted = |level: &str| {
        let candidate = gst::Structure::builder(format.name()).field("level", level);
        format.can_intersect(&candidate.build())
    };
    let accepted = main
        .iter()
        .chain(high)
        .filter(|(level, _)| is_accepted(level));
    accepted.map(|&(_, rate)| rate).max()
}

/// The maximum bitrate for `stream_caps`. H.264 scales `max_br` by a profile factor (Table A-2).
pub(super) fn compute_max_rate(max_br: u64, stream_caps: Option<gst::Caps>) -> BitRate {
    let format = stream_caps.as_ref().and_then(|caps| caps.structure(0));
    let profile = (format.filter(|format| format.has_name("video/x-h264")))
        .and_then(|format| format.get::<&str>("profile").ok());
    let factor = match profile.unwrap_or_default() {
        high if high.starts_with("high-4:") => 4000,
        high if high.contains("high-10") => 3000,
        high if high.contains("high") => 1250,
        _ => 1000,
    };
    BitRate(max_br * factor)
}
