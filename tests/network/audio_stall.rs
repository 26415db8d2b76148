//! A live muxer before `ratepacer` or `linksim`, whose audio input stalls.

use std::sync::mpsc;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use gst::prelude::*;
use ratelab::testing::common::live::LivePipeline;

/// The stall lasts until the video has advanced by 1.5 s.
const STALL_FRAME_COUNT: usize = 45;

/// Blocks the audio until video has passed without it, and then releases it with its old timestamps.
fn assert_video_continues_during_stall(muxer: &str, link: &str) {
    let sender = LivePipeline::new(&format!(
        "videotestsrc is-live=true pattern=ball ! video/x-raw,format=I420,width=96,height=64,framerate=30/1 ! \
         adaptiveq encoder=\"x264enc speed-preset=ultrafast threads=1\" ! h264parse name=parser ! \
         {muxer} name=mux ! {link} name=link ! fakesink name=out sync=false \
         audiotestsrc is-live=true wave=silence ! avenc_aac ! aacparse name=audio ! queue ! mux."
    ));
    let (bus, link_element) = (sender.pipeline.bus().unwrap(), sender.element("link"));
    let warnings = Arc::new(Mutex::new(Vec::new()));
    let shared_warnings = warnings.clone();
    bus.set_sync_handler(move |_, message| {
        if let gst::MessageView::Warning(warning) = message.view()
            && message.src() == Some(link_element.upcast_ref())
        {
            shared_warnings
                .lock()
                .unwrap()
                .push(warning.error().to_string());
        }
        gst::BusSyncReply::Pass
    });
    sender.wait_for_buffers("out", 10);

    let (resume_sender, resume_receiver) = mpsc::channel::<()>();
    let resume_receiver = Mutex::new(resume_receiver);
    let audio_pad = sender.element("audio").static_pad("src").unwrap();
    audio_pad.add_probe(gst::PadProbeType::BUFFER, move |_, _| {
        let _ = resume_receiver
            .lock()
            .unwrap()
            .recv_timeout(Duration::from_secs(120));
        gst::PadProbeReturn::Remove
    });
    sender.wait_for_buffers("parser", STALL_FRAME_COUNT);
    drop(resume_sender);
    sender.wait_for_buffers("audio", 100);
    sender.wait_for_buffers("parser", 10);
    assert_eq!(*warnings.lock().unwrap(), [""; 0], "{muxer} ! {link}");
}

#[test]
fn late_audio_from_flvmux_is_not_a_timestamp_reset() {
    for link in ["ratepacer", "linksim"] {
        assert_video_continues_during_stall(
            "flvmux streamable=true",
            &format!("{link} bitrate=2000000"),
        );
    }
}

#[test]
fn video_passes_mpegtsmux_while_the_audio_stalls() {
    assert_video_continues_during_stall("mpegtsmux alignment=7", "ratepacer bitrate=2000000");
}
