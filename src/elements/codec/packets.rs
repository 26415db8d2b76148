//! Conversion between GStreamer RTP buffers and the packet and picture types of the codec crate.

use gst_rtp::prelude::*;
use gst_rtp::rtp_buffer::{RTPBuffer, Readable};

use crate::elements::base::warn_once::WarnOnce;
use ratecontrol_h26x::rtp::{AssembledPicture, DepayloadError, Packet};

pub(crate) fn parse_packet<'a>(rtp: &'a RTPBuffer<Readable>) -> Packet<'a> {
    Packet {
        sequence: rtp.seq(),
        timestamp: rtp.timestamp(),
        marker: rtp.is_marker(),
        payload: rtp.payload().unwrap_or_default(),
    }
}

pub(crate) fn post_depayload_warning(
    depayloader: &impl IsA<gst::Element>,
    warnings: &WarnOnce,
    error: DepayloadError,
) {
    let text = format_args!(
        "A packet counts as lost, because {error}. Check that encoding-name is the sender's."
    );
    warnings.post(depayloader, "payload", gst::StreamError::Decode, text);
}

/// Pushes `picture` with the timestamps and metas of its first packet.
pub(crate) fn push_picture(
    depayloader: &impl IsA<gst_rtp::RTPBaseDepayload>,
    picture: AssembledPicture<gst::Buffer>,
) {
    let mut buffer = gst::Buffer::from_mut_slice(picture.data);
    let out = buffer.make_mut();
    // Metas that cannot be copied are dropped.
    let _ = picture.tag.copy_into(out, gst::BufferCopyFlags::META, ..);
    out.set_pts(picture.tag.pts());
    out.set_dts(picture.tag.pts().or(picture.tag.dts()));
    let mut flags = gst::BufferFlags::empty();
    flags.set(gst::BufferFlags::DELTA_UNIT, !picture.intra);
    flags.set(gst::BufferFlags::CORRUPTED, picture.damaged);
    out.set_flags(flags);
    // The base class stores a flow error and returns it from its chain function.
    let _ = depayloader.push(buffer);
}

/// Maximum payload size in bytes for the payloader's MTU.
pub(crate) fn max_payload_size(payloader: &impl IsA<gst_rtp::RTPBasePayload>) -> usize {
    gst_rtp::calc_payload_len(payloader.mtu(), 0, 0) as usize
}

/// Pushes `payloads` as one buffer list, with the marker bit on the last packet.
pub(crate) fn push_payloads(
    element: &impl IsA<gst_rtp::RTPBasePayload>,
    picture: &gst::BufferRef,
    payloads: &[Vec<u8>],
) -> Result<gst::FlowSuccess, gst::FlowError> {
    let packet = |(index, payload): (usize, &Vec<u8>)| {
        let mut buffer = element.allocate_output_buffer(payload.len() as u32, 0, 0);
        let packet = buffer.make_mut();
        packet.set_pts(picture.pts());
        packet.set_duration(picture.duration());
        let is_last = index + 1 == payloads.len();
        if is_last {
            packet.set_flags(gst::BufferFlags::MARKER);
        }
        let mut rtp = gst_rtp::RTPBuffer::from_buffer_writable(packet).ok()?;
        rtp.set_marker(is_last);
        rtp.payload_mut().ok()?.copy_from_slice(payload);
        drop(rtp);
        Some(buffer)
    };
    let packets: Option<gst::BufferList> = payloads.iter().enumerate().map(packet).collect();
    match packets.ok_or(gst::FlowError::Error)? {
        packets if packets.is_empty() => Ok(gst::FlowSuccess::Ok),
        packets => element.push_list(packets),
    }
}
