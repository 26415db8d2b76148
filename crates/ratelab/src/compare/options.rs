//! The command line of `compare`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use gst::prelude::*;

use super::call_options::{CallOptions, select_trace_column};
use super::controller::Controller;
use super::video_format;
use crate::call::Network;
use crate::clip::{Clip, ClipFormat, FrameRate, QCIF, Size, parse_size};
use crate::harness::Harness;
use crate::link::Link;
use crate::report;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  ratelab compare talk.mp4 --link 64k --size qcif
  ratelab compare talk.mp4 --link 600k@0,150k@3,400k@6 --encoder x263enc --encoder vp8enc
  ratelab compare talk.mp4 --link uplink.csv --seconds 60 --side-by-side viewers.mp4 \\
      --encoder x264enc --sender 'x264enc tune=zerolatency bitrate=800'
  ratelab compare talk.mp4 --call --link lte.csv --link 1M --loss 2%,0 --delay 40
  ratelab compare talk.mp4 --link fading --controller asrc,cbr --csv frames.csv")]
pub struct Options {
    /// Any file that GStreamer can play [default: a test pattern]
    video: Option<PathBuf>,
    /// A rate in bit/s (64k), a schedule (600k@0,150k@3: rate@second), a trace file, or `fading`; with --call, once for each path
    #[arg(long, required = true, value_name = "RATE|TRACE|fading")]
    link: Vec<OsString>,
    /// Header of the rate column, if the trace has several; once for all links, or once per link, with '' for none
    #[arg(long, value_name = "NAME")]
    trace_column: Vec<String>,
    /// Milliseconds from a frame's timestamp until all of it has arrived [default: 150; fading: 200; --call: 250]
    #[arg(long, value_name = "MS", value_parser = value_parser!(u32).range(1..=10_000))]
    max_delay: Option<u32>,
    /// Random seed for the radio link's fading, and for a call's loss and jitter
    #[arg(long, default_value_t = 0)]
    seed: u32,

    /// Controllers to run with each encoder that they support [default: the three that suit the link; --call: deadline]
    #[arg(
        long = "controller",
        alias = "controllers",
        value_name = "NAME,…",
        value_delimiter = ',',
        ignore_case = true,
        help_heading = "Senders"
    )]
    pub controllers: Vec<Controller>,
    /// An encoder with its properties; may be repeated [default: x263enc; --call: x264enc speed-preset=veryfast]
    #[arg(long = "encoder", value_name = "ELEMENT", help_heading = "Senders")]
    pub encoders: Vec<String>,
    /// A gst-launch fragment from raw to coded video, run unmodified; may be repeated
    #[arg(long = "sender", value_name = "FRAGMENT", help_heading = "Senders")]
    pub senders: Vec<String>,

    /// WIDTHxHEIGHT, qcif, cif, 4cif, 360p, 720p or 1080p [default: the video's, up to 720p; fading: qcif]
    #[arg(long, value_parser = parse_size, help_heading = "Video")]
    size: Option<Size>,
    /// Frames per second [default: the video's; fading: 15]
    #[arg(long, value_parser = value_parser!(i32).range(1..=240), help_heading = "Video")]
    fps: Option<i32>,
    /// Duration of video to send
    #[arg(long, default_value_t = 10.0, value_parser = parse_seconds, help_heading = "Video")]
    seconds: f64,

    /// HTML report with charts and still frames
    #[arg(
        long,
        value_name = "FILE",
        default_value = "ratelab.html",
        help_heading = "Output"
    )]
    pub page: PathBuf,
    /// CSV file with one row per sender and frame
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    pub csv: Option<PathBuf>,
    /// JSON file with the summary and per-frame results
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    pub json: Option<PathBuf>,
    /// SVG file with the rate and delay charts
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    pub plot: Option<PathBuf>,
    /// A video of the source and of each receiver's output: .mp4, .mkv, .webm or .y4m
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    pub side_by_side: Option<PathBuf>,

    #[command(flatten)]
    pub(super) call: CallOptions,
}

impl Options {
    pub(super) fn parse_links(&self) -> Result<Vec<Link>> {
        ensure!(
            self.call.call || self.link.len() == 1,
            "only a --call can use several --link"
        );
        let parse = |text: &OsString| {
            Link::parse(text).with_context(|| format!("--link {}", text.display()))
        };
        self.link.iter().map(parse).collect()
    }

    pub(super) fn build_network(&self, links: &[Link]) -> Result<Network> {
        let deadline = std::time::Duration::from_millis(self.max_delay(&links[0]).into());
        (self.call).build_network(links, &self.trace_column, deadline, self.seed)
    }

    /// In ms. The fading link carries 32 kbit/s, so its defaults are those of Liu's paper.
    pub(super) fn max_delay(&self, link: &Link) -> u32 {
        self.max_delay.unwrap_or(match link {
            _ if self.call.call => 250,
            Link::Fading => 200,
            _ => 150,
        })
    }

    pub(super) fn load_clip(&self, link: &Link) -> Result<Clip> {
        let is_fading = *link == Link::Fading;
        let format = ClipFormat {
            size: self.size.or(is_fading.then_some(QCIF)),
            frame_rate: self
                .fps
                .or(is_fading.then_some(15))
                .map_or(FrameRate::Native, FrameRate::Resampled),
            seconds: self.seconds,
        };
        match &self.video {
            Some(path) => Clip::load(path, format),
            None => Clip::test_pattern(format),
        }
    }

    pub(super) fn video_name(&self) -> String {
        let name = self.video.as_deref().and_then(Path::file_name);
        name.map_or("Test pattern".into(), |name| name.to_string_lossy().into())
    }

    pub(super) fn create_link_element(&self, link: &Link) -> Result<gst::Element> {
        let element = link.create_element(self.max_delay(link))?;
        element.set_property("seed", self.seed);
        element.set_property(
            "trace-column",
            select_trace_column(&self.trace_column, 0, 1)?,
        );
        Ok(element)
    }

    /// Loads the trace, so that a parse error is reported early and not attributed to a sender. The
    /// parsed trace stays cached for the senders' links while the returned harness exists.
    pub(super) fn check_link(&self, link: &Link) -> Result<Harness> {
        let harness = Harness {
            pipeline: gst::Pipeline::new(),
        };
        harness.pipeline.add(&self.create_link_element(link)?)?;
        harness.start(&[])?;
        Ok(harness)
    }

    pub(super) fn check_outputs(&self, links: &[Link]) -> Result<()> {
        let mut used_paths: Vec<&Path> = self.video.as_deref().into_iter().collect();
        for link in links {
            if let Link::Trace(path) = link {
                used_paths.push(path);
            }
        }
        let optional_outputs = [&self.csv, &self.json, &self.plot, &self.side_by_side];
        for output in optional_outputs.into_iter().flatten().chain([&self.page]) {
            report::check_output(output, &used_paths)?;
            used_paths.push(output);
        }
        self.side_by_side
            .as_deref()
            .map(video_format::select_encoder_and_muxer)
            .transpose()?;
        Ok(())
    }
}

fn parse_seconds(text: &str) -> Result<f64> {
    let seconds: f64 = text.parse()?;
    ensure!(
        seconds > 0.0 && seconds <= 3600.0,
        "expected more than 0 and at most 3600"
    );
    Ok(seconds)
}
