//! Runs an audio and video call over a lossy, varying link on loopback, and prints its statistics.

use std::error::Error;
use std::net::UdpSocket;
use std::time::{Duration, Instant};

use gst::glib;
use gst::prelude::*;

/// The link's bitrate in bit/s for each second. demo.sh passes the same schedule to `ratelab`.
const LINK_BITRATES: [u32; 10] = [
    1_500_000, 1_500_000, 1_500_000, 500_000, 500_000, 500_000, 1_000_000, 1_000_000, 1_000_000,
    1_000_000,
];
const IMPAIRMENTS: &str = "delay=50 loss=0.02";
const FPS: usize = 30;
/// Opus frames are 20 ms long.
const AUDIO_FRAMES_PER_SECOND: usize = 50;
const VIDEO: &str = "adaptiveq name=encoder adapt=all encoder=\"x264enc speed-preset=veryfast\" ! rtph264pay config-interval=1";

fn main() -> std::process::ExitCode {
    let result = run_demo();
    if let Err(error) = &result {
        eprintln!("{error}");
    }
    u8::from(result.is_err()).into()
}

fn run_demo() -> Result<(), Box<dyn Error>> {
    gst::init()?;
    gstratecontrol::plugin_register_static()?;
    let (receiver_port, sender_port) = (find_free_port_pair()?, find_free_port_pair()?);
    let receiver = parse_pipeline(&format!(
        "rtplinksrc name=link address=127.0.0.1 port={receiver_port} \
         link.src ! rtph264depay ! avdec_h264 max-threads=1 ! fakesink name=screen async=false \
         link.src_1 ! rtpopusdepay ! opusdec ! fakesink name=speaker async=false"
    ))?;
    let network = build_network(sender_port, receiver_port)?;
    let network_port: i32 = find_element(&network, "from_sender").property("port");
    let sender = parse_pipeline(&format!(
        "{} ! video/x-raw,format=I420,width=640,height=360,framerate={FPS}/1 ! identity eos-after={} ! {VIDEO} ! \
         rtplinksink name=link host=127.0.0.1 port={network_port} bind-port={sender_port} \
         audiotestsrc wave=ticks samplesperbuffer=960 num-buffers={} ! audio/x-raw,rate=48000 ! \
         opusenc bitrate=32000 ! rtpopuspay name=audio seqnum-offset=0 ! link.sink_1",
        describe_source()?,
        FPS * LINK_BITRATES.len() + 1,
        AUDIO_FRAMES_PER_SECOND * LINK_BITRATES.len(),
    ))?;

    println!("A call with sound over loopback, {IMPAIRMENTS} each way:\n  {VIDEO} ! rtplinksink\n");
    let pipelines = [&receiver, &network, &sender];
    // A failed state change also posts an error on the bus.
    for pipeline in pipelines {
        let _ = pipeline.set_state(gst::State::Playing);
    }
    let result =
        run_schedule(&sender, &network, &receiver).and_then(|()| print_summary(&sender, &receiver));
    for pipeline in pipelines.iter().rev() {
        pipeline.set_state(gst::State::Null)?;
    }
    result
}

fn describe_source() -> Result<String, Box<dyn Error>> {
    let Some(path) = std::env::args_os().nth(1) else {
        return Ok("videotestsrc pattern=zone-plate kx2=12 ky2=9 kt=4".into());
    };
    let file =
        std::fs::canonicalize(&path).map_err(|error| format!("{}: {error}", path.display()))?;
    // A URI is percent-encoded, so it is safe between quotes in gst-launch syntax.
    let uri = glib::filename_to_uri(file, None)?;
    Ok(format!(
        "uridecodebin uri=\"{uri}\" ! videoconvert ! videoflip video-direction=auto ! videoscale ! videorate"
    ))
}

/// Relays datagrams through one `linksim` per direction. Each peer sends to and receives from one socket.
fn build_network(sender_port: u16, receiver_port: u16) -> Result<gst::Pipeline, Box<dyn Error>> {
    let describe_direction = |from: &str, to: &str, port: u16, link: &str| {
        format!(
            "udpsrc name=from_{from} address=127.0.0.1 port=0 ! linksim {link} {IMPAIRMENTS} report=false ! \
             udpsink name=to_{to} host=127.0.0.1 port={port} close-socket=false sync=false async=false "
        )
    };
    let uplink = format!(
        "name=uplink bitrate={} packet-overhead=28",
        LINK_BITRATES[0]
    );
    let network = parse_pipeline(
        &(describe_direction("sender", "receiver", receiver_port, &uplink)
            + &describe_direction("receiver", "sender", sender_port, "bitrate=0 seed=1")),
    )?;
    for peer in ["sender", "receiver"] {
        let udp_source = find_element(&network, &format!("from_{peer}"));
        udp_source.set_state(gst::State::Ready)?;
        find_element(&network, &format!("to_{peer}"))
            .set_property_from_value("socket", &udp_source.property_value("used-socket"));
    }
    Ok(network)
}

/// Applies `LINK_BITRATES` to the link, and prints one line of statistics per second.
fn run_schedule(
    sender: &gst::Pipeline,
    network: &gst::Pipeline,
    receiver: &gst::Pipeline,
) -> Result<(), Box<dyn Error>> {
    // The call starts once the first frame has been read.
    let _ = sender.state(gst::ClockTime::from_seconds(30));
    println!("Second  Link kbit/s  Sent kbit/s  Height  Pictures  Delay ms");
    let (start, mut rendered_count) = (Instant::now(), 0);
    for (second, rate) in (1..).zip(LINK_BITRATES) {
        find_element(network, "uplink").set_property("bitrate", rate);
        std::thread::sleep(Duration::from_secs(second).saturating_sub(start.elapsed()));
        [sender, network, receiver]
            .into_iter()
            .try_for_each(check_bus)?;
        let previous_count = std::mem::replace(
            &mut rendered_count,
            read_stat(receiver, "screen", "rendered")? as u64,
        );
        println!(
            "{second:6}  {:11}  {:11.0}  {:6}  {:8}  {:8.0}",
            rate / 1000,
            read_stat(sender, "link", "send-rate")? / 1e3,
            read_stat(sender, "encoder", "height")?,
            rendered_count - previous_count,
            read_stat(receiver, "link", "delay")?,
        );
    }
    std::thread::sleep(Duration::from_secs(1));
    Ok(())
}

fn print_summary(sender: &gst::Pipeline, receiver: &gst::Pipeline) -> Result<(), Box<dyn Error>> {
    println!(
        "\nPictures  coded {}, decoded {}, skipped {}; freezes {}",
        read_stat(sender, "encoder", "frames-coded")?,
        read_stat(receiver, "screen", "rendered")?,
        read_stat(sender, "encoder", "frames-skipped")?,
        read_stat(receiver, "link", "freezes")?,
    );
    println!(
        "Sound     frames played {} of {}",
        read_stat(receiver, "speaker", "rendered")?,
        (find_element(sender, "audio").property::<u32>("seqnum") + 1),
    );
    println!(
        "Packets   lost {}, unrepaired {}",
        read_stat(receiver, "link", "packets-lost")?,
        read_stat(receiver, "link", "packets-unrepaired")?,
    );
    Ok(())
}

fn check_bus(pipeline: &gst::Pipeline) -> Result<(), Box<dyn Error>> {
    let bus = pipeline.bus().expect("a pipeline has a bus");
    let message = bus.pop_filtered(&[gst::MessageType::Error]);
    match message.as_ref().map(|message| message.view()) {
        Some(gst::MessageView::Error(error)) => {
            Err(format!("Pipeline error: {}", error.error()).into())
        }
        _ => Ok(()),
    }
}

/// Reads `field` of the `stats` of the element `name`, converted to `f64`.
fn read_stat(pipeline: &gst::Pipeline, name: &str, field: &str) -> Result<f64, Box<dyn Error>> {
    let stats: gst::Structure = find_element(pipeline, name).property("stats");
    Ok(stats.value(field)?.transform::<f64>()?.get()?)
}

/// Returns a free port whose successor is also free, since `rtplinksrc` binds both.
fn find_free_port_pair() -> std::io::Result<u16> {
    loop {
        let socket = UdpSocket::bind("127.0.0.1:0")?;
        let port = socket.local_addr()?.port();
        if port < u16::MAX - 1 && UdpSocket::bind(("127.0.0.1", port + 1)).is_ok() {
            return Ok(port);
        }
    }
}

fn parse_pipeline(description: &str) -> Result<gst::Pipeline, glib::Error> {
    Ok(gst::parse::launch(description)?
        .downcast()
        .expect("several elements make a pipeline"))
}

fn find_element(pipeline: &gst::Pipeline, name: &str) -> gst::Element {
    pipeline
        .by_name(name)
        .expect("the description should name the element")
}
