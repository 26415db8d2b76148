//! A sender and a receiver in one pipeline, with statistics for each period.

use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use gst::prelude::*;

use ratelab::quality_loop::{QualityLoop, add_buffer_probe};
use ratelab::testing::common::launch;
use ratelab::testing::process;

const SOURCE_FRAME_COUNT: usize = 150;

#[derive(Clone, Copy)]
pub struct SoakConfig {
    pub size: (u32, u32),
    pub fps: u32,
    /// The link capacity in bit/s, which the sender must estimate.
    pub bitrate: u32,
    pub period: Duration,
    pub period_count: u32,
    pub is_live: bool,
}

#[derive(Clone, Default)]
pub struct PeriodStats {
    pub peak_memory: u64,
    pub frame_count: u32,
    /// In milliseconds, like `total_delay`.
    pub max_delay: f64,
    total_delay: f64,
    packet_count: u32,
    bitrate: f64,
    total_score: f64,
    score_count: u32,
}

impl PeriodStats {
    pub fn bitrate(&self) -> f64 {
        self.bitrate
    }

    /// The mean time from a packet's PTS to its arrival, in milliseconds.
    pub fn mean_delay(&self) -> f64 {
        self.total_delay / f64::from(self.packet_count)
    }

    pub fn mean_score(&self) -> f64 {
        self.total_score / f64::from(self.score_count)
    }
}

#[derive(Default)]
pub struct SoakStats {
    pub periods: Vec<PeriodStats>,
    pub baseline_memory: u64,
    pub timestamp_wraps: u32,
    pub sequence_wraps: u32,
    last_timestamp_and_sequence: (u32, u16),
    period_index: usize,
}

impl SoakStats {
    fn current_period_mut(&mut self) -> &mut PeriodStats {
        &mut self.periods[self.period_index]
    }

    fn count_packet(
        &mut self,
        config: &SoakConfig,
        packet: &gst::BufferRef,
        arrival: gst::ClockTime,
    ) {
        let rtp = gst_rtp::RTPBuffer::from_buffer_readable(packet).unwrap();
        let (timestamp, sequence) = std::mem::replace(
            &mut self.last_timestamp_and_sequence,
            (rtp.timestamp(), rtp.seq()),
        );
        self.timestamp_wraps += u32::from(rtp.timestamp() < timestamp);
        self.sequence_wraps += u32::from(rtp.seq() < sequence);

        let time = packet.pts().unwrap();
        self.period_index = (Duration::from(time).div_duration_f64(config.period) as usize)
            .min(self.periods.len() - 1);
        if self.baseline_memory == 0 && time.minutes() > 0 {
            self.baseline_memory = process::read_anonymous_rss();
        }
        let (period, delay) = (
            self.current_period_mut(),
            1e3 * arrival.saturating_sub(time).seconds_f64(),
        );
        if period.packet_count.is_multiple_of(500) {
            period.peak_memory = period.peak_memory.max(process::read_anonymous_rss());
        }
        period.packet_count += 1;
        period.bitrate += 8.0 * packet.size() as f64 / config.period.as_secs_f64();
        period.total_delay += delay;
        period.max_delay = period.max_delay.max(delay);
    }
}

/// A zone plate pattern. Looping it causes a scene cut at each repetition.
pub fn generate_source_frames((width, height): (u32, u32)) -> &'static [gst::Buffer] {
    static FRAMES: OnceLock<Vec<gst::Buffer>> = OnceLock::new();
    FRAMES.get_or_init(|| {
        let pipeline = launch(&format!(
            "videotestsrc num-buffers={SOURCE_FRAME_COUNT} pattern=zone-plate kx2=12 ky2=12 kt=3 ! \
             video/x-raw,format=I420,width={width},height={height} ! appsink name=out sync=false max-buffers=1"
        ));
        let sink: gst_app::AppSink = pipeline.by_name("out").unwrap().downcast().unwrap();
        pipeline.set_state(gst::State::Playing).unwrap();
        let frames = std::iter::from_fn(|| sink.pull_sample().ok()?.buffer()?.copy_deep().ok()).collect();
        pipeline.set_state(gst::State::Null).unwrap();
        frames
    })
}

pub struct SoakPipeline {
    pipeline: gst::Pipeline,
    stats: Arc<Mutex<SoakStats>>,
}

impl SoakPipeline {
    /// The initial offsets make RTP timestamps and sequence numbers wrap within the first minutes.
    pub fn start(config: SoakConfig) -> Self {
        let SoakConfig {
            size: (width, height),
            fps,
            bitrate,
            is_live,
            ..
        } = config;
        let time_property = format!("virtual-time={}", !is_live);
        let quality_loop = QualityLoop {
            sender: &format!(
                "min-quantizer=1 max-quantizer=2 timestamp-offset={} seqnum-offset=60000",
                u32::MAX - 90 * 90_000
            ),
            forward_path: &format!(
                "ratepacer {time_property} start-bitrate={} ! \
                 linksim name=link {time_property} bitrate={bitrate} packet-overhead=28 delay=30 loss=0.005 feedback-interval=50",
                bitrate / 2
            ),
            receiver: "",
            return_path: &format!(
                "linksim {time_property} report=false delay=30 loss=0.005 seed=1"
            ),
        };
        let pipeline = launch(&format!(
            "appsrc name=source format=time caps=video/x-raw,format=I420,width={width},height={height},framerate={fps}/1 ! {quality_loop}"
        ));
        let stats = SoakStats {
            periods: vec![PeriodStats::default(); config.period_count as usize],
            ..SoakStats::default()
        };
        let soak = Self {
            pipeline,
            stats: Arc::new(Mutex::new(stats)),
        };
        soak.connect_source(config);
        soak.add_probes(config);
        soak.pipeline.set_state(gst::State::Playing).unwrap();
        soak
    }

    fn connect_source(&self, config: SoakConfig) {
        let source: gst_app::AppSrc = self.pipeline.by_name("source").unwrap().downcast().unwrap();
        let frame_count = config.period.as_secs() * u64::from(config.period_count * config.fps);
        let mut frames = (0..frame_count).zip(generate_source_frames(config.size).iter().cycle());
        let on_need_data = move |source: &gst_app::AppSrc, _| {
            let Some((frame_index, frame)) = frames.next() else {
                let _ = source.end_of_stream();
                return;
            };
            let mut frame = frame.copy();
            frame
                .make_mut()
                .set_pts(gst::ClockTime::SECOND.mul_div_floor(frame_index, config.fps.into()));
            let _ = source.push_buffer(frame);
        };
        source.set_callbacks(
            gst_app::AppSrcCallbacks::builder()
                .need_data(on_need_data)
                .build(),
        );
    }

    fn add_probes(&self, config: SoakConfig) {
        let pad = |element, pad| {
            self.pipeline
                .by_name(element)
                .unwrap()
                .static_pad(pad)
                .unwrap()
        };
        let stats = self.stats.clone();
        add_buffer_probe(&pad("link", "src"), move |pad, packet| {
            let arrival = match config.is_live {
                true => pad.parent_element().unwrap().current_running_time(),
                false => packet.dts(),
            };
            stats
                .lock()
                .unwrap()
                .count_packet(&config, &packet, arrival.unwrap_or_default());
        });
        let stats = self.stats.clone();
        add_buffer_probe(&pad("screen", "sink"), move |_, _| {
            stats.lock().unwrap().current_period_mut().frame_count += 1;
        });
        // Drops handled messages, so that the bus does not accumulate memory.
        let stats = self.stats.clone();
        self.pipeline
            .bus()
            .unwrap()
            .set_sync_handler(move |_, message| {
                if let Some(score) = message
                    .structure()
                    .and_then(|fields| fields.get::<f64>("score").ok())
                {
                    let mut stats = stats.lock().unwrap();
                    stats.current_period_mut().total_score += score;
                    stats.current_period_mut().score_count += 1;
                }
                match message.view() {
                    gst::MessageView::Eos(_) | gst::MessageView::Error(_) => {
                        return gst::BusSyncReply::Pass;
                    }
                    gst::MessageView::Warning(warning) => eprintln!("{}", warning.error()),
                    _ => {}
                }
                gst::BusSyncReply::Drop
            });
    }

    pub fn wait_for_stats(self) -> SoakStats {
        let message = self.pipeline.bus().unwrap().timed_pop(None).unwrap();
        assert_eq!(message.type_(), gst::MessageType::Eos, "{message:?}");
        self.pipeline.set_state(gst::State::Null).unwrap();
        std::mem::take(&mut self.stats.lock().unwrap())
    }
}
