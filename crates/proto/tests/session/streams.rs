//! Calls with audio and video, and with multiple video streams.

use std::time::Duration;

use super::{build_lossy_path, ms, path_with, run_outage, start_call};
use ratecontrol_core::units::Bits;
use ratecontrol_netsim::scoring::FrameRecord;
use ratecontrol_netsim::simulation::{Call, CallOptions, MediaSource, PathConfig};
use ratecontrol_proto::session::receiver::ReceiverOutput;

/// The maximum difference between the playout offsets of streams 0 and 1, sampled once per second.
fn compute_max_timestamp_skew(call: &Call, seconds: std::ops::Range<u32>) -> Duration {
    let playout_offset = |source: &MediaSource, second: u32| {
        source
            .score(second.into()..f64::MAX)
            .frames()
            .iter()
            .find_map(|frame| Some(frame.playout_time? - frame.capture_time))
            .unwrap()
    };
    (seconds.map(|second| {
        playout_offset(&call.sources[0], second).abs_diff(playout_offset(&call.sources[1], second))
    }))
    .max()
    .unwrap()
}

#[test]
fn audio_with_video_is_complete_on_time_and_synchronized() {
    let cases = [
        PathConfig::with_rate(2_000_000),
        build_lossy_path(2_000_000, 0.02),
        path_with(2_000_000, |path| {
            (path.link.loss, path.link.burst_length) = (0.05, 4.0)
        }),
        path_with(2_000_000, |path| {
            (path.link.loss, path.link.delay) = (0.05, ms(120))
        }),
        path_with(3_000_000, |path| {
            (path.impairment.jitter, path.link.delay) = (ms(40), ms(20))
        }),
    ];
    for path_config in cases {
        let [mut with_video, mut audio_only] = [(); 2].map(|()| start_call(path_config.clone()));
        with_video.sources.push(MediaSource::microphone());
        audio_only.sources = vec![MediaSource::microphone()];
        with_video.run_until(31.0);
        audio_only.run_until(31.0);
        let (delay, audio_only_delay) = (
            with_video.sources[1].score(0.0..30.0).p95_delay().unwrap(),
            audio_only.sources[0].score(0.0..30.0).p95_delay().unwrap(),
        );
        let (missing_ratio, skew) = (
            with_video.sources[1].score(0.0..30.0).missing_ratio(),
            compute_max_timestamp_skew(&with_video, 0..30),
        );
        println!(
            "audio: p95 {delay:?}, alone {audio_only_delay:?}; {missing_ratio:.4} missing; skew {skew:?}"
        );
        assert!(delay < audio_only_delay + ms(30) && missing_ratio < 0.005 && skew < ms(45));
    }
}

#[test]
fn audio_delay_recovers_within_one_second_of_an_outage() {
    for (has_video, is_buffering) in [(false, false), (false, true), (true, false), (true, true)] {
        let mut call = start_call(PathConfig::with_rate(1_000_000));
        call.sources.insert(0, MediaSource::microphone());
        call.sources.truncate(1 + usize::from(has_video));
        run_outage(&mut call, 0, 5.0..8.0, is_buffering);
        call.run_until(12.0);
        let audio = &call.sources[0];
        assert_eq!(audio.score(9.0..11.0).missing_ratio(), 0.0);
        assert!(
            audio.score(9.0..11.0).p95_delay().unwrap()
                < audio.score(2.0..4.5).p95_delay().unwrap() + ms(30)
        );
        assert!(!has_video || compute_max_timestamp_skew(&call, 9..11) < ms(45));
    }
}

#[test]
fn bitrate_is_allocated_by_priority_and_unused_bitrate_is_reallocated() {
    let mut call = start_call(PathConfig::with_rate(3_000_000));
    call.sources.push(MediaSource::camera(7));
    call.sources[0].priority = 2;
    for (time, max_frame_bits) in [(15.0, Bits(2000)), (25.0, Bits::MAX)] {
        call.run_until(time);
        call.sources[0].set_max_frame_bits(max_frame_bits);
    }
    call.run_until(36.0);
    let rates = |seconds: std::ops::Range<f64>| {
        [0, 1].map(|index| {
            call.sources[index]
                .score(seconds.clone())
                .delivered_bitrate()
        })
    };
    for [first, second] in [rates(4.0..15.0), rates(28.0..35.0)] {
        println!("priorities 2 and 1: {first:.0} and {second:.0} bit/s");
        assert!((first / second / 2.0 - 1.0).abs() < 0.15 && first + second > 2_400_000.0);
    }
    assert!(rates(18.0..25.0)[1] > 2_300_000.0);
    assert!(call.sources[1].score(0.0..35.0).on_time_ratio() > 0.97);
}

#[test]
fn sixteen_streams_can_be_opened_and_one_closed() {
    let mut call = start_call(build_lossy_path(4_000_000, 0.01));
    for index in 1..16 {
        call.run_until(2.0 + 0.2 * f64::from(index));
        call.add_source(if index % 2 == 0 {
            MediaSource::camera(index as u64)
        } else {
            MediaSource::microphone()
        });
    }
    call.run_until(9.0);
    assert!(
        call.sources
            .iter()
            .all(|source| source.score(6.0..8.0).on_time_ratio() > 0.9
                && source.corrupt_frame_count == 0)
    );
    call.remove_source();
    call.run_until(10.0);
    let is_expected_format = |output: &&ReceiverOutput| matches!(output, ReceiverOutput::Format { stream, format } if format.is_audio() == (stream % 2 == 1));
    assert_eq!(
        call.transport
            .receiver_outputs
            .iter()
            .filter(is_expected_format)
            .count(),
        16
    );
    assert_eq!(
        call.transport.receiver_outputs.last(),
        Some(&ReceiverOutput::Closed { stream: 15 })
    );
}

#[test]
fn audio_is_delivered_at_zero_latency() {
    let mut call = Call::new(
        [PathConfig::with_rate(1_000_000)],
        CallOptions {
            latency: Duration::ZERO,
            ..CallOptions::default()
        },
    );
    call.sources.push(MediaSource::microphone());
    call.run_until(4.0);
    assert_eq!(call.sources[1].score(0.5..3.5).missing_ratio(), 0.0);
}

#[test]
fn stream_with_old_timestamps_does_not_delay_other_streams() {
    let mut call = start_call(PathConfig::with_rate(1_000_000));
    call.run_until(8.0);
    // The new source starts at media time zero, and captures one frame per step until it is current.
    call.sources.push(MediaSource::microphone());
    call.run_until(12.0);
    let playout_lead =
        |frame: &FrameRecord| Some(frame.playout_time?.saturating_sub(frame.delivery_time?));
    let video = &call.sources[0];
    assert!(video.frames.iter().filter_map(playout_lead).max().unwrap() < ms(1100));
    let final_frames = video.score(11.0..11.5).frames();
    assert!(
        final_frames
            .iter()
            .filter_map(playout_lead)
            .all(|lead| lead.is_zero())
    );
}
