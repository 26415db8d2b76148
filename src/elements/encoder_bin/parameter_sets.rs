//! Makes `rtph264pay` and `rtph265pay` send the parameter sets before each key frame, and never
//! inside one.
//!
//! No value of `config-interval` does that. With 0, the default, a receiver that joins late gets
//! none
//! from an encoder that writes them only once. With -1, `rtph264pay` before GStreamer 1.24 inserts
//! them before every slice of an IDR picture. A parameter set after a slice starts a new access
//! unit
//! (H.264, 7.4.1.2.3), so depayloaders and parsers then split the picture.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use gst::prelude::*;

use super::properties::PropertyOverrides;

const CONFIG_INTERVAL: &str = "config-interval";
const START_CODE: [u8; 3] = [0, 0, 1];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Codec {
    H264,
    H265,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum NalKind {
    SequenceParameterSet,
    Slice { starts_picture: bool },
    Other,
}

impl Codec {
    fn from_payloader(element: &gst::Element) -> Option<Self> {
        match element.factory()?.name().as_str() {
            "rtph264pay" => Some(Self::H264),
            "rtph265pay" => Some(Self::H265),
            _ => None,
        }
    }

    /// The first bit of a slice header is set in a picture's first slice: it is `first_mb_in_slice`
    /// of 0 in H.264, and `first_slice_segment_in_pic_flag` in H.265.
    fn classify_nal_unit(self, nal_unit: &[u8]) -> NalKind {
        let (nal_type, sps_type, slice_types, first_byte) = match (self, nal_unit) {
            (Self::H264, [header, byte, ..]) => (header & 0x1f, 7, 1..=5, byte),
            (Self::H265, [header, _, byte, ..]) => ((header >> 1) & 0x3f, 33, 0..=31, byte),
            _ => return NalKind::Other,
        };
        if nal_type == sps_type {
            NalKind::SequenceParameterSet
        } else if slice_types.contains(&nal_type) {
            NalKind::Slice {
                starts_picture: first_byte & 0x80 != 0,
            }
        } else {
            NalKind::Other
        }
    }

    /// The bytes in each NAL unit's length prefix (ISO/IEC 14496-15). `None` for a byte stream.
    fn read_length_size(self, caps: &gst::CapsRef) -> Option<usize> {
        let codec_data = caps.structure(0)?.get::<gst::Buffer>("codec_data").ok()?;
        let index = match self {
            Self::H264 => 4,
            Self::H265 => 21,
        };
        let byte = *codec_data.map_readable().ok()?.get(index)?;
        Some(usize::from(byte & 3) + 1)
    }
}

/// The rest of `data` from the start of each NAL unit.
fn find_nal_units(mut data: &[u8], length_size: Option<usize>) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let Some(length_size) = length_size else {
            data = &data[memchr::memmem::find(data, &START_CODE)? + START_CODE.len()..];
            return Some(data);
        };
        let (prefix, rest) = data.split_at_checked(length_size)?;
        let length = (prefix.iter()).fold(0, |length, &byte| (length << 8) | usize::from(byte));
        data = rest.get(length..)?;
        Some(rest)
    })
}

/// Controls one payloader, and restores it when dropped.
struct ParameterSetInserter {
    sinkpad: gst::Pad,
    probe: Option<gst::PadProbeId>,
    _properties: PropertyOverrides,
}

impl ParameterSetInserter {
    /// `None` unless `sinkpad` belongs to an H.264 or H.265 payloader.
    fn attach(sinkpad: &gst::Pad) -> Option<Self> {
        let payloader = sinkpad.parent_element()?;
        let codec = Codec::from_payloader(&payloader)?;
        let properties = PropertyOverrides::new(payloader);
        if properties.number(CONFIG_INTERVAL) == Some(-1.0) {
            properties.set_number(CONFIG_INTERVAL, 0.0);
        }
        // With `alignment=nal`, the SPS and the slices come in separate buffers.
        let has_sps = AtomicBool::new(false);
        let probe = sinkpad.add_probe(gst::PadProbeType::BUFFER, move |pad, info| {
            if let Some(buffer) = info.buffer()
                && !buffer.flags().contains(gst::BufferFlags::DELTA_UNIT)
                && let Ok(data) = buffer.map_readable()
            {
                let length_size =
                    (pad.current_caps()).and_then(|caps| codec.read_length_size(&caps));
                for nal_unit in find_nal_units(&data, length_size) {
                    match codec.classify_nal_unit(nal_unit) {
                        NalKind::SequenceParameterSet => has_sps.store(true, Ordering::Relaxed),
                        NalKind::Slice { starts_picture } => {
                            if !has_sps.swap(false, Ordering::Relaxed) && starts_picture {
                                request_parameter_sets(pad);
                            }
                            break;
                        }
                        NalKind::Other => {}
                    }
                }
            }
            gst::PadProbeReturn::Ok
        });
        Some(Self {
            sinkpad: sinkpad.clone(),
            probe,
            _properties: properties,
        })
    }
}

impl Drop for ParameterSetInserter {
    fn drop(&mut self) {
        if let Some(probe) = self.probe.take() {
            self.sinkpad.remove_probe(probe);
        }
    }
}

/// On this event the payloader sends its stored parameter sets once, with its next buffer.
fn request_parameter_sets(sinkpad: &gst::Pad) {
    sinkpad.send_event(
        gst_video::DownstreamForceKeyUnitEvent::builder()
            .all_headers(true)
            .build(),
    );
}

/// The payloaders that an encoder feeds, or that feed a link.
#[derive(Default)]
pub(crate) struct Payloaders(Mutex<Vec<ParameterSetInserter>>);

impl Payloaders {
    /// Call before each key frame leaves `srcpad`, because `tee` branches can be added and removed.
    pub fn attach_downstream_of(&self, srcpad: &gst::Pad) {
        let mut sinkpads = Vec::new();
        collect_payloader_pads(srcpad, &mut sinkpads);
        self.attach(sinkpads);
    }

    /// Controls the payloaders of `sinkpads`, and releases any other.
    pub fn attach(&self, sinkpads: Vec<gst::Pad>) {
        // Setting a property emits a notification, so the lock is not held meanwhile.
        let mut inserters = std::mem::take(&mut *self.0.lock().unwrap());
        inserters.retain(|inserter| sinkpads.contains(&inserter.sinkpad));
        for sinkpad in sinkpads {
            if !inserters.iter().any(|inserter| inserter.sinkpad == sinkpad) {
                inserters.extend(ParameterSetInserter::attach(&sinkpad));
            }
        }
        *self.0.lock().unwrap() = inserters;
    }

    pub fn release(&self) {
        let inserters = std::mem::take(&mut *self.0.lock().unwrap());
        drop(inserters);
    }
}

/// Follows the stream from `srcpad` through queues, parsers, tees and bins, while it stays encoded
/// video.
fn collect_payloader_pads(srcpad: &gst::Pad, sinkpads: &mut Vec<gst::Pad>) {
    let Some(peer) = srcpad.peer() else {
        return;
    };
    let factory = peer.parent_element().and_then(|element| element.factory());
    let has_class = |class| {
        factory
            .as_ref()
            .is_some_and(|factory| factory.klass().contains(class))
    };
    if has_class("Payloader") {
        sinkpads.push(peer);
    } else if !has_class("Decoder") && !has_class("Muxer") {
        peer.forward(|pad| {
            collect_payloader_pads(pad, sinkpads);
            false
        });
    }
}
