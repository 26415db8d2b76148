//! A small multipoint control unit, controlled by commands on standard input.
//!
//! Each participant sends H.263 in RTP (RFC 4629), and PCMU to that port plus 2. It receives a mix of
//! the others at its own bitrate, with the active speaker in the large tile.

mod conference;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, Weak};

use gst::prelude::*;

use conference::{Conference, Ports, Result};

const COMMANDS: &str = "\
add NAME LISTEN REPLY BITRATE   as in: add ann 127.0.0.1:5000 127.0.0.1:6000 128000
remove NAME
speaker [NAME]                  without a name, the loudest participant is selected
stats
quit";

fn main() -> std::process::ExitCode {
    let result = run();
    if let Err(error) = &result {
        eprintln!("{error}");
    }
    u8::from(result.is_err()).into()
}

fn run() -> Result<()> {
    gst::init()?;
    gstratecontrol::plugin_register_static()?;
    let conference = Conference::start()?;
    let bus = conference.pipeline.bus().expect("a pipeline has a bus");
    let conference = Arc::new(Mutex::new(conference));
    let weak_conference = Arc::downgrade(&conference);
    std::thread::spawn(move || watch_bus(&bus, &weak_conference));
    println!("{COMMANDS}");
    for line in std::io::stdin().lines() {
        let line = line?;
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["quit"] => break,
            ref arguments => run_command(&mut conference.lock().unwrap(), arguments)
                .unwrap_or_else(|error| eprintln!("{error}")),
        }
    }
    Ok(())
}

fn run_command(conference: &mut Conference, arguments: &[&str]) -> Result<()> {
    match *arguments {
        ["add", name, listen, reply, bitrate] => {
            let bitrate =
                (bitrate.parse()).map_err(|_| format!("{bitrate} is not a number of bit/s"))?;
            let Ports { video, audio } = conference.add_participant(
                name,
                parse_address(listen)?,
                parse_address(reply)?,
                bitrate,
            )?;
            println!("{name} may send video to port {video}, and audio to port {audio}");
        }
        ["remove", name] => conference.remove_participant(name)?,
        ["speaker", name] => conference.pin_speaker(Some(name))?,
        ["speaker"] => conference.pin_speaker(None)?,
        ["stats"] => {
            println!("speaker: {}", conference.speaker().unwrap_or("none"));
            (conference.stats()).for_each(|(name, stats)| println!("{name}: {stats:?}"));
        }
        [] => {}
        _ => return Err(COMMANDS.into()),
    }
    Ok(())
}

fn parse_address(text: &str) -> Result<SocketAddr> {
    (text.parse()).map_err(|_| format!("{text} is not an address like 127.0.0.1:5000").into())
}

/// Prints errors and warnings without stopping, since they may affect only one participant.
fn watch_bus(bus: &gst::Bus, conference: &Weak<Mutex<Conference>>) {
    for message in bus.iter_timed(gst::ClockTime::NONE) {
        match message.view() {
            gst::MessageView::Error(error) => eprintln!("{}", error.error()),
            gst::MessageView::Warning(warning) => eprintln!("{}", warning.error()),
            _ => (conference.upgrade().iter())
                .for_each(|conference| conference.lock().unwrap().handle_message(&message)),
        }
    }
}
