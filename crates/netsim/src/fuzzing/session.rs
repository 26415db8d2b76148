//! Injects arbitrary datagrams, and mutated copies of real ones, into a simulated call.

use std::sync::LazyLock;

use super::input::split_chunks;
use crate::simulation::{Call, CallOptions, MediaSource, PathConfig};
use ratecontrol_core::units::{BitRate, Bits};
use ratecontrol_proto::session::tunnel::Secret;
use ratecontrol_proto::session::wire::format::StreamFormat;
use ratecontrol_proto::session::wire::payload::{Codec, PayloadKind};
use ratecontrol_proto::session::{Datagram, Endpoint, path_entry};

const MAX_BITRATE: BitRate = BitRate(200_000);
/// Allowance for handshake messages, which bypass the pacer.
const UNPACED_BITRATE: BitRate = BitRate(100_000);
const INJECTION_INTERVAL_SECONDS: f64 = 0.02;

/// Each chunk of `script` injects one datagram. In its first byte, bit 0 selects the endpoint, and bits
/// 2 to 7 a recent datagram. If bit 1 is clear, the remaining bytes replace that datagram; otherwise
/// they are up to three (offset, value) pairs that mutate it.
fn run_with_injected_datagrams(script: &[u8], secret: Option<Secret>) -> Call {
    let mut options = CallOptions {
        secrets: [secret.clone(), secret],
        ..CallOptions::default()
    };
    options.sender.limits.max_rate = Some(MAX_BITRATE);
    let mut path = PathConfig::with_rate(1_000_000);
    path.link.loss = 0.1;
    let mut call = Call::new([path], options);
    call.sources.push(MediaSource::microphone());
    call.transport.captures = Some(Default::default());
    let mut time = 0.5;
    for (&selector, data) in split_chunks(script).filter_map(<[u8]>::split_first) {
        time += INJECTION_INTERVAL_SECONDS;
        call.run_until(time);
        let (endpoint_index, age) = (usize::from(selector & 1), usize::from(selector >> 2));
        let original = call
            .transport
            .captures
            .as_ref()
            .and_then(|captures| captures[endpoint_index].iter().rev().nth(age));
        let Some(Datagram { route, mut bytes }) = original.cloned() else {
            continue;
        };
        match selector & 2 {
            0 => bytes = data.to_vec(),
            _ => data.chunks_exact(2).take(3).for_each(|mutation| {
                let offset = usize::from(mutation[0]) % bytes.len();
                bytes[offset] = mutation[1];
            }),
        }
        match endpoint_index {
            0 => call.transport.receiver.receive(call.now, route, &bytes),
            _ => call.transport.sender.receive(call.now, route, &bytes),
        }
    }
    call.run_until(time + 0.3);
    call
}

/// Fuzzes unencrypted RTP, FEC, RTCP and control messages.
///
/// # Panics
///
/// If the sender exceeds its maximum bitrate.
pub fn session(script: &[u8]) {
    let call = run_with_injected_datagrams(script, None);
    assert!(
        call.transport.sent_bits
            < BitRate(MAX_BITRATE.0 + UNPACED_BITRATE.0).bits_in(call.now) + Bits::from_bytes(1500)
    );
}

/// # Panics
///
/// If an injected datagram corrupts a frame or changes the paths of an encrypted session.
pub fn tunnel(script: &[u8]) {
    static SECRET: LazyLock<Option<Secret>> =
        LazyLock::new(|| Secret::new("a passphrase to fuzz with"));
    let mut call = run_with_injected_datagrams(script, SECRET.clone());
    assert!(
        call.sources
            .iter()
            .all(|source| source.corrupt_frame_count == 0)
    );
    assert_eq!(
        call.transport.receiver.endpoint.stats(call.now).paths.len(),
        1
    );
    assert!(call.transport.sender.endpoint.stats(call.now).paths[0].is_in_use);
}

/// # Panics
///
/// If a prefix of `bytes` is classified as the start of a key frame, but `bytes` is not.
pub fn payload(bytes: &[u8]) {
    for name in ["H264", "H265", "VP8", "VP9", "AV1"] {
        let codec = Codec::from_format(&StreamFormat::new("video", name, 90_000));
        let is_key_frame_start = |bytes| {
            codec.is_some_and(|codec| codec.classify_payload(bytes) == PayloadKind::KeyFrameStart)
        };
        assert!(is_key_frame_start(bytes) || !is_key_frame_start(&bytes[..bytes.len() / 2]));
    }
}

/// # Panics
///
/// If an entry of `paths` is accepted with no host or no port.
pub fn paths(bytes: &[u8]) {
    if let Some((_, Some((host, port)))) = path_entry::parse(&String::from_utf8_lossy(bytes)) {
        assert!(!host.is_empty() && port > 0);
    }
}
