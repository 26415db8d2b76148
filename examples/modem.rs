//! An application controls the bitrate of `asrcencbin` with the acknowledgement counters of its modem.
//!
//!     cargo run --example modem
//!
//! The simulated modem loses every second packet from 3 s to 6 s. With a real modem, read the same
//! three counters from its driver, and send the events whenever they change.

use std::error::Error;

use gst::ClockTime;
use gst::prelude::*;

const PACKET_BITS: u64 = 400;
const BITRATE: u64 = 64_000;
const SLOT_DURATION: ClockTime = ClockTime::from_nseconds(1_000_000_000 * PACKET_BITS / BITRATE);
const FPS: u64 = 15;

#[derive(Default)]
struct Modem {
    now: ClockTime,
    queued_bits: u64,
    transmissions: u64,
    acknowledged: u64,
}

impl Modem {
    fn run_until(&mut self, time: ClockTime) {
        while self.now + SLOT_DURATION <= time {
            self.now += SLOT_DURATION;
            if self.queued_bits == 0 {
                continue;
            }
            self.transmissions += 1;
            let is_fading = (3..6).contains(&self.now.seconds());
            if !is_fading || self.transmissions.is_multiple_of(2) {
                self.acknowledged += 1;
                self.queued_bits = self.queued_bits.saturating_sub(PACKET_BITS);
            }
        }
    }

    /// The counters are cumulative since the modem started.
    fn build_events(&self) -> [gst::Event; 2] {
        let acknowledgements = gst::Structure::builder("RateControlAcknowledgements")
            .field("transmissions", self.transmissions)
            .field("acknowledged", self.acknowledged)
            .field("packet-bits", PACKET_BITS)
            .field("bitrate", BITRATE);
        let occupancy =
            gst::Structure::builder("RateControlOccupancy").field("bits", self.queued_bits);
        [acknowledgements, occupancy].map(|fields| {
            gst::event::CustomUpstream::new(fields.field("running-time", self.now).build())
        })
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    gst::init()?;
    gstratecontrol::plugin_register_static()?;
    let pipeline = gst::parse::launch(&format!(
        "videotestsrc is-live=true num-buffers={} pattern=zone-plate kx2=8 ky2=8 kt=1 ! \
         video/x-raw,width=176,height=144,framerate={FPS}/1 ! \
         asrcencbin name=sender max-delay=200 ! appsink name=modem sync=false",
        9 * FPS
    ))?;
    let bin = pipeline
        .downcast_ref::<gst::Bin>()
        .ok_or("not a pipeline")?;
    let sender = bin.by_name("sender").ok_or("no sender")?;
    let sink = bin
        .by_name("modem")
        .and_downcast::<gst_app::AppSink>()
        .ok_or("no appsink")?;
    let bus = pipeline.bus().ok_or("no bus")?;
    pipeline.set_state(gst::State::Playing)?;

    let (mut modem, mut second, mut bits) = (Modem::default(), 1, 0);
    while !sink.is_eos() {
        let frame = sink
            .try_pull_sample(SLOT_DURATION)
            .and_then(|sample| sample.buffer_owned());
        modem.run_until(pipeline.current_running_time().unwrap_or_default());
        let size = frame.map_or(0, |frame| 8 * frame.size() as u64);
        modem.queued_bits += size;
        bits += size;
        for event in modem.build_events() {
            sink.send_event(event);
        }
        if modem.now.seconds() >= second {
            let edr: u32 = sender.property::<gst::Structure>("stats").get("bitrate")?;
            println!(
                "{second} s: {bits} bits coded, EDR {edr} bit/s, {} bits queued",
                modem.queued_bits
            );
            (second, bits) = (second + 1, 0);
        }
        if let Some(message) = bus.pop_filtered(&[gst::MessageType::Error]) {
            pipeline.set_state(gst::State::Null)?;
            return Err(format!("{message:?}").into());
        }
    }
    pipeline.set_state(gst::State::Null)?;
    Ok(())
}
