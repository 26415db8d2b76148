//! Encryption, caller and listener roles, and restarts.

use std::sync::LazyLock;

use proptest::prelude::*;

use super::{build_lossy_path, ms};
use ratecontrol_netsim::simulation::{Call, CallOptions, MediaSource, PathConfig};
use ratecontrol_proto::session::receiver::ReceiverOutput;
use ratecontrol_proto::session::sender::SenderEvent;
use ratecontrol_proto::session::tunnel::Secret;
use ratecontrol_proto::session::wire::control::ControlMessage;
use ratecontrol_proto::session::wire::rtcp::{self, RtcpMessage, RtcpWriter};
use ratecontrol_proto::session::{Endpoint, PeerEvent, RefusalReason, Route};

static SECRETS: LazyLock<[Option<Secret>; 2]> =
    LazyLock::new(|| ["the right passphrase", "a wrong passphrase"].map(Secret::new));

pub(super) fn build_security_options(is_encrypted: bool, receiver_is_caller: bool) -> CallOptions {
    let secret = SECRETS[0].clone().filter(|_| is_encrypted);
    CallOptions {
        secrets: [secret.clone(), secret],
        receiver_is_caller,
        is_rtcp_port_blocked: true,
        ..CallOptions::default()
    }
}

fn build_unknown_route(port: u16) -> Route {
    Route::new(0, ([127, 0, 0, 2], port).into())
}

#[test]
fn either_endpoint_can_be_the_caller_and_can_restart() {
    for (is_encrypted, receiver_is_caller) in
        [(false, false), (false, true), (true, false), (true, true)]
    {
        let mut call = Call::new(
            [PathConfig::with_rate(1_000_000)],
            build_security_options(is_encrypted, receiver_is_caller),
        );
        call.sources.push(MediaSource::microphone());
        call.run_until(4.0);
        call.restart_receiver();
        call.run_until(8.0);
        call.restart_sender();
        call.run_until(12.0);
        for source in &call.sources {
            for steady_state in [0.5..3.5, 5.5..7.5, 9.8..11.5] {
                assert!(
                    source.score(steady_state.clone()).on_time_ratio() > 0.95,
                    "{is_encrypted} {receiver_is_caller} {steady_state:?}"
                );
            }
        }
    }
}

#[test]
fn passphrase_mismatch_is_reported_by_both_endpoints_and_blocks_media() {
    let [correct, wrong] = SECRETS.clone();
    use RefusalReason::{NoCallerPassphrase, NoListenerPassphrase, WrongPassphrase};
    // Each case has the secrets, and the expected reason with the sender and with the receiver as caller.
    let cases = [
        ([correct.clone(), wrong], [WrongPassphrase; 2]),
        (
            [correct.clone(), None],
            [NoListenerPassphrase, NoCallerPassphrase],
        ),
        ([None, correct], [NoCallerPassphrase, NoListenerPassphrase]),
    ];
    for (secrets, reasons) in cases {
        for receiver_is_caller in [false, true] {
            let options = CallOptions {
                secrets: secrets.clone(),
                ..build_security_options(false, receiver_is_caller)
            };
            let mut call = Call::new([PathConfig::with_rate(1_000_000)], options);
            call.run_until(2.0);
            let expected = reasons[usize::from(receiver_is_caller)];
            let mut events = [
                call.transport.sender.take_event(),
                call.transport.receiver.take_event(),
            ];
            events.rotate_left(receiver_is_caller.into());
            assert!(
                matches!(events, [Some(PeerEvent::RefusedBy(_, caller)), Some(PeerEvent::Refused(_, listener))]
                    if [caller, listener] == [expected; 2]),
                "{events:?}"
            );
            assert!(
                call.sources[0]
                    .frames
                    .iter()
                    .all(|frame| !frame.is_delivered())
            );
        }
    }
    assert!(Secret::new("too short").is_none());
}

#[test]
fn caller_reports_no_response_within_three_seconds() {
    for (is_encrypted, receiver_is_caller) in [(true, false), (false, true), (true, true)] {
        let mut call = Call::without_setup_time(
            [build_lossy_path(1_000_000, 1.0)],
            build_security_options(is_encrypted, receiver_is_caller),
        );
        call.run_until(3.0);
        assert!(match receiver_is_caller {
            true => matches!(
                call.transport.receiver_outputs[..],
                [ReceiverOutput::Peer(PeerEvent::NoResponse(_))]
            ),
            false => matches!(
                call.transport.sender_events[..],
                [SenderEvent::Peer(PeerEvent::NoResponse(_))]
            ),
        });
    }
}

#[test]
fn encrypted_datagrams_contain_no_plaintext() {
    let contains_plaintext = |is_encrypted| {
        let mut call = Call::new(
            [build_lossy_path(1_000_000, 0.05)],
            build_security_options(is_encrypted, false),
        );
        call.transport.captures = Some(Default::default());
        call.run_until(2.0);
        // A synthetic payload repeats one byte value; an encrypted datagram's header has at most 7 zero bytes.
        let is_payload = |bytes: &[u8]| bytes.iter().all(|&byte| byte == bytes[0]);
        (call.transport.captures.iter().flatten().flatten())
            .any(|datagram| datagram.bytes.windows(16).any(is_payload))
    };
    assert!(contains_plaintext(false));
    assert!(!contains_plaintext(true));
}

#[test]
fn modified_replayed_and_foreign_datagrams_are_rejected() {
    let run_call = |injects_datagrams: bool| {
        let start_captured_call = |seed| {
            let mut call = Call::new(
                [build_lossy_path(1_000_000, 0.02)],
                CallOptions {
                    seed,
                    ..build_security_options(true, false)
                },
            );
            call.transport.captures = Some(Default::default());
            call
        };
        let (mut call, mut other_call) = (start_captured_call(0), start_captured_call(1));
        let mut injected_count = 0;
        for step in 0..80 {
            call.run_until(0.1 * f64::from(step));
            other_call.run_until(0.1 * f64::from(step));
            let [own_datagrams, foreign_datagrams] = [&mut call, &mut other_call]
                .map(|call| call.transport.captures.replace(Default::default()).unwrap());
            for (endpoint_index, (own_datagrams, foreign_datagrams)) in own_datagrams
                .into_iter()
                .zip(foreign_datagrams)
                .enumerate()
                .filter(|_| injects_datagrams)
            {
                let modified =
                    own_datagrams
                        .iter()
                        .cloned()
                        .enumerate()
                        .map(|(index, mut datagram)| {
                            let offset = (7 * index + step as usize) % datagram.bytes.len();
                            datagram.bytes[offset] ^= 0x10;
                            datagram
                        });
                for datagram in modified
                    .chain(own_datagrams.clone())
                    .chain(foreign_datagrams)
                {
                    injected_count += 1;
                    match endpoint_index {
                        0 => call.transport.receiver.receive(
                            call.now,
                            build_unknown_route(1),
                            &datagram.bytes,
                        ),
                        _ => {
                            call.transport
                                .sender
                                .receive(call.now, datagram.route, &datagram.bytes)
                        }
                    }
                }
            }
        }
        assert!(
            call.transport.sender.rejected_count + call.transport.receiver.rejected_count
                > injected_count * 9 / 10
                || !injects_datagrams
        );
        let frames: Vec<_> = (call.sources[0].frames.iter())
            .map(|frame| (frame.bits, frame.delivery_time, frame.playout_time))
            .collect();
        (frames, call.transport.sender.endpoint.stats(call.now).rate)
    };
    assert!(run_call(true) == run_call(false));
}

#[test]
fn listener_sends_only_a_challenge_to_an_unvalidated_address() {
    let mut call = Call::new(
        [build_lossy_path(1_000_000, 1.0)],
        build_security_options(false, true),
    );
    call.run_until(1.0);
    let request = RtcpWriter::reduced_size(9)
        .add_control(&ControlMessage::Call { cookie: [7; 8] })
        .finish();
    call.transport
        .sender
        .receive(call.now, build_unknown_route(1), &request);
    let response = call.transport.sender.poll(call.now).unwrap();
    assert!(response.route == build_unknown_route(1) && response.bytes.len() <= request.len());
    // A cookie is valid only for the address that it was sent to.
    let (_, messages) = rtcp::parse(&response.bytes).unwrap();
    let [RtcpMessage::Control(ControlMessage::Challenge { cookie })] = messages[..] else {
        panic!("{messages:?}");
    };
    let request = RtcpWriter::reduced_size(9)
        .add_control(&ControlMessage::Call { cookie })
        .finish();
    call.transport
        .sender
        .receive(call.now, build_unknown_route(2), &request);
    call.run_until(3.0);
    assert!(call.transport.sent_bits.0 / 8 <= request.len() as u64);

    call.modify_path(0, |path| path.link.loss = 0.0);
    call.run_until(5.0);
    let first_delivery_time = call.sources[0]
        .frames
        .iter()
        .find_map(|frame| frame.delivery_time)
        .unwrap();
    assert!(first_delivery_time < ms(4000));
}

proptest! {
    #![proptest_config(ratecontrol_core::testing::build_seeded_config(40))]

    #[test]
    fn arbitrary_datagrams_cause_no_panic_or_rate_violation(chunks in prop::collection::vec(any::<[u8; 7]>(), 0..150)) {
        let script: Vec<u8> = chunks.iter().flat_map(|chunk| [&[7][..], chunk].concat()).collect();
        ratecontrol_netsim::fuzzing::session(&script);
        ratecontrol_netsim::fuzzing::tunnel(&script);
        chunks.iter().for_each(|chunk| ratecontrol_netsim::fuzzing::payload(chunk));
        chunks.iter().for_each(|chunk| ratecontrol_netsim::fuzzing::paths(chunk));
    }
}
