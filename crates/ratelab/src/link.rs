//! The simulated link that `--link` specifies.

use std::ffi::OsStr;
use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use gst::prelude::*;
use ratecontrol_netsim::channel::trace;

const BITRATE_RANGE: std::ops::RangeInclusive<f64> = 1e3..=4e9;

#[derive(Clone, Debug, PartialEq)]
pub enum Link {
    /// Pairs of start time and rate in bit/s; the first starts at zero. The queue is unbounded.
    Schedule(Vec<(gst::ClockTime, u32)>),
    Trace(PathBuf),
    /// Liu's radio link, with `linksim`'s defaults.
    Fading,
}

impl Link {
    pub fn constant(bitrate: u32) -> Self {
        Self::Schedule(vec![(gst::ClockTime::ZERO, bitrate)])
    }

    pub fn parse(text: &OsStr) -> Result<Self> {
        let lossy_text = text.to_string_lossy();
        let rates = parse_schedule(&lossy_text).map(Self::Schedule);
        if lossy_text.eq_ignore_ascii_case("fading") {
            Ok(Self::Fading)
        } else if rates.is_err() && Path::new(text).exists() {
            ensure!(text.to_str().is_some(), "a trace's file name must be UTF-8");
            Ok(Self::Trace(text.into()))
        } else {
            rates.context("not `fading`, nor a file that exists, nor a rate")
        }
    }

    /// Creates a `linksim` in virtual time. On the fading link, packets expire after `max_delay` ms.
    pub fn create_element(&self, max_delay: u32) -> Result<gst::Element> {
        let link = gst::ElementFactory::make("linksim").property("virtual-time", true);
        let link = match self {
            Self::Schedule(rates) => link
                .property("max-queue-time", 0u32)
                .property("bitrate", rates[0].1),
            Self::Trace(path) => link
                .property("max-queue-time", 0u32)
                .property("trace", path.to_str()),
            Self::Fading => link
                .property("max-queue-time", max_delay)
                .property_from_str("model", "fading"),
        };
        Ok(link.build()?)
    }

    /// Sets `bitrate` on `element` to the scheduled rate. Call it before pushing the frame at `time`.
    pub fn apply_schedule(&self, element: &gst::Element, time: gst::ClockTime) {
        if let Some(rate) = self.rate_at(time) {
            element.set_property("bitrate", rate);
        }
    }

    fn rate_at(&self, time: gst::ClockTime) -> Option<u32> {
        let Self::Schedule(rates) = self else {
            return None;
        };
        rates
            .iter()
            .rfind(|(start, _)| *start <= time)
            .map(|(_, rate)| *rate)
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Schedule(rates) => rates.iter().try_for_each(|(start, rate)| {
                let kbits = f64::from(*rate) / 1e3;
                match start.is_zero() {
                    true => write!(f, "{kbits} kbit/s"),
                    false => write!(f, ", {kbits} from {} s", start.seconds_f64()),
                }
            }),
            Self::Trace(path) => write!(
                f,
                "the trace {}",
                path.file_name().unwrap_or_default().display()
            ),
            Self::Fading => write!(f, "a fading radio link"),
        }
    }
}

/// Parses `RATE` or `RATE@SECOND,...`.
fn parse_schedule(text: &str) -> Result<Vec<(gst::ClockTime, u32)>> {
    let mut rates: Vec<(gst::ClockTime, u32)> = Vec::new();
    for step in text.split(',') {
        let (rate, start) = match step.split_once('@') {
            Some(rate_and_start) => rate_and_start,
            None if rates.is_empty() && (step == text || text.contains('@')) => (step, "0"),
            None => bail!("expected one rate such as 1.5M, or a schedule such as 600k@0,150k@3"),
        };
        let seconds = start.trim().trim_end_matches('s').parse().ok();
        let start = (seconds
            .and_then(|seconds| gst::ClockTime::try_from_seconds_f64(seconds).ok()))
        .with_context(|| format!("`{start}` is not a number of seconds"))?;
        match rates.last() {
            None => ensure!(start.is_zero(), "a schedule starts at 0 s"),
            Some((previous, _)) => ensure!(start > *previous, "a schedule's times must increase"),
        }
        rates.push((start, parse_bitrate(rate)?));
    }
    Ok(rates)
}

/// Parses a rate such as `64k` into bit/s, and checks it against `BITRATE_RANGE`.
pub fn parse_bitrate(text: &str) -> Result<u32> {
    let text = text.trim();
    let rate = trace::parse_bitrate(text)
        .with_context(|| format!("`{text}` is not a bitrate such as 64000, 64k or 1.5M"))?;
    ensure!(
        BITRATE_RANGE.contains(&rate),
        "`{text}` is outside 1k to 4G; the unit is bit/s"
    );
    Ok(rate.round() as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Link, String> {
        Link::parse(text.as_ref()).map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn bitrate_accepts_prefixes_and_units() {
        for text in [
            "1500000",
            "1500k",
            "1.5M",
            "1.5 Mbit/s",
            "1500Kbps",
            "1500 kb/s",
            "1500000 bit/s",
            "1.5e6",
            "1500k@0",
        ] {
            assert_eq!(parse(text), Ok(Link::constant(1_500_000)), "{text}");
        }
    }

    #[test]
    fn scheduled_rate_applies_until_the_next_entry() {
        let link = parse("600k, 150k@3").unwrap();
        let rate_at_ms = |ms| link.rate_at(gst::ClockTime::from_mseconds(ms));
        assert_eq!(
            [rate_at_ms(0), rate_at_ms(2999), rate_at_ms(3000)],
            [600_000, 600_000, 150_000].map(Some)
        );
    }

    #[test]
    fn invalid_link_error_names_the_cause() {
        for (text, cause) in [
            ("64", "unit is bit/s"),
            ("nan", "not a bitrate"),
            ("5G", "outside"),
            ("1,5M", "one rate such as"),
            ("64kB/s", "not a bitrate"),
            ("64k@1", "starts at 0"),
            ("64k@0,32k@0", "must increase"),
            ("64k@0,32k@-1", "seconds"),
            ("no-such-trace.csv", "nor a file that exists"),
        ] {
            assert!(parse(text).unwrap_err().contains(cause), "{text}");
        }
    }
}
