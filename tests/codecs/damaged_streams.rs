//! Feeds third-party streams with bit flips, truncation, packet loss and reordering to the
//! depayloaders and decoders. `DAMAGED_STREAMS` sets the total number of corrupted variants, for
//! example 10000; the default is 24 per stream.

use gst_check::Harness;
use rand::prelude::*;
use rand_chacha::ChaCha8Rng;
use ratelab::testing::video::{PipelineRun, write_temp_file};
use ratelab::testing::{common, third_party};

const PICTURE_COUNT: usize = 8;
const RTP_HEADER_BYTES: usize = 12;
const RTP_CAPS: &str = "application/x-rtp,media=video,clock-rate=90000";

/// A short stream that starts with an intra picture, and the elements that decode it.
struct TestStream {
    name: String,
    buffers: Vec<Vec<u8>>,
    caps: String,
    receiver: &'static str,
    /// If the stream codes only the top lines, their luma sample count. The lines below are never
    /// refreshed.
    coded_sample_count: Option<usize>,
}

impl TestStream {
    fn new(name: &str, buffers: Vec<Vec<u8>>, caps: &str, receiver: &'static str) -> Self {
        Self {
            name: format!("{name} into {receiver}"),
            buffers,
            caps: caps.into(),
            receiver,
            coded_sample_count: None,
        }
    }

    fn is_rtp(&self) -> bool {
        self.caps.starts_with(RTP_CAPS)
    }

    /// Returns two copies of the stream. For RTP, sequence numbers and timestamps increase across
    /// both.
    fn repeat_twice(&self) -> [Vec<Vec<u8>>; 2] {
        let mut copies = [self.buffers.clone(), self.buffers.clone()];
        for (copy_index, packets) in copies.iter_mut().enumerate().filter(|_| self.is_rtp()) {
            for (index, packet) in packets.iter_mut().enumerate() {
                let sequence = (copy_index * self.buffers.len() + index) as u16;
                let time = u32::from_be_bytes(packet[4..8].try_into().unwrap())
                    .wrapping_add(900_000 * copy_index as u32);
                packet[2..4].copy_from_slice(&sequence.to_be_bytes());
                packet[4..8].copy_from_slice(&time.to_be_bytes());
            }
        }
        copies
    }

    fn decode_buffers(&self, buffers: Vec<Vec<u8>>) -> Result<Vec<Vec<u8>>, gst::FlowError> {
        let mut harness = Harness::new_parse(self.receiver);
        harness.set_src_caps_str(&self.caps);
        for (index, bytes) in buffers.into_iter().enumerate() {
            let mut buffer = gst::Buffer::from_mut_slice(bytes);
            let time = self
                .is_rtp()
                .then(|| gst::ClockTime::from_mseconds(index as u64));
            buffer.make_mut().set_pts(time);
            harness.push(buffer)?;
        }
        harness.push_event(gst::event::Eos::new());
        let pictures = std::iter::from_fn(|| harness.try_pull());
        Ok(pictures
            .map(|picture| picture.map_readable().unwrap().to_vec())
            .collect())
    }

    fn corrupt_buffers(&self, buffers: &mut Vec<Vec<u8>>, rng: &mut ChaCha8Rng) {
        // The RTP header stays intact: the UDP checksum protects it, and depayloaders do not
        // validate it.
        let protected_bytes = if self.is_rtp() { RTP_HEADER_BYTES } else { 0 };
        for _ in 0..1 << rng.random_range(0..6) {
            let (index, other_index) = (
                rng.random_range(0..buffers.len()),
                rng.random_range(0..buffers.len()),
            );
            let length = buffers[index].len();
            if length <= protected_bytes {
                continue;
            }
            let offset = rng.random_range(protected_bytes..length);
            match rng.random_range(0..7) {
                0 => buffers[index][offset] ^= 1 << rng.random_range(0..8),
                // Uniform offsets rarely hit a header, so this case targets the first 12 payload
                // bytes.
                1 => {
                    buffers[index][protected_bytes + (offset - protected_bytes) % 12] ^=
                        1 << rng.random_range(0..8)
                }
                2 => buffers[index].truncate(offset),
                3 => drop(buffers[index].drain(offset..rng.random_range(offset..=length))),
                4 if buffers.len() > 1 => drop(buffers.remove(index)),
                5 => buffers.insert(other_index, buffers[index].clone()),
                _ => buffers.swap(index, other_index),
            }
        }
    }
}

fn load_test_streams() -> Vec<TestStream> {
    const RECEIVER: &str = "x263depay ! x263dec";
    let mut streams = Vec::new();
    for (name, bytes, _) in third_party::load_h263_files() {
        let parser = match name.ends_with("3gp") {
            true => "qtdemux ! video/x-h263",
            false => "h263parse",
        };
        let file = write_temp_file(&bytes);
        let source = format!(
            "filesrc location={} ! {parser} ! identity eos-after={}",
            file.path().display(),
            PICTURE_COUNT + 1
        );
        let pictures = PipelineRun::from_description(&source).buffer_contents();
        streams.push(TestStream::new(
            name,
            pictures,
            "video/x-h263,variant=itu",
            "x263dec",
        ));
        let packets = PipelineRun::from_description(&format!("{source} ! rtph263ppay mtu=300"))
            .buffer_contents();
        let caps = format!("{RTP_CAPS},encoding-name=H263-1998");
        streams.push(TestStream::new(name, packets, &caps, RECEIVER));
    }
    for (name, packets) in third_party::load_rtp_streams() {
        let caps = format!("{RTP_CAPS},encoding-name=H263,payload=34");
        streams.push(TestStream::new(name, packets, &caps, RECEIVER));
    }
    for (name, stream, lines) in third_party::load_truncated_h261_streams() {
        let buffers = stream.chunks(1000).map(Vec::from).collect();
        streams.push(TestStream {
            coded_sample_count: (lines < 288).then_some(352 * lines),
            ..TestStream::new(name, buffers, "video/x-h261", "h261dec")
        });
    }
    streams
}

#[test]
fn decoder_recovers_at_next_intra_picture() {
    common::init();
    let streams = load_test_streams();
    let variant_count: usize =
        std::env::var("DAMAGED_STREAMS").map_or(24 * streams.len(), |count| count.parse().unwrap());
    let (mut visibly_damaged_count, mut failures) = (0, Vec::new());
    for (stream_index, test_stream) in streams.iter().enumerate() {
        let expected = test_stream
            .decode_buffers(test_stream.buffers.clone())
            .unwrap();
        assert!(
            expected.len() >= PICTURE_COUNT,
            "{}: {}",
            test_stream.name,
            expected.len()
        );
        for variant in (stream_index..variant_count).step_by(streams.len()) {
            let [mut buffers, intact] = test_stream.repeat_twice();
            test_stream
                .corrupt_buffers(&mut buffers, &mut ChaCha8Rng::seed_from_u64(variant as u64));
            buffers.extend(intact);
            let decoded = test_stream.decode_buffers(buffers).unwrap_or_default();
            let (damaged_part, recovered_part) =
                decoded.split_at(decoded.len().saturating_sub(expected.len()));
            let is_equal = |(decoded, expected): (&Vec<u8>, &Vec<u8>)| {
                let coded_range = ..test_stream.coded_sample_count.unwrap_or(expected.len());
                decoded.get(coded_range) == expected.get(coded_range)
            };
            if recovered_part.len() < expected.len()
                || !recovered_part.iter().zip(&expected).all(is_equal)
            {
                failures.push(format!("variant {variant}: {}", test_stream.name));
            }
            visibly_damaged_count += usize::from(damaged_part != expected);
        }
    }
    println!("{variant_count} variants, {visibly_damaged_count} with visible corruption");
    assert!(
        failures.is_empty(),
        "{} failures: {failures:#?}",
        failures.len()
    );
    assert!(visibly_damaged_count > variant_count / 2);
}
