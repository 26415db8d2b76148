//! A sender that changes its rate while it plays, and reads the elements' `stats`.
//!
//!     cargo run --example sender [HOST PORT]
//!
//! Without arguments it sends to a loopback socket that it binds.

use std::error::Error;
use std::net::UdpSocket;

use gst::prelude::*;

const SECONDS_PER_RATE: u64 = 2;

fn main() -> Result<(), Box<dyn Error>> {
    gst::init()?;
    // An application that links the crate needs no installed plugin.
    gstratecontrol::plugin_register_static()?;

    let local_socket = UdpSocket::bind("127.0.0.1:0")?;
    let (host, port) = match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [] => ("127.0.0.1".to_owned(), local_socket.local_addr()?.port()),
        [host, port] => (host.clone(), port.parse()?),
        _ => return Err("usage: sender [HOST PORT]".into()),
    };
    let pipeline: gst::Pipeline = gst::parse::launch(
        "videotestsrc is-live=true horizontal-speed=2 ! video/x-raw,width=176,height=144 ! x263enc name=encoder ! \
         rtph263ppay ! ratepacer name=pacer bitrate=256000 ! udpsink name=sink sync=false",
    )?
    .downcast()
    .expect("several elements make a pipeline");
    let [encoder, pacer, sink] = ["encoder", "pacer", "sink"].map(|name| {
        pipeline
            .by_name(name)
            .expect("the description should name the element")
    });
    sink.set_properties(&[("host", &host), ("port", &i32::from(port))]);

    let bus = pipeline.bus().expect("a pipeline has a bus");
    // A failed state change also posts an error on the bus.
    let _ = pipeline.set_state(gst::State::Playing);
    let (mut bytes_before, mut error_message) = (0, None);
    for bitrate in [256_000u32, 64_000] {
        // The pacer notifies the encoder, which applies the bitrate from its next frame.
        pacer.set_property("bitrate", bitrate);
        let timeout = gst::ClockTime::from_seconds(SECONDS_PER_RATE);
        error_message = bus.timed_pop_filtered(timeout, &[gst::MessageType::Error]);
        if error_message.is_some() {
            break;
        }
        let bytes: u64 = pacer
            .property::<gst::Structure>("stats")
            .get("bytes-sent")?;
        let encoder_stats: gst::Structure = encoder.property("stats");
        println!(
            "pacer at {bitrate} bit/s: sent {} bit/s, encoder plans for {} bit/s, quantiser {:.1}, {} frames coded",
            8 * (bytes - bytes_before) / SECONDS_PER_RATE,
            encoder_stats.get::<u32>("bitrate")?,
            encoder_stats.get::<f64>("quantizer")?,
            encoder_stats.get::<u64>("frames-coded")?,
        );
        bytes_before = bytes;
    }
    pipeline.set_state(gst::State::Null)?;
    match error_message.as_ref().map(|message| message.view()) {
        Some(gst::MessageView::Error(error)) => Err(error.error().to_string().into()),
        _ => Ok(()),
    }
}
