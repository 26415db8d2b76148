//! A conference: each participant receives a mix of the others, with the loudest as the active speaker.

mod participant;
mod speaker;

use std::collections::BTreeMap;
use std::error::Error;
use std::net::SocketAddr;
use std::time::Instant;

use gst::prelude::*;

use participant::Participant;
pub use participant::Ports;
use speaker::SpeakerSelector;

pub type Result<T> = std::result::Result<T, Box<dyn Error>>;

pub struct Conference {
    pub pipeline: gst::Pipeline,
    mixer: gst::Element,
    participants: BTreeMap<String, Participant>,
    selector: SpeakerSelector,
    /// The pad index for the next participant.
    next_pad_index: u32,
}

impl Conference {
    pub fn start() -> Result<Self> {
        let mixer = gst::parse::launch("mcucompositor name=mixer layout=speaker")?;
        let pipeline = gst::Pipeline::new();
        pipeline.add(&mixer)?;
        pipeline.set_state(gst::State::Playing)?;
        Ok(Self {
            pipeline,
            mixer,
            participants: BTreeMap::new(),
            selector: SpeakerSelector::default(),
            next_pad_index: 0,
        })
    }

    /// Receives video at `listen`, and sends the mix to `reply` at `bitrate`. Audio uses each port plus 2.
    pub fn add_participant(
        &mut self,
        name: &str,
        listen: SocketAddr,
        reply: SocketAddr,
        bitrate: u32,
    ) -> Result<Ports> {
        if self.participants.contains_key(name) {
            return Err(format!("participant '{name}' already exists").into());
        }
        let participant = Participant::open(self.next_pad_index, listen, reply, bitrate)?;
        self.next_pad_index += 1;
        participant.attach_to_mixer(&self.pipeline, &self.mixer, name)?;
        for other in self.participants.values() {
            other.link_audio_to(&participant)?;
            participant.link_audio_to(other)?;
        }
        let ports = participant.ports();
        self.participants.insert(name.into(), participant);
        Ok(ports)
    }

    pub fn remove_participant(&mut self, name: &str) -> Result<()> {
        let participant = self
            .participants
            .remove(name)
            .ok_or_else(|| format_unknown_name(name))?;
        for other in self.participants.values() {
            other.unlink_audio_from(&participant);
            participant.unlink_audio_from(other);
        }
        self.selector.remove_participant(participant.pad_index);
        participant.detach_from_mixer(&self.pipeline, &self.mixer)
    }

    /// Pins `speaker`. `None` restores selection by audio level.
    pub fn pin_speaker(&mut self, speaker: Option<&str>) -> Result<()> {
        let participant = |name| {
            self.participants
                .get(name)
                .ok_or_else(|| format_unknown_name(name))
        };
        self.selector.pinned = speaker
            .map(participant)
            .transpose()?
            .map(|participant| participant.pad_index);
        self.update_speaker_property();
        Ok(())
    }

    /// Must be called for each message on the pipeline's bus.
    pub fn handle_message(&mut self, message: &gst::Message) {
        let level = |participant: &Participant| {
            Some((participant.pad_index, participant.parse_level(message)?))
        };
        if let Some((participant, level)) = self.participants.values().find_map(level) {
            self.selector
                .update_level(participant, level, Instant::now());
            self.update_speaker_property();
        }
        // This fails while a participant is partly linked; another latency message then follows.
        if message.type_() == gst::MessageType::Latency {
            let _ = self.pipeline.recalculate_latency();
        }
    }

    fn update_speaker_property(&self) {
        let speaker = self
            .selector
            .speaker()
            .map_or(-1, |participant| participant as i32);
        if self.mixer.property::<i32>("speaker") != speaker {
            self.mixer.set_property("speaker", speaker);
        }
    }

    pub fn speaker(&self) -> Option<&str> {
        let is_speaker = |(_, participant): &(_, &Participant)| {
            Some(participant.pad_index) == self.selector.speaker()
        };
        self.participants
            .iter()
            .find(is_speaker)
            .map(|(name, _)| name.as_str())
    }

    /// The name and the encoder `stats` of each participant.
    pub fn stats(&self) -> impl Iterator<Item = (&String, gst::Structure)> {
        self.participants.iter().filter_map(|(name, participant)| {
            let src_pad = self
                .mixer
                .static_pad(&format!("src_{}", participant.pad_index))?;
            Some((name, src_pad.property("stats")))
        })
    }
}

impl Drop for Conference {
    fn drop(&mut self) {
        let _ = self.pipeline.set_state(gst::State::Null);
    }
}

fn format_unknown_name(name: &str) -> String {
    format!("unknown participant '{name}'")
}
