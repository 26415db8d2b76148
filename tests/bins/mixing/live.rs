//! Live participants that join, stall and leave, on a `TestClock`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use gst::ClockTime;
use gst::prelude::*;
use gst_check::TestClock;
use ratelab::testing::common::{launch, wait_until};
use ratelab::testing::conference::{Rect, get_tile_stats};
use ratelab::testing::video::{CIF, PipelineRun, QCIF};

use crate::helpers::compute_frame_pts;

const FPS: u64 = 30;

struct Participant {
    source: gst_app::AppSrc,
    pad: gst::Pad,
    fps: u64,
    next_frame_index: u64,
    is_paused: bool,
    /// Frames pushed into `source` that have not yet reached `pad`.
    frames_in_flight: Arc<AtomicU64>,
}

struct MixerHarness {
    pipeline: gst::Pipeline,
    clock: TestClock,
    mixer: gst::Element,
    sink: gst_app::AppSink,
    pictures: Vec<Vec<u8>>,
    participants: Vec<Participant>,
    frame_count: u64,
    samples: Vec<gst::Sample>,
}

impl MixerHarness {
    /// Adds a participant for each of `frame_rates`, then `unlinked_pad_count` pads without a
    /// source.
    fn new(mixer: &str, frame_rates: &[u64], unlinked_pad_count: usize) -> Self {
        let pipeline = launch(&format!(
            "{mixer} name=mix ! appsink name=out sync=false async=false"
        ));
        let pictures = "videotestsrc pattern=zone-plate kx2=20 ky2=20 kt=9 num-buffers=28 ! video/x-raw,format=I420,width=176,height=144";
        let mut harness = Self {
            clock: TestClock::new(),
            mixer: pipeline.by_name("mix").unwrap(),
            sink: pipeline.by_name("out").unwrap().downcast().unwrap(),
            pipeline,
            pictures: PipelineRun::from_description(pictures).buffer_contents(),
            participants: Vec::new(),
            frame_count: 0,
            samples: Vec::new(),
        };
        frame_rates
            .iter()
            .for_each(|&fps| harness.add_participant(fps));
        for _ in 0..unlinked_pad_count {
            harness.mixer.request_pad_simple("sink_%u").unwrap();
        }
        harness.pipeline.use_clock(Some(&harness.clock));
        harness.pipeline.set_state(gst::State::Playing).unwrap();
        harness
    }

    fn add_participant(&mut self, fps: u64) {
        let info = gst_video::VideoInfo::builder(
            gst_video::VideoFormat::I420,
            QCIF.0 as u32,
            QCIF.1 as u32,
        );
        let caps = info
            .fps((fps as i32, 1))
            .build()
            .unwrap()
            .to_caps()
            .unwrap();
        let source = gst_app::AppSrc::builder()
            .caps(&caps)
            .is_live(true)
            .min_latency(0)
            .format(gst::Format::Time)
            .build();
        self.pipeline.add(&source).unwrap();
        let pad = self.mixer.request_pad_simple("sink_%u").unwrap();
        source.static_pad("src").unwrap().link(&pad).unwrap();
        source.sync_state_with_parent().unwrap();
        let frames_in_flight = Arc::new(AtomicU64::new(0));
        let count = frames_in_flight.clone();
        pad.add_probe(gst::PadProbeType::BUFFER, move |_, _| {
            count.fetch_sub(1, Ordering::SeqCst);
            gst::PadProbeReturn::Ok
        });
        self.participants.push(Participant {
            source,
            pad,
            fps,
            next_frame_index: (self.frame_count * fps).div_ceil(FPS),
            is_paused: false,
            frames_in_flight,
        });
    }

    fn remove_participant(&mut self, participant: usize) {
        let participant = &mut self.participants[participant];
        participant.is_paused = true;
        self.mixer.release_request_pad(&participant.pad);
    }

    /// Pushes the input for the next `frame_count` output frames. For each, advances the clock to
    /// `max_wait` after its timestamp and waits until the mixer has processed it.
    fn advance_frames(&mut self, frame_count: u64, max_wait: ClockTime) {
        for _ in 0..frame_count {
            let now = compute_frame_pts(self.frame_count, FPS);
            self.frame_count += 1;
            for participant in &mut self.participants {
                while compute_frame_pts(participant.next_frame_index, participant.fps)
                    < now + compute_frame_pts(1, 2 * FPS)
                {
                    let picture = self.pictures
                        [participant.next_frame_index as usize % self.pictures.len()]
                    .clone();
                    let mut buffer = gst::Buffer::from_mut_slice(picture);
                    buffer.make_mut().set_pts(compute_frame_pts(
                        participant.next_frame_index,
                        participant.fps,
                    ));
                    participant.next_frame_index += 1;
                    if !participant.is_paused {
                        participant.frames_in_flight.fetch_add(1, Ordering::SeqCst);
                        participant.source.push_buffer(buffer).unwrap();
                        wait_until(|| participant.frames_in_flight.load(Ordering::SeqCst) == 0);
                    }
                }
            }
            self.clock.set_time(self.clock.time().max(now + max_wait));
            wait_until(|| {
                self.clock.process_next_clock_id();
                self.processed_frame_count() >= self.frame_count
            });
        }
        (self.samples).extend(std::iter::from_fn(|| {
            self.sink.try_pull_sample(ClockTime::ZERO)
        }));
    }

    /// The number of frames that the mixer has output or skipped.
    fn processed_frame_count(&self) -> u64 {
        let stats = self.mixer.property::<gst::Structure>("stats");
        let fields = ["frames", "frames-coded", "frames-skipped"];
        fields
            .iter()
            .flat_map(|field| stats.get::<u64>(*field))
            .sum()
    }

    fn tile_states(&self) -> Vec<String> {
        (get_tile_stats(&self.mixer).iter())
            .map(|tile| tile.get("state").unwrap())
            .collect()
    }

    /// Returns the luma of a tile in the latest output frame, which must be raw video.
    fn read_tile_luma(&mut self, tile_index: usize) -> Vec<u8> {
        while (self.samples.len() as u64) < self.frame_count {
            self.samples.push(self.sink.pull_sample().unwrap());
        }
        let frame = self.samples.last().unwrap().buffer().unwrap();
        Rect::from_tile_index(tile_index).crop_luma(&frame.map_readable().unwrap(), CIF)
    }
}

impl Drop for MixerHarness {
    fn drop(&mut self) {
        let error = self
            .pipeline
            .bus()
            .unwrap()
            .pop_filtered(&[gst::MessageType::Error]);
        self.pipeline.set_state(gst::State::Null).unwrap();
        assert!(error.is_none() || std::thread::panicking(), "{error:?}");
    }
}

/// The latency of `mcumosaic`: one frame interval, rounded up.
const LATENCY: ClockTime = ClockTime::from_mseconds(34);

#[test]
fn bitrate_is_reallocated_when_participants_leave_or_stall() {
    let mut harness = MixerHarness::new(
        "mcucompositor bitrate=400000 stall-timeout=300",
        &[15, 25, 30, 30],
        0,
    );
    let measure_tile_bits = |harness: &mut MixerHarness, frame_count| {
        let get_tile_bits = |harness: &MixerHarness| {
            let last_tile = get_tile_stats(&harness.mixer).pop().unwrap();
            last_tile.get::<u64>("bits").unwrap()
        };
        let initial_bits = get_tile_bits(harness);
        harness.advance_frames(frame_count, LATENCY);
        get_tile_bits(harness) - initial_bits
    };
    harness.advance_frames(25, LATENCY);
    let (steady_state_start, bits_with_four) =
        (harness.samples.len(), measure_tile_bits(&mut harness, 15));
    harness.remove_participant(0);
    harness.advance_frames(2, LATENCY);
    harness.remove_participant(1);
    harness.participants[2].is_paused = true;
    harness.advance_frames(30, LATENCY);
    let bits_with_one = measure_tile_bits(&mut harness, 15);

    assert_eq!(harness.tile_states(), ["stalled", "playing"]);
    assert!(
        bits_with_one > 160_000 && 2 * bits_with_one > 3 * bits_with_four,
        "{bits_with_four}, then {bits_with_one} of 200000"
    );
    assert!(
        harness
            .samples
            .iter()
            .all(|sample| sample.caps() == harness.samples[0].caps())
    );
    let times = harness.samples[steady_state_start..]
        .iter()
        .map(|sample| sample.buffer().unwrap().pts().unwrap());
    let times = Vec::from_iter(times);
    assert!(
        times.len() > 50
            && times
                .windows(2)
                .all(|pair| pair[1] - pair[0] <= 2 * LATENCY),
        "{times:?}"
    );
}

#[test]
fn stalled_participant_adds_no_latency_is_dimmed_and_can_resume() {
    let mut harness = MixerHarness::new("mcumosaic stall-timeout=200", &[30; 4], 0);
    harness.advance_frames(3, LATENCY);
    harness.participants[1].is_paused = true;
    harness.advance_frames(2, LATENCY);
    let last_tile_luma = harness.read_tile_luma(1);
    // From here on, the clock stays below the aggregator's timeout for a missing input frame.
    let max_wait = ClockTime::from_mseconds(2);
    harness.advance_frames(2, max_wait);
    assert!(harness.read_tile_luma(1) == last_tile_luma);
    harness.advance_frames(6, max_wait);
    assert_eq!(
        harness.tile_states(),
        ["playing", "stalled", "playing", "playing"]
    );
    let sum_luma = |tile: &[u8]| tile.iter().map(|&sample| u64::from(sample)).sum::<u64>();
    assert!(3 * sum_luma(&harness.read_tile_luma(1)) < 2 * sum_luma(&last_tile_luma));

    harness.participants[1].is_paused = false;
    harness.advance_frames(3, max_wait);
    assert_eq!(harness.tile_states(), ["playing"; 4]);
    assert!(
        harness.read_tile_luma(1) != last_tile_luma
            && 3 * sum_luma(&harness.read_tile_luma(1)) > 2 * sum_luma(&last_tile_luma)
    );
}

#[test]
fn tiles_appear_within_two_frames_with_unlinked_pads_and_after_join() {
    let has_content = |tile: Vec<u8>| tile.iter().any(|&sample| sample > 200);
    let mut harness = MixerHarness::new("mcumosaic", &[30], 2);
    harness.advance_frames(2, LATENCY);
    assert_eq!(
        [0, 1, 2, 3].map(|tile_index| has_content(harness.read_tile_luma(tile_index))),
        [true, false, false, false]
    );
    harness.add_participant(30);
    harness.advance_frames(2, LATENCY);
    assert_eq!(
        harness.tile_states(),
        ["playing", "waiting", "waiting", "playing"]
    );
    assert!(has_content(harness.read_tile_luma(3)));
}

#[test]
fn input_burst_does_not_advance_output_ahead_of_clock() {
    let pipeline = launch(
        "appsrc name=participant is-live=true min-latency=0 format=time max-bytes=0 \
         caps=video/x-raw,format=I420,width=16,height=16,framerate=30/1 ! mcumosaic ! appsink name=out sync=false",
    );
    let source: gst_app::AppSrc = pipeline.by_name("participant").unwrap().downcast().unwrap();
    let sink: gst_app::AppSink = pipeline.by_name("out").unwrap().downcast().unwrap();
    pipeline.set_state(gst::State::Playing).unwrap();
    for frame in 0..3000 {
        let mut buffer = gst::Buffer::from_mut_slice(vec![128; 384]);
        buffer.make_mut().set_pts(compute_frame_pts(frame, FPS));
        source.push_buffer(buffer).unwrap();
    }
    pipeline.state(ClockTime::NONE).0.unwrap();
    for _ in 0..15 {
        let time = sink.pull_sample().unwrap().buffer().unwrap().pts().unwrap();
        assert!(time < pipeline.current_running_time().unwrap() + compute_frame_pts(3, FPS));
    }
    pipeline.set_state(gst::State::Null).unwrap();
}
