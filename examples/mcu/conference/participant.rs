//! One participant's sockets, and its links to the video mixer and to the others' audio mixers.

use std::net::SocketAddr;

use gst::prelude::*;

use super::Result;

/// Audio port minus video port. The port between them is reserved for the video's RTCP.
const AUDIO_PORT_OFFSET: u16 = 2;

/// The local ports that receive a participant's RTP.
pub struct Ports {
    pub video: u16,
    pub audio: u16,
}

pub struct Participant {
    pub pad_index: u32,
    /// Its `depayloader` links to the video mixer, and its `audio_tee` to the others' audio mixers.
    receiver: gst::Bin,
    /// Contains the `payloader` and the `audio_mixer`.
    sender: gst::Bin,
}

fn compute_audio_port(video: SocketAddr) -> Result<u16> {
    match video.port() {
        0 => Ok(0),
        port => Ok((port.checked_add(AUDIO_PORT_OFFSET))
            .ok_or(format!("{video} leaves no port for audio"))?),
    }
}

impl Participant {
    /// Binds the sockets outside the pipeline, so that a port in use does not post an error on its bus.
    pub fn open(
        pad_index: u32,
        listen: SocketAddr,
        reply: SocketAddr,
        bitrate: u32,
    ) -> Result<Self> {
        let (local_ip, remote_ip) = (listen.ip(), reply.ip());
        let receiver = format!(
            "udpsrc name=video address={local_ip} port={} reuse=false \
               caps=application/x-rtp,media=video,clock-rate=90000,encoding-name=H263-1998 \
               ! rtpjitterbuffer latency=100 ! x263depay name=depayloader \
             udpsrc name=audio address={local_ip} port={} reuse=false \
               caps=application/x-rtp,media=audio,clock-rate=8000,encoding-name=PCMU \
               ! rtpjitterbuffer latency=100 ! rtppcmudepay ! mulawdec ! level name=level ! tee name=audio_tee allow-not-linked=true",
            listen.port(),
            compute_audio_port(listen)?
        );
        // The silent source keeps `audiomixer` running while there is no other participant.
        let sender = format!(
            "rtph263ppay name=payloader ! ratepacer bitrate={bitrate} ! udpsink host={remote_ip} port={} sync=false async=false \
             audiotestsrc is-live=true wave=silence samplesperbuffer=160 ! audio/x-raw,rate=8000,channels=1 \
               ! audiomixer name=audio_mixer start-time-selection=first output-buffer-duration=20000000 min-upstream-latency=120000000 \
               ! mulawenc ! rtppcmupay ! udpsink host={remote_ip} port={} sync=false async=false",
            reply.port(),
            compute_audio_port(reply)?
        );
        let participant = Self {
            pad_index,
            receiver: gst::parse::bin_from_description(&receiver, false)?,
            sender: gst::parse::bin_from_description(&sender, false)?,
        };
        if (participant.bins().iter()).any(|bin| bin.set_state(gst::State::Ready).is_err()) {
            participant.stop_bins()?;
            return Err(format!("cannot listen at {listen} and send to {reply}").into());
        }
        Ok(participant)
    }

    fn bins(&self) -> [&gst::Bin; 2] {
        [&self.receiver, &self.sender]
    }

    fn stop_bins(&self) -> Result<()> {
        for bin in self.bins() {
            bin.set_locked_state(true);
            bin.set_state(gst::State::Null)?;
        }
        Ok(())
    }

    fn find_child(&self, name: &str) -> gst::Element {
        (self.bins().iter().find_map(|bin| bin.by_name(name)))
            .expect("the description should name the element")
    }

    pub fn ports(&self) -> Ports {
        let [video, audio] =
            ["video", "audio"].map(|name| self.find_child(name).property::<i32>("port") as u16);
        Ports { video, audio }
    }

    fn pad_names(&self) -> [String; 2] {
        ["src", "sink"].map(|direction| format!("{direction}_{}", self.pad_index))
    }

    pub fn attach_to_mixer(
        &self,
        pipeline: &gst::Pipeline,
        mixer: &gst::Element,
        name: &str,
    ) -> Result<()> {
        let [src_pad, sink_pad] = self.pad_names().map(|pad| mixer.request_pad_simple(&pad));
        let (sink_pad, src_pad) = sink_pad
            .zip(src_pad)
            .ok_or("mcucompositor has no free pad")?;
        sink_pad.set_property("label", name);
        pipeline.add_many(self.bins())?;
        self.add_ghost_pad(&self.find_child("depayloader").src_pads()[0], "depayloader")?
            .link(&sink_pad)?;
        (self.bins().iter()).try_for_each(|bin| bin.sync_state_with_parent())?;
        src_pad.link(
            &self.add_ghost_pad(&self.find_child("payloader").sink_pads()[0], "payloader")?,
        )?;
        Ok(())
    }

    pub fn detach_from_mixer(self, pipeline: &gst::Pipeline, mixer: &gst::Element) -> Result<()> {
        // Drops buffers, since `not-linked` would make the participant's source post an error.
        self.find_child("depayloader").src_pads()[0]
            .add_probe(gst::PadProbeType::BUFFER, |_, _| gst::PadProbeReturn::Drop);
        for pad in self
            .pad_names()
            .iter()
            .flat_map(|pad| mixer.static_pad(pad))
        {
            mixer.release_request_pad(&pad);
        }
        self.stop_bins()?;
        Ok(pipeline.remove_many(self.bins())?)
    }

    fn add_ghost_pad(&self, pad: &gst::Pad, name: &str) -> Result<gst::GhostPad> {
        let ghost = gst::GhostPad::builder_with_target(pad)?.name(name).build();
        ghost.set_active(true)?;
        match pad.direction() {
            gst::PadDirection::Src => self.receiver.add_pad(&ghost)?,
            _ => self.sender.add_pad(&ghost)?,
        }
        Ok(ghost)
    }

    pub fn link_audio_to(&self, other: &Self) -> Result<()> {
        let mixer_pad = (other
            .find_child("audio_mixer")
            .request_pad_simple("sink_%u"))
        .expect("audiomixer grants any number of pads");
        let tee_pad = (self.find_child("audio_tee").request_pad_simple("src_%u"))
            .expect("tee grants any number of pads");
        let mixer_pad = other.add_ghost_pad(&mixer_pad, &format!("from_{}", self.pad_index))?;
        // A buffer that meets a partly linked pad would stop the stream with a flow error.
        let probe = tee_pad
            .add_probe(gst::PadProbeType::BLOCK_DOWNSTREAM, |_, _| {
                gst::PadProbeReturn::Ok
            })
            .expect("a blocking probe stays installed");
        let result = (self.add_ghost_pad(&tee_pad, &format!("to_{}", other.pad_index)))
            .and_then(|ghost| Ok(ghost.link(&mixer_pad)?));
        tee_pad.remove_probe(probe);
        result.map(drop)
    }

    pub fn unlink_audio_from(&self, other: &Self) {
        self.release_ghost_pad("audio_tee", &format!("to_{}", other.pad_index));
        other.release_ghost_pad("audio_mixer", &format!("from_{}", self.pad_index));
    }

    /// Removes the ghost pad `ghost_name`, and releases its target from the element `child_name`.
    fn release_ghost_pad(&self, child_name: &str, ghost_name: &str) {
        for bin in self.bins() {
            if let Some(ghost) = bin.static_pad(ghost_name).and_downcast::<gst::GhostPad>()
                && let Some(target) = ghost.target()
            {
                self.find_child(child_name).release_request_pad(&target);
                bin.remove_pad(&ghost).expect("the pad belongs to this bin");
            }
        }
    }

    /// The RMS level in dBFS, if `message` comes from this participant's `level` element.
    pub fn parse_level(&self, message: &gst::Message) -> Option<f64> {
        let fields = (message.structure())
            .filter(|_| message.src() == Some(self.find_child("level").upcast_ref()))?;
        fields
            .get::<gst::glib::ValueArray>("rms")
            .ok()?
            .first()?
            .get()
            .ok()
    }
}
