//! The `ratelab` command.

use std::io::ErrorKind;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use ratelab::{compare, papers, probe};

#[derive(Parser)]
#[command(name = "ratelab", version)]
/// Evaluates ratecontrol's rate controllers with your video and link
#[command(after_help = "Examples:
  ratelab compare talk.mp4 --link 300k
  ratelab compare talk.mp4 --call --link 2M --loss 2%
  ratelab probe v4l2h264enc
  ratelab papers --clips ~/sequences")]
enum Command {
    /// Sends a video over a simulated link with several controllers, and writes an HTML report
    Compare(Box<compare::Options>),
    /// Measures how an installed encoder responds to bitrate changes, and prints the adaptiveq line for it
    Probe(probe::Options),
    /// Reproduces the experiment of each published method, and reports whether its claims hold
    Papers(papers::Options),
}

fn run(command: Command) -> Result<()> {
    gst::init()?;
    gstratecontrol::plugin_register_static()?;
    match command {
        Command::Compare(options) => compare::run(&options),
        Command::Probe(options) => probe::run(&options, &mut std::io::stdout()),
        Command::Papers(options) => papers::run(&options),
    }
}

fn main() -> ExitCode {
    let Err(error) = run(Command::parse()) else {
        return ExitCode::SUCCESS;
    };
    // A reader such as `head` may close the pipe early, which is not an error.
    if (error.downcast_ref::<std::io::Error>()).is_some_and(|io| io.kind() == ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    eprintln!("ratelab: {error:#}");
    ExitCode::FAILURE
}
