//! A pipeline that receives its buffers from the calling thread, so that runs are deterministic.

use std::sync::mpsc;

use anyhow::{Context, Result, anyhow, bail};
use gst::prelude::*;

/// EOS is delayed only by elements that have their own thread.
const EOS_TIMEOUT: gst::ClockTime = gst::ClockTime::from_seconds(60);

pub struct Harness {
    pub pipeline: gst::Pipeline,
}

/// A source pad that pushes buffers into a [`Harness`].
pub struct HarnessInput {
    pad: gst::Pad,
    caps: gst::Caps,
}

impl Harness {
    /// Parses a gst-launch line of at least two elements. Sinks need `sync=false async=false`.
    pub fn new(description: &str) -> Result<Self> {
        let pipeline = gst::parse::launch_full(description, None, gst::ParseFlags::FATAL_ERRORS)?;
        let pipeline = pipeline.downcast().ok().context("not a pipeline")?;
        Ok(Self { pipeline })
    }

    pub fn element(&self, name: &str) -> Result<gst::Element> {
        (self.pipeline.by_name(name)).with_context(|| format!("no element is named {name}"))
    }

    /// Links a new input to an unlinked or request sink pad of `element`.
    pub fn add_input(&self, element: &gst::Element, caps: &gst::Caps) -> Result<HarnessInput> {
        let template = gst::PadTemplate::new(
            "src",
            gst::PadDirection::Src,
            gst::PadPresence::Always,
            caps,
        )?;
        let (bin, pad) = (gst::Bin::new(), gst::Pad::from_template(&template));
        bin.add_pad(&pad)?;
        self.pipeline.add(&bin)?;
        if bin.link(element).is_err() {
            bail!("the element does not accept {caps}");
        }
        Ok(HarnessInput {
            pad,
            caps: caps.clone(),
        })
    }

    pub fn start(&self, inputs: &[&HarnessInput]) -> Result<()> {
        self.with_bus_error(self.pipeline.set_state(gst::State::Playing))?;
        for HarnessInput { pad, caps } in inputs {
            let segment = gst::FormattedSegment::<gst::ClockTime>::new();
            pad.push_event(gst::event::StreamStart::new(&pad.path_string()));
            pad.push_event(gst::event::Caps::new(caps));
            pad.push_event(gst::event::Segment::new(&segment));
        }
        Ok(())
    }

    pub fn push(&self, input: &HarnessInput, buffer: gst::Buffer) -> Result<()> {
        self.with_bus_error(input.pad.push(buffer)).map(drop)
    }

    /// Sends EOS on `inputs`, waits for the EOS message, and returns the elements' warnings.
    pub fn finish(&self, inputs: &[&HarnessInput]) -> Result<Vec<String>> {
        use gst::MessageType::{Eos, Error, Warning};
        for input in inputs {
            input.pad.push_event(gst::event::Eos::new());
        }
        let mut warnings = Vec::new();
        for message in self
            .bus()
            .iter_timed_filtered(EOS_TIMEOUT, &[Eos, Error, Warning])
        {
            match message.view() {
                gst::MessageView::Warning(warning) => warnings.push(warning.error().to_string()),
                gst::MessageView::Error(error) => return Err(to_error(error)),
                _ => return Ok(warnings),
            }
        }
        bail!(
            "timed out after {} s waiting for EOS",
            EOS_TIMEOUT.seconds()
        )
    }

    /// Returns the first error message on the bus.
    pub fn pop_error(&self) -> Option<anyhow::Error> {
        match self.bus().pop_filtered(&[gst::MessageType::Error])?.view() {
            gst::MessageView::Error(error) => Some(to_error(error)),
            _ => None,
        }
    }

    /// Replaces the generic flow or state change error in `result` by the error message on the bus.
    fn with_bus_error<T, E: Into<anyhow::Error>>(&self, result: Result<T, E>) -> Result<T> {
        result.map_err(|error| self.pop_error().unwrap_or_else(|| error.into()))
    }

    fn bus(&self) -> gst::Bus {
        self.pipeline.bus().expect("a pipeline has a bus")
    }
}

impl Drop for Harness {
    fn drop(&mut self) {
        let _ = self.pipeline.set_state(gst::State::Null);
    }
}

fn to_error(error: &gst::message::Error) -> anyhow::Error {
    anyhow!("{}", error.error().message().trim_end_matches('.'))
}

/// Applies `map` to each output buffer of `element`, and sends the result with the running time of
/// the buffer's PTS.
pub fn observe_buffers<T: Send + 'static>(
    element: &gst::Element,
    map: impl Fn(&gst::Pad, &gst::Buffer) -> T + Send + Sync + 'static,
) -> Result<mpsc::Receiver<(gst::ClockTime, T)>> {
    let (sender, receiver) = mpsc::channel();
    let pad = element
        .static_pad("src")
        .context("the element has no src pad")?;
    pad.add_probe(gst::PadProbeType::BUFFER, move |pad, info| {
        if let Some(buffer) = info.buffer()
            && let Some(time) = running_time(pad, buffer.pts())
        {
            // The channel's receiver is dropped if the run fails.
            let _ = sender.send((time, map(pad, buffer)));
        }
        gst::PadProbeReturn::Ok
    });
    Ok(receiver)
}

pub fn get_current_segment(pad: &gst::Pad) -> Option<gst::FormattedSegment<gst::ClockTime>> {
    let event = pad.sticky_event::<gst::event::Segment>(0)?;
    event.segment().clone().downcast().ok()
}

/// Converts `timestamp` with the segment of `pad`; some encoders offset both timestamps and segment.
pub fn running_time(pad: &gst::Pad, timestamp: Option<gst::ClockTime>) -> Option<gst::ClockTime> {
    get_current_segment(pad)?.to_running_time(timestamp)
}

/// Reads a field of any numeric type from an element's `stats`.
pub fn read_stat(stats: &gst::StructureRef, field: &str) -> Option<f64> {
    stats.value(field).ok()?.transform::<f64>().ok()?.get().ok()
}

/// Wraps caps at the end of `chain` in a `capsfilter`; the parser accepts caps only between elements.
pub fn with_caps_filter(chain: &str) -> String {
    match chain.rsplit_once('!') {
        Some((elements, caps)) if caps.trim().starts_with("video/") => {
            format!("{elements}! capsfilter caps={}", quote_value(caps.trim()))
        }
        _ => chain.into(),
    }
}

/// Quotes `text` as a property value in gst-launch syntax.
pub fn quote_value(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
}
