//! The time that `adaptiveq` adds to each frame of `x264enc speed-preset=ultrafast` at 720p.
//!
//! Probes around the bin and around its encoder time both in one run, on the same frames.
//! The bin's time includes its link query to the pacer.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use gst::prelude::*;

const FRAME_COUNT: u32 = 600;

/// Accumulates the time from a buffer at `input_pad` to the next buffer at `output_pad`.
fn add_timing_probes(
    input_pad: &gst::Pad,
    output_pad: &gst::Pad,
) -> Arc<Mutex<(Instant, Duration)>> {
    let timer = Arc::new(Mutex::new((Instant::now(), Duration::ZERO)));
    let (start, stop) = (timer.clone(), timer.clone());
    input_pad.add_probe(gst::PadProbeType::BUFFER, move |_, _| {
        start.lock().unwrap().0 = Instant::now();
        gst::PadProbeReturn::Ok
    });
    output_pad.add_probe(gst::PadProbeType::BUFFER, move |_, _| {
        let (started, total) = &mut *stop.lock().unwrap();
        *total += started.elapsed();
        gst::PadProbeReturn::Ok
    });
    timer
}

fn main() {
    gst::init().unwrap();
    gstratecontrol::plugin_register_static().unwrap();
    for encoder in ["x264enc speed-preset=ultrafast", "vp8enc cpu-used=-16"] {
        let description = format!(
            "videotestsrc num-buffers={FRAME_COUNT} horizontal-speed=3 ! video/x-raw,format=I420,width=1280,height=720 \
             ! adaptiveq name=bin encoder=\"{encoder}\" ! ratepacer bitrate=4000000 virtual-time=true ! fakesink"
        );
        let pipeline: gst::Pipeline = gst::parse::launch(&description)
            .unwrap()
            .downcast()
            .unwrap();
        let bin = pipeline.by_name("bin").unwrap();
        let child = bin.property::<gst::Element>("encoder");
        let [sink, src] = ["sink", "src"].map(|name| bin.static_pad(name).unwrap());
        let bin_time = add_timing_probes(&sink.peer().unwrap(), &src.peer().unwrap());
        let encoder_time = add_timing_probes(
            &child.static_pad("sink").unwrap(),
            &child.static_pad("src").unwrap(),
        );

        pipeline.set_state(gst::State::Playing).unwrap();
        let final_types = [gst::MessageType::Eos, gst::MessageType::Error];
        let message = pipeline
            .bus()
            .unwrap()
            .timed_pop_filtered(None, &final_types)
            .unwrap();
        assert_eq!(message.type_(), gst::MessageType::Eos, "{message:?}");
        pipeline.set_state(gst::State::Null).unwrap();

        let [bin_time, encoder_time] =
            [bin_time, encoder_time].map(|timer| timer.lock().unwrap().1 / FRAME_COUNT);
        let overhead = bin_time - encoder_time;
        let overhead_percent = 100.0 * overhead.div_duration_f64(encoder_time);
        println!(
            "{encoder}: {encoder_time:.2?} a frame, and {overhead:.0?} ({overhead_percent:.2}%) in the bin"
        );
    }
}
