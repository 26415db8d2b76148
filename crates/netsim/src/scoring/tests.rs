use super::statistics::percentile;
use super::*;

const FRAME_RATE: f64 = 10.0;
const DEADLINE: Deadline = Deadline::exact(ms(250));

const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// Creates 20 frames at `FRAME_RATE`. `delay_ms` maps a frame index to its delay, or to `None` for a loss.
fn create_frames(delay_ms: impl Fn(u64) -> Option<u64>) -> Vec<FrameRecord> {
    let create_frame = |index| FrameRecord {
        capture_time: ms(100 * index),
        bits: Bits(1000),
        delivery_time: delay_ms(index).map(|delay| ms(100 * index + delay)),
        ..FrameRecord::default()
    };
    (0..20).map(create_frame).collect()
}

#[test]
fn lost_frame_is_on_time_if_a_later_frame_meets_its_deadline() {
    let frames = create_frames(|index| (!(5..8).contains(&index)).then_some(50));
    let scorer = Scorer::new(&frames, FRAME_RATE, DEADLINE);
    assert_eq!(scorer.on_time_ratio(), 0.95);
    assert_eq!(scorer.missing_ratio(), 0.15);
    assert_eq!(scorer.delivered_bitrate(), 8500.0);
    assert_eq!(scorer.with_time_window(0.6..0.8).on_time_ratio(), 1.0);
}

#[test]
fn freeze_is_a_gap_of_more_than_200_ms() {
    let frames = create_frames(|index| (![5, 10, 11].contains(&index)).then_some(50));
    let scorer = Scorer::new(&frames, FRAME_RATE, DEADLINE);
    assert_eq!(scorer.freezes(), [ms(950)..ms(1250)]);
    assert_eq!(scorer.frozen_ratio(), 0.15);
}

#[test]
fn freezes_at_both_ends_are_clipped_to_the_window() {
    let frames = create_frames(|index| (5..10).contains(&index).then_some(50));
    assert_eq!(
        Scorer::new(&frames, FRAME_RATE, DEADLINE).freezes(),
        [ms(250)..ms(550), ms(950)..ms(2150)]
    );
}

#[test]
fn screen_shows_the_newest_picture_delivered_by_the_deadline() {
    let frames = create_frames(|index| match index {
        0 | 2 => Some(300),
        1 => Some(250),
        3 => None,
        _ => Some(200),
    });
    let displayed = Scorer::new(&frames, FRAME_RATE, DEADLINE).displayed_indices();
    assert_eq!(
        Vec::from_iter(displayed.take(5)),
        [None, Some(1), Some(1), Some(2), Some(4)]
    );
}

#[test]
fn millisecond_deadline_rounds_delays_down() {
    let delay = ms(251) - Duration::from_nanos(1);
    assert!(Deadline::from_millis(250).is_met(delay));
    assert!(!Deadline::from_millis(250).is_met(ms(251)));
    assert!(!DEADLINE.is_met(delay));
}

#[test]
fn percentile_uses_the_nearest_rank() {
    let values = (1..=20).rev().map(f64::from);
    assert_eq!(percentile(values.clone(), 0.95), Some(19.0));
    assert_eq!(percentile(values, 1.0), Some(20.0));
    assert_eq!(percentile([], 0.5), None);
}
