//! Connection setup, end of stream, MTU handling, and per-frame accounting.

use std::time::Duration;

use proptest::prelude::*;

use super::security::build_security_options;
use super::{ms, path_with, run_outage};
use ratecontrol_core::units::BitRate;
use ratecontrol_netsim::simulation::{Call, CallOptions, MediaSource, PathConfig};
use ratecontrol_proto::session::receiver::ReceiverOutput;
use ratecontrol_proto::session::sender::{DatagramSizeLimit, SenderEvent};

/// Returns the number of frames that entered the sender, and the number that the receiver delivered.
fn count_frames(call: &Call) -> (u64, u64) {
    let frames = || call.sources.iter().flat_map(|source| &source.frames);
    let input_count = frames().filter(|frame| frame.is_coded());
    let delivered_count = frames().filter(|frame| frame.is_delivered());
    (input_count.count() as u64, delivered_count.count() as u64)
}

fn count_dropped_frames(call: &mut Call) -> u64 {
    call.transport
        .sender
        .endpoint
        .stats(call.now)
        .counters
        .dropped_frames
        + call.transport.receiver_dropped_frames
}

/// Ends the session, and runs until the sender has terminated.
fn end_session(call: &mut Call) {
    call.sources
        .iter_mut()
        .for_each(|source| source.has_ended = true);
    call.transport.sender.endpoint.end_session(call.now);
    let deadline = call.now + Duration::from_secs(30);
    while !call.transport.sender.endpoint.has_ended(call.now) {
        assert!(
            call.now < deadline,
            "the sender did not terminate within 30 s"
        );
        call.run_for(ms(10));
    }
}

/// A camera and a microphone whose first frames coincide with the start of both endpoints.
fn start_without_setup_time(
    paths: impl IntoIterator<Item = PathConfig>,
    options: CallOptions,
) -> Call {
    let mut call = Call::without_setup_time(paths, options);
    call.sources.push(MediaSource::microphone());
    call
}

#[test]
fn no_frame_is_dropped_during_setup_at_any_rtt() {
    for rtt_ms in [2, 100, 600, 1500] {
        for (is_encrypted, receiver_is_caller) in
            [(false, false), (false, true), (true, false), (true, true)]
        {
            let path_config = path_with(2_000_000, |path| path.link.delay = ms(rtt_ms / 2));
            let mut call = start_without_setup_time(
                [path_config],
                build_security_options(is_encrypted, receiver_is_caller),
            );
            call.run_until(8.0);
            end_session(&mut call);
            let (input_count, delivered_count) = count_frames(&call);
            assert_eq!(
                delivered_count, input_count,
                "{rtt_ms} ms, {is_encrypted} {receiver_is_caller}: {:?}",
                call.transport.sender_events
            );
            assert_eq!(count_dropped_frames(&mut call), 0);
        }
    }
}

#[test]
fn end_of_stream_during_an_outage_delivers_every_frame() {
    for is_buffering in [false, true] {
        let mut call = Call::new([PathConfig::with_rate(2_000_000)], CallOptions::default());
        call.run_until(3.0);
        call.modify_path(0, |path| match is_buffering {
            true => (path.link.rate, path.link.max_queue_time) = (Some(BitRate(1)), None),
            false => path.link.loss = 1.0,
        });
        call.run_until(3.3);
        call.sources[0].has_ended = true;
        call.transport.sender.endpoint.end_session(call.now);
        call.run_until(3.8);
        assert!(!call.transport.sender.endpoint.has_ended(call.now));
        call.modify_path(0, |path| *path = PathConfig::with_rate(2_000_000));
        end_session(&mut call);
        let (input_count, delivered_count) = count_frames(&call);
        assert_eq!(delivered_count, input_count);
        assert!(call.transport.receiver_outputs.ends_with(&[
            ReceiverOutput::StreamEnded { stream: 0 },
            ReceiverOutput::SessionEnded
        ]));
    }
}

#[test]
fn sender_terminates_and_counts_unconfirmed_frames_after_path_failure() {
    let mut call = Call::new(
        [PathConfig::with_rate(2_000_000)],
        build_security_options(true, false),
    );
    call.run_until(3.0);
    call.modify_path(0, |path| path.link.loss = 1.0);
    call.run_until(4.0);
    end_session(&mut call);
    let (input_count, delivered_count) = count_frames(&call);
    let dropped = count_dropped_frames(&mut call);
    // Frames sent since the receiver's last status (400 ms plus one RTT) may be counted twice.
    assert!(
        delivered_count < input_count
            && (input_count..input_count + 20).contains(&(delivered_count + dropped))
    );
}

fn options_with_mtu(mtu: usize) -> CallOptions {
    let mut options = CallOptions::default();
    options.sender.size_limit = Some(DatagramSizeLimit {
        max_size: mtu - 28,
        safe_size: 1280 - 28,
    });
    options
}

#[test]
fn oversized_packets_and_their_parity_are_fragmented() {
    let path_config = path_with(2_000_000, |path| {
        (path.link.loss, path.link.delay) = (0.02, ms(120))
    });
    let mut call = start_without_setup_time([path_config], options_with_mtu(1280));
    call.transport.captures = Some(Default::default());
    call.run_until(10.0);
    let [forward, _] = call.transport.captures.take().unwrap();
    assert!(
        forward
            .iter()
            .all(|datagram| datagram.bytes.len() + 28 <= 1280)
    );
    assert!(
        call.transport
            .sender
            .endpoint
            .stats(call.now)
            .counters
            .parity_packets
            > 0
    );
    assert!(
        call.sources[0].score(5.0..9.0).delivered_bitrate() > 1_000_000.0
            && call.sources[0].corrupt_frame_count == 0
    );
    assert!(
        !call
            .transport
            .sender_events
            .contains(&SenderEvent::OversizedPacket)
    );
}

#[test]
fn mtu_black_hole_is_distinguished_from_heavy_loss() {
    for (path_mtu, loss, is_expected) in [(1280, 0.0, true), (1500, 0.2, false)] {
        let mut call = Call::new(
            [super::build_lossy_path(2_000_000, loss)],
            options_with_mtu(1500),
        );
        call.transport.path_mtu = path_mtu;
        call.run_until(if is_expected { 3.0 } else { 30.0 });
        assert_eq!(
            call.transport
                .sender_events
                .contains(&SenderEvent::BlackHole),
            is_expected
        );
    }
}

#[derive(Clone, Copy, Debug)]
enum Termination {
    EndOfStream,
    /// The last stream ends, or is closed, 2 s before the others.
    EarlyEndOfStream,
    EarlyClose,
    /// The sender stops without an end of stream.
    Stop,
}

fn any_path() -> impl Strategy<Value = PathConfig> {
    let loss = prop_oneof![Just(0.0), 0.0..0.2];
    let jitter = prop_oneof![Just(0), 0..40_u64];
    (
        200_000..4_000_000_u64,
        1..350_u64,
        loss,
        1.0..4.0,
        jitter,
        0.0..0.03,
    )
        .prop_map(|(rate, delay, loss, burst_length, jitter, reorder_ratio)| {
            path_with(rate, |path| {
                (path.link.delay, path.link.loss, path.link.burst_length) =
                    (ms(delay), loss, burst_length);
                path.impairment.jitter = ms(jitter);
                (path.impairment.reorder, path.impairment.duplicate) =
                    (reorder_ratio, reorder_ratio);
            })
        })
}

proptest! {
    #![proptest_config(ProptestConfig { max_shrink_iters: 0, ..ratecontrol_core::testing::build_seeded_config(150) })]

    #[test]
    fn each_frame_is_delivered_or_counted_as_dropped(
        mut paths in prop::collection::vec(any_path(), 1..=2),
        (seed, is_encrypted, receiver_is_caller, is_fragmented) in any::<(u16, bool, bool, bool)>(),
        latency in prop::sample::select(&[50, 200, 1000][..]),
        is_video_per_stream in prop::collection::vec(any::<bool>(), 1..=4),
        (outage_start, outage_length, is_buffering) in (2.0..5.0, 0.0..4.0, any::<bool>()),
        pause_before_end in 0.0..2.0,
        termination in prop::sample::select(
            &[Termination::EndOfStream, Termination::EarlyEndOfStream, Termination::EarlyClose, Termination::Stop][..]
        ),
    ) {
        paths.truncate(if receiver_is_caller { 1 } else { 2 });
        let mut options = CallOptions {
            seed: seed.into(),
            latency: ms(latency),
            ..build_security_options(is_encrypted, receiver_is_caller)
        };
        options.sender.size_limit = options_with_mtu(1280).sender.size_limit.filter(|_| is_fragmented);
        let mut call = Call::without_setup_time(paths.clone(), options);
        let create_source = |(seed, is_video)| if is_video { MediaSource::camera(seed) } else { MediaSource::microphone() };
        call.sources = (0..).zip(is_video_per_stream).map(create_source).collect();
        let outage_end: f64 = outage_start + outage_length;
        run_outage(&mut call, 0, outage_start..outage_end, is_buffering);
        call.run_until(outage_end + pause_before_end);

        let last_stream = call.sources.len() - 1;
        call.sources[last_stream].has_ended = true;
        match termination {
            Termination::EndOfStream => {}
            Termination::EarlyEndOfStream => call.transport.sender.endpoint.end_stream(call.now, last_stream),
            Termination::EarlyClose => call.transport.sender.endpoint.close_stream(call.now, last_stream),
            // The `Bye` is not retransmitted, so it must be neither lost nor reordered before the media.
            Termination::Stop => (0..paths.len()).for_each(|index| call.modify_path(index, |path| {
                (path.link.loss, path.link.max_queue_time) = (0.0, None);
                path.impairment = Default::default();
            })),
        }
        if !matches!(termination, Termination::EndOfStream) {
            call.run_for(ms(2000));
        }
        if let Termination::Stop = termination {
            call.sources.iter_mut().for_each(|source| source.has_ended = true);
            call.stop_sender();
            call.run_for(ms(8000));
        } else {
            end_session(&mut call);
            prop_assert!(call.transport.receiver_outputs.contains(&ReceiverOutput::SessionEnded));
        }
        let (input_count, delivered_count) = count_frames(&call);
        prop_assert_eq!(delivered_count + count_dropped_frames(&mut call), input_count, "{:?}", call.transport.sender_events);
        prop_assert!(call.sources.iter().all(|source| source.corrupt_frame_count == 0));
    }
}
