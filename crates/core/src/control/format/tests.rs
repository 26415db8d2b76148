use super::*;
use crate::buffer_model::LinkState;
use crate::units::{BitRate, QuantizerRange};

const MS: Duration = Duration::from_millis(1);
const INTERVAL: Duration = Duration::from_millis(40);
const FULL_SIZE: Size = Size {
    width: 1280,
    height: 720,
};
const DEFAULT_LIMITS: AdaptationLimits = AdaptationLimits {
    min_height: 180,
    max_pixels: f64::INFINITY,
    max_interval: Duration::ZERO,
};

/// Returns the time in seconds and the new format of each format change, for the default content
/// model.
fn simulate_format_changes(
    seconds: u32,
    limits: AdaptationLimits,
    rate_at: impl Fn(f64) -> u64,
) -> Vec<(f64, Format)> {
    let mut chooser = FormatChooser::default();
    let smaller = FULL_SIZE.downscaled_sizes().map(|candidates| candidates[0]);
    chooser.set_sizes([FULL_SIZE].into_iter().chain(smaller).collect());
    let choose_at = |frame| {
        let time: Duration = INTERVAL * frame;
        let context = FrameContext {
            time,
            interval: INTERVAL,
            link: LinkState::idle(BitRate(rate_at(time.as_secs_f64()))),
            max_delay: 300 * MS,
            quantizers: QuantizerRange::FULL,
        };
        (
            time.as_secs_f64(),
            chooser.choose_format(&context, limits).unwrap(),
        )
    };
    let mut formats: Vec<_> = (0..25 * seconds).map(choose_at).collect();
    formats.dedup_by_key(|(_, format)| *format);
    formats
}

#[test]
fn oscillating_rate_does_not_change_the_format() {
    let oscillating_rate = |time: f64| [150_000, 300_000][(2.0 * time) as usize % 2];
    let changes = simulate_format_changes(60, DEFAULT_LIMITS, oscillating_rate);
    assert!(changes.len() <= 2, "{changes:?}");
}

#[test]
fn user_limits_override_link_and_cpu_limits() {
    let limits = AdaptationLimits {
        min_height: 300,
        max_pixels: 1000.0,
        max_interval: 125 * MS,
    };
    let [(_, format)] = simulate_format_changes(2, limits, |_| 10_000)[..] else {
        panic!("expected exactly one format");
    };
    assert_eq!((format.size.height, format.stride), (360, 3));
}

#[test]
fn encoder_overload_reduces_frame_rate_or_size_until_it_ends() {
    let mut load = EncoderLoad::default();
    (0..2).for_each(|_| load.on_frame_coded(100 * MS));
    assert_eq!(load.stride(INTERVAL), 1);
    (0..2).for_each(|_| load.on_frame_coded(100 * MS));
    assert_eq!(load.stride(INTERVAL), 3);
    assert!(load.max_pixels(1000.0, INTERVAL) < 400.0);
    load.on_resize();
    (0..10).for_each(|_| load.on_frame_coded(5 * MS));
    assert!(load.max_pixels(250.0, INTERVAL) > 1000.0);
}

#[test]
fn late_frames_are_dropped_only_while_that_reduces_latency() {
    let mut load = EncoderLoad::default();
    load.on_frame_coded(30 * MS);
    let delays = [500, 600, 560, 520, 700, 700].map(|age| load.update_delay(age * MS, INTERVAL));
    let expected = [Some(30), None, None, Some(50), None, Some(30)];
    assert_eq!(delays, expected.map(|delay| delay.map(|delay| delay * MS)));
}
