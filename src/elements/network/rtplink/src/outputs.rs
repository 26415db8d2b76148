//! Turns the outputs of the receiving session into pads, buffers, events and bus messages.

use std::time::Duration;

use gst::prelude::*;
use gst::subclass::prelude::*;

use super::downstream::{self, Branches};
use super::imp::RtpLinkSrc;
use super::output_queue::Packets;
use crate::elements::network::rtplink::driver::Driver;
use crate::elements::network::rtplink::logging::SRC_CAT;
use crate::signal::quality;
use ratecontrol_proto::seconds::Seconds;
use ratecontrol_proto::session::Route;
use ratecontrol_proto::session::receiver::{DropCause, Receiver, ReceiverOutput};
use ratecontrol_proto::session::wire::format::StreamFormat;

/// The clock offset is updated only when it changes by more than this, so that all packets of a
/// frame get the same timestamp.
const CLOCK_STEP: Seconds = Seconds::from_millis(2);
/// Time after the first media within which an application that uses only another stream links its pad.
const LINK_TIMEOUT: Duration = Duration::from_secs(1);
/// A pipeline that has not prerolled this long after the first media waits for a missing stream.
const PREROLL_TIMEOUT: Duration = Duration::from_millis(500);
/// A muxer cannot take a stream once its pad has ended, so a missing one is awaited for longer.
const MUXER_TIMEOUT: Duration = Duration::from_secs(5);
const TIMEOUT_HINT: &str = "No packets arrive from the sender. Check the link and the sender.";

impl RtpLinkSrc {
    /// Runs on the driver thread, after each iteration.
    pub(super) fn dispatch_outputs(&self, driver: &Driver<Receiver>) {
        let settings = self.settings.lock().unwrap();
        let (requests_key_frames, interval) =
            (settings.request_key_frames, settings.stats_interval);
        drop(settings);
        let repair_mask = self
            .with_state(|state| state.downstream_repair_mask)
            .unwrap_or_default();
        let key_frame_streams = if requests_key_frames { !repair_mask } else { 0 };

        let mut link = driver.lock();
        link.tunnel
            .endpoint
            .set_key_frame_streams(key_frame_streams);
        let mut outputs: Vec<_> = std::iter::from_fn(|| link.tunnel.take_event())
            .map(ReceiverOutput::Peer)
            .collect();
        outputs.extend(std::iter::from_fn(|| link.tunnel.endpoint.take_output()));
        let (now, running_time) = (link.now(), self.obj().current_running_time());
        drop(link);

        let offset = Seconds::from(running_time.map_or(now, Duration::from)) - now.into();
        self.with_state(|state| {
            if (offset - state.clock_offset).abs() > CLOCK_STEP {
                gst::debug!(
                    SRC_CAT,
                    imp = self,
                    "clock offset changed from {:?} to {offset:?}",
                    state.clock_offset
                );
                state.clock_offset = offset;
            }
        });
        for output in outputs {
            self.handle_output(now, output);
        }
        for stream in self.update_streams(now) {
            if key_frame_streams >> stream & 1 == 1 {
                gst::debug!(
                    SRC_CAT,
                    imp = self,
                    "stream {stream}: requesting a key frame after drops in the output queue"
                );
                driver.update_link(|link, _| link.tunnel.endpoint.request_key_frame(stream));
            }
        }
        self.remove_drained_sources();
        self.update_destination(driver, now);
        self.check_for_missing_streams(now);
        self.messages.post_stats(&self.element(), now, interval);
    }

    pub(super) fn element(&self) -> gst::Element {
        self.obj().clone().upcast()
    }

    fn handle_output(&self, now: Duration, output: ReceiverOutput) {
        let keep_listening = || self.settings.lock().unwrap().keep_listening;
        match output {
            ReceiverOutput::Format { stream, format } => self.set_format(stream, &format),
            ReceiverOutput::Packets {
                stream,
                time,
                packets,
                follows_gap,
                starts_frame,
                is_entry_point,
            } => {
                let pts = self
                    .with_state(|state| state.to_running_time(time))
                    .unwrap_or_default();
                gst::log!(
                    SRC_CAT,
                    imp = self,
                    "stream {stream}: {} packets with PTS {pts:?}, frame start {starts_frame}, entry point {is_entry_point}, after gap {follows_gap}",
                    packets.len()
                );
                if follows_gap {
                    gst::debug!(
                        SRC_CAT,
                        imp = self,
                        "stream {stream}: output resumes at PTS {pts:?} (session time {time:?}), entry point {is_entry_point}"
                    );
                }
                let packets = Packets {
                    pts,
                    packets,
                    follows_gap,
                    starts_frame,
                    is_entry_point,
                };
                self.push_packets(now, stream, packets);
            }
            ReceiverOutput::Lost {
                stream,
                time,
                sequence,
            } => {
                self.with_state(|state| {
                    let pts = state.to_running_time(time);
gst::debug!(SRC_CAT, imp = self, "stream {stream}: packets lost from sequence number {sequence}, before PTS {pts:?}");
                    state
                        .streams
                        .get(&stream)
                        .inspect(|stream| stream.push_loss(pts, sequence));
                });
            }
            ReceiverOutput::FramesDropped {
                stream,
                count,
                cause,
            } => {
                self.with_state(|state| {
                    state.frames.dropped = state.frames.dropped.saturating_add(count)
                });
                gst::debug!(
                    SRC_CAT,
                    imp = self,
                    "stream {stream}: dropped {count} frames at session time {now:?}, cause {cause:?}"
                );
                self.post_drop(stream, cause);
            }
            ReceiverOutput::StreamEnded { .. } | ReceiverOutput::SessionEnded
                if keep_listening() =>
            {
                gst::info!(
                    SRC_CAT,
                    imp = self,
                    "ignoring {output:?}: keep-listening is set"
                );
            }
            ReceiverOutput::StreamEnded { stream } => {
                gst::info!(SRC_CAT, imp = self, "stream {stream}: EOS from the sender");
                self.with_state(|state| state.end_stream(stream));
            }
            ReceiverOutput::SessionEnded => _ = self.end_all_streams(),
            ReceiverOutput::Closed { stream } => {
                gst::info!(SRC_CAT, imp = self, "stream {stream}: closed by the sender");
                self.with_state(|state| state.close_stream(stream));
            }
            ReceiverOutput::Peer(event) => {
                gst::info!(SRC_CAT, imp = self, "peer event: {event:?}");
                self.messages
                    .post_peer_event(&self.element(), event, TIMEOUT_HINT)
            }
        }
    }

    /// Returns false if the bin is in the NULL state.
    pub(super) fn end_all_streams(&self) -> bool {
        gst::info!(SRC_CAT, imp = self, "ending all streams");
        let released_sinks = self.with_state(|state| {
            let indices: Vec<_> = state.streams.keys().copied().collect();
            indices
                .into_iter()
                .for_each(|index| state.end_stream(index));
            std::mem::take(&mut state.released_sinks)
        });
        let Some(mut sinks) = released_sinks else {
            return false;
        };
        self.obj().call_async(move |bin| {
            let branches = Branches::find(bin.upcast_ref());
            if !branches.is_autoplugging() {
                sinks.extend(branches.release_preroll());
                branches.end_sourceless_muxer_pads();
                branches.end_sourceless_sinks(&sinks);
            }
        });
        true
    }

    fn push_packets(&self, now: Duration, index: usize, packets: Packets) {
        let (bin, pad) = (self.element(), format_pad_name(index));
        let first_media_time = self.with_state(|state| *state.first_media_time.get_or_insert(now));
        // If no pad is linked, the first stream is pushed anyway, which gives `FlowError::NotLinked`.
        let is_linked = bin.static_pad(&pad).is_some_and(|pad| pad.is_linked())
            || (index == 0
                && first_media_time.is_some_and(|first| now > first + LINK_TIMEOUT)
                && !bin.src_pads().iter().any(PadExt::is_linked));
        let has_ended = self.with_state(|state| {
            let Some(stream) = state.streams.get_mut(&index) else {
gst::debug!(SRC_CAT, imp = self, "stream {index}: dropped {} packets with PTS {:?}: no such stream", packets.packets.len(), packets.pts);
                state.frames.dropped = state
                    .frames
                    .dropped
                    .saturating_add(packets.starts_frame.into());
                return false;
            };
            match is_linked && !stream.is_caps_rejected && !stream.has_ended {
                true => stream.push_packets(packets),
                false => {
gst::debug!(SRC_CAT, imp = self, "stream {index}: dropped {} packets with PTS {:?}: linked {is_linked}, caps rejected {}, ended {}", packets.packets.len(), packets.pts, stream.is_caps_rejected, stream.has_ended);
stream.source.with_queue(|queue, _| queue.drop_packets(&packets));
}
            }
            stream.has_ended
        });
        if has_ended == Some(true) {
            let text = format_args!(
                "Frames for {pad} are dropped: the pad has already ended. Set keep-listening=true to \
                 continue after a sender's end of stream."
            );
            self.messages
                .post_warning(&bin, "ended", gst::StreamError::Failed, text);
        } else if !is_linked {
            let text = format_args!("Frames for {pad} are dropped: the pad is not linked.");
            self.messages.post_info(&bin, "not linked", text);
        }
    }

    fn post_drop(&self, stream: usize, cause: DropCause) {
        let reason = match cause {
            DropCause::NoKeyFrame => "they precede the first key frame",
            DropCause::PacketLoss => {
                "lost packets were not repaired in time. A longer latency allows more attempts"
            }
            DropCause::Late => {
                "they arrived over a second after they were due. A higher latency tolerates longer stalls"
            }
            DropCause::BufferFull => {
                "the packets queued after a lost one have exceeded the memory limit"
            }
        };
        let (bin, text) = (
            self.element(),
            format!(
                "Frames for {} are dropped: {reason}.",
                format_pad_name(stream)
            ),
        );
        match cause {
            DropCause::NoKeyFrame => self.messages.post_info(&bin, reason, text),
            _ => self
                .messages
                .post_warning(&bin, reason, gst::StreamError::Failed, text),
        }
    }

    /// Fills pauses with gap events and collects the queues' reports. Returns the streams that need
    /// a key frame.
    fn update_streams(&self, now: Duration) -> Vec<usize> {
        let (mut key_frame_streams, mut slow_stream) = (Vec::new(), None);
        self.with_state(|state| {
            let latency = Duration::from_millis(state.settings.latency.into());
            let deadline = state.to_running_time(now).saturating_sub(latency);
            let is_any_paused = state
                .streams
                .values()
                .any(|stream| stream.is_paused(deadline));
            for (&index, stream) in &mut state.streams {
                stream.source.set_other_stream_paused(is_any_paused);
                stream.fill_gap(deadline);
                let alerts = stream.source.take_alerts();
                slow_stream = slow_stream.or(alerts.is_downstream_too_slow.then_some(index));
                if alerts.needs_key_frame && stream.try_key_frame_request(now) {
                    key_frame_streams.push(index);
                }
            }
        });
        if let Some(index) = slow_stream {
            let text = format_args!(
                "Frames for {} are dropped: downstream is too slow. Use a faster decoder, or send smaller pictures.",
                format_pad_name(index)
            );
            self.messages
                .post_warning(&self.element(), "slow", gst::StreamError::Failed, text);
        }
        key_frame_streams
    }

    fn update_destination(&self, driver: &Driver<Receiver>, now: Duration) {
        let is_connected = self.messages.is_connected();
        let update = self.with_state(|state| {
            let destination = state.destination.as_mut()?;
            Some((
                destination.update(now, is_connected, true),
                destination.address(),
            ))
        });
        let Some((result, address)) = update.flatten() else {
            return;
        };
        if let Some(address) = address {
            driver
                .lock()
                .tunnel
                .endpoint
                .set_called_route(Route::new(0, address));
        }
        if let Err(error) = result {
            self.messages.post_destination_error(&self.element(), error);
        }
    }

    /// Releases branches that wait for a stream which the sender lacks, since they block the preroll.
    fn check_for_missing_streams(&self, now: Duration) {
        let due = self.with_state(|state| {
            let elapsed = now.saturating_sub(state.first_media_time?);
            let is_due = elapsed >= state.last_preroll_check? + PREROLL_TIMEOUT;
            is_due.then(|| {
                state.last_preroll_check = (elapsed < MUXER_TIMEOUT).then_some(elapsed);
                elapsed >= MUXER_TIMEOUT
            })
        });
        let Some(is_muxer_due) = due.flatten() else {
            return;
        };
        // State changes take locks that a thread which stops the link's thread may hold.
        self.obj().call_async(move |bin| {
            let (this, branches) = (bin.imp(), Branches::find(bin.upcast_ref()));
            if branches.is_autoplugging() {
                return;
            }
            let sinks = branches.release_preroll();
            if !sinks.is_empty() || (is_muxer_due && branches.end_sourceless_muxer_pads()) {
                gst::info!(SRC_CAT, obj = bin, "released a branch without a stream, with {} sinks", sinks.len());
let text = "The pipeline has a branch with no matching stream from the sender, and plays without it.";
                this.messages.post_info(bin.upcast_ref(), "missing stream", text);
            }
            this.with_state(|state| state.released_sinks.extend(sinks));
        });
    }

    fn set_format(&self, index: usize, format: &StreamFormat) {
        let Some((caps, previous)) = self.with_state(|state| {
            let previous = state.streams.get(&index).map(|stream| stream.caps.clone());
            (state.settings.build_caps(index, format), previous)
        }) else {
            return;
        };
        gst::info!(SRC_CAT, imp = self, "stream {index}: caps {caps}");
        let is_new = previous.is_none();
        if is_new {
            self.add_stream(index, &caps);
        }
        let Some(pad) = self.obj().static_pad(&format_pad_name(index)) else {
            return;
        };
        let decodebins = downstream::find_decodebins(&pad);
        if previous
            .flatten()
            .is_some_and(|old| get_encoding_name(&old) != get_encoding_name(&caps))
        {
            for decodebin in &decodebins {
                gst::info!(
                    SRC_CAT,
                    imp = self,
                    "stream {index}: encoding changed, restarting {}",
                    decodebin.name()
                );
                downstream::restart_decodebin_on_caps(decodebin, caps.clone());
            }
        }
        // One pad of the sender may carry several sources, of which a later one may be accepted.
        let is_caps_rejected = decodebins.is_empty() && !pad.peer_query_accept_caps(&caps);
        let source = self.with_state(|state| {
            let stream = state.streams.get_mut(&index)?;
            (stream.is_caps_rejected, stream.is_video) = (is_caps_rejected, format.is_video());
            if !is_caps_rejected {
                stream.set_caps(caps);
            }
            Some(stream.source.clone())
        });
        if let Some(source) = source.flatten().filter(|_| is_new) {
            // A source that fails to start posts the error itself.
            let _ = source.sync_state_with_parent();
        }
        if is_caps_rejected {
            let text = format_args!(
                "The sender's stream is {}, which downstream does not accept. Use its depayloader, or decodebin.",
                format.encoding_name()
            );
            self.messages
                .post_warning(&self.element(), "caps", gst::StreamError::Format, text);
        }
        let is_repaired = !is_caps_rejected && quality::is_repaired_downstream(&pad);
        self.with_state(|state| {
            state.downstream_repair_mask &= !(1 << index);
            state.downstream_repair_mask |= u16::from(is_repaired) << index;
        });
    }
}

pub(super) fn format_pad_name(stream: usize) -> String {
    match stream {
        0 => "src".into(),
        _ => format!("src_{stream}"),
    }
}

fn get_encoding_name(caps: &gst::Caps) -> Option<&str> {
    caps.structure(0)?.get("encoding-name").ok()
}
