//! Other encoders' streams: FFmpeg's, and real devices' where they are at hand.

use std::path::Path;

use crate::testing::common::find_shared_data;
use crate::testing::video::{CIF, QCIF, RawVideo, Size};

/// By name, calls of ten QCIF pictures in RFC 2190's format.
pub fn load_rtp_streams() -> Vec<(&'static str, Vec<Vec<u8>>)> {
    let mut calls = vec![(
        "FFmpeg's call",
        RawVideo::generate(QCIF, 10).encode_to_rfc2190(),
    )];
    let recorded = find_shared_data("streams/h263-over-rtp.pcap");
    calls.extend(recorded.map(|path| ("the recorded call", read_h263_packets(&path))));
    calls
}

/// H.263 files, each with a name that ends in its format, and its size.
pub fn load_h263_files() -> Vec<(&'static str, Vec<u8>, Size)> {
    let [small, large] = [QCIF, CIF].map(|size| RawVideo::generate(size, 12));
    let mut files = vec![
        ("ffmpeg_cif.3gp", large.encode_to_3gp("h263 -b:v 400k"), CIF),
        (
            "ffmpeg_qcif.h263",
            small
                .encode_with_ffmpeg("h263 -b:v 64k -ps 200 -lumi_mask 0.3")
                .0,
            QCIF,
        ),
    ];
    for (name, size) in [
        ("h263_cif_android_pvmm.3gp", CIF),
        ("h263_qcif_nokia_s60.3gp", QCIF),
        ("h263_qcif_pv_2way.h263", QCIF),
        ("h263_qcif_pv_author.h263", QCIF),
    ] {
        files.extend(read_recorded_stream(name).map(|bytes| (name, bytes, size)));
    }
    files
}

/// By name, H.261 streams of CIF that end with the headers of an eighth picture, and the lines that
/// they send. PVRG's has only 240.
pub fn load_truncated_h261_streams() -> Vec<(&'static str, Vec<u8>, usize)> {
    // Of the picture and of its first group.
    const HEADER_BYTES: usize = 7;
    let [seven, mut eight] = [7, 8].map(|frames| {
        RawVideo::generate(CIF, frames)
            .encode_with_ffmpeg("h261 -q:v 8")
            .0
    });
    eight.truncate(seven.len() + HEADER_BYTES);
    let mut streams = vec![("ffmpeg.h261", eight, 288)];
    let name = "h261_cif_pvrg_short.h261";
    streams.extend(read_recorded_stream(name).map(|bytes| (name, bytes, 240)));
    streams
}

fn read_recorded_stream(name: &str) -> Option<Vec<u8>> {
    find_shared_data(&format!("streams/{name}")).map(|path| std::fs::read(path).unwrap())
}

/// Those of payload type 34 in a capture from BSD's loopback, which `pcapparse` refuses.
fn read_h263_packets(path: &Path) -> Vec<Vec<u8>> {
    // After each record's header: BSD loopback, IPv4 and UDP.
    const PACKET_HEADER_BYTES: usize = 4 + 20 + 8;
    let (capture, mut packets) = (std::fs::read(path).unwrap(), Vec::new());
    let mut rest = &capture[24..];
    while let Some((header, after)) = rest.split_first_chunk::<16>() {
        let length = u32::from_le_bytes(header[8..12].try_into().unwrap());
        let (record, after) = after.split_at(length as usize);
        if let packet @ [0x80, kind, ..] = &record[PACKET_HEADER_BYTES..]
            && kind & 0x7f == 34
        {
            packets.push(packet.to_vec());
        }
        rest = after;
    }
    packets
}
