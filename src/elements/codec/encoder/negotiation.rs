//! Derives the accepted input sizes and the output format from the downstream caps.

use gst::prelude::*;
use gst_video::VideoCodecState;
use gst_video::video_codec_state::Readable;

use super::receivers::{self, ReceiverLimits, find_internal_links};
use crate::elements::base::video_convert::{bt601, needs_color_conversion};
use crate::elements::codec::standards::{coded_caps, raw_caps};
use ratecontrol_h26x::offer::Offer;
use ratecontrol_h26x::{Annexes, Clock, Format, Standard};

/// The annexes that `rtph263ppay` reads from the SDP. Its caps list those that the receiver lacks,
/// and omit the others.
const NEGOTIATED_BY_RTP: Annexes = Annexes::F
    .union(Annexes::I)
    .union(Annexes::J)
    .union(Annexes::T);

/// The highest frame rate that the standard picture clock of 29.97 Hz represents.
const MAX_STANDARD_CLOCK_FPS: i32 = 30;

fn build_annex_fields() -> impl Iterator<Item = (String, Annexes)> {
    Annexes::all()
        .iter_names()
        .map(|(letter, annex)| (format!("annex-{}", letter.to_lowercase()), annex))
}

/// The output format and its caps.
pub(super) struct NegotiatedFormat {
    pub format: Format,
    pub caps: gst::Caps,
    /// The source's frame rate, limited to the receiver's maximum.
    pub fps: gst::Fraction,
    pub receiver_limits: ReceiverLimits,
}

/// One structure of the caps downstream.
struct PeerCaps {
    standard: Standard,
    caps: gst::Structure,
    /// The profile and level in `caps`, and the SDP offers downstream of the payloaders.
    offers: Vec<Offer>,
    /// See [`receivers::is_written_as_elementary_stream`].
    is_elementary_stream: bool,
}

impl PeerCaps {
    fn query_all(standard: Standard, srcpad: &gst::Pad) -> Result<Vec<Self>, String> {
        let caps = srcpad
            .peer_query_caps(None)
            .intersect_with_mode(&coded_caps(standard), gst::CapsIntersectMode::First);
        let rtp_offers = receivers::query_offers(srcpad, standard)?;
        let is_elementary_stream = receivers::is_written_as_elementary_stream(srcpad, standard);
        let peer = |caps: &gst::StructureRef| {
            Ok(Self {
                standard,
                caps: caps.to_owned(),
                offers: [&[receivers::parse_offer(caps)?], &rtp_offers[..]].concat(),
                is_elementary_stream,
            })
        };
        caps.iter().map(peer).collect()
    }

    fn allows_size(&self, size: (usize, usize), is_custom: bool) -> bool {
        self.offers
            .iter()
            .all(|offer| offer.allows(size, is_custom))
    }

    fn compute_receiver_limits(&self, size: (usize, usize), is_custom: bool) -> ReceiverLimits {
        let modes = self
            .offers
            .iter()
            .flat_map(|offer| offer.find_mode(size, is_custom));
        ReceiverLimits {
            max_rate: self.offers.iter().flat_map(|offer| offer.max_rate).min(),
            max_frame_rate: modes.map(|mode| gst::Fraction::from(mode.rate)).min(),
        }
    }

    fn accepts_field(&self, field: &str, value: impl Into<gst::glib::Value> + Send) -> bool {
        self.caps.can_intersect(
            &gst::Structure::builder(self.caps.name())
                .field(field, value)
                .build(),
        )
    }

    /// The annexes that it sets to `value`.
    fn annexes_set_to(&self, value: bool) -> Annexes {
        build_annex_fields()
            .filter(|(field, _)| self.caps.get::<bool>(field) == Ok(value))
            .map(|(_, annex)| annex)
            .collect()
    }

    fn profile_annexes(&self) -> Option<Annexes> {
        (self.offers.iter().flat_map(|offer| offer.annexes)).reduce(Annexes::intersection)
    }

    fn accepts_h263_plus(&self) -> bool {
        self.standard == Standard::H263
            && self.accepts_field("h263version", "h263p")
            && self
                .profile_annexes()
                .is_none_or(|annexes| !(annexes - Annexes::F).is_empty())
    }

    /// Before `rtpbin`, `rtph263ppay` requests `h263version=h263` only because no annex was
    /// negotiated. Its payload format is that of H.263+, and unlike `rtph263pay` it lists the
    /// annexes.
    fn accepts_custom_sizes(&self) -> bool {
        self.accepts_h263_plus()
            || self.standard == Standard::H263
                && self.annexes_set_to(false).contains(NEGOTIATED_BY_RTP)
    }

    fn select_annexes(&self, format: &Format, needs_plus: bool) -> Annexes {
        let (required, rejected) = (self.annexes_set_to(true), self.annexes_set_to(false));
        let specifies_plus = self.caps.has_field("h263version")
            || self.profile_annexes().is_some()
            || !(required - Annexes::F).is_empty();
        if !(self.accepts_h263_plus() && (specifies_plus || needs_plus)) {
            return required & Annexes::F;
        }
        let from_rtp = !rejected.is_empty() || self.caps.get::<gst::List>("h263version").is_ok();
        let allowed = self.profile_annexes().unwrap_or(if from_rtp {
            NEGOTIATED_BY_RTP
        } else {
            Annexes::all()
        });
        // FFmpeg decodes Annex F incorrectly, so it is used only if required. Slices (Annex K) cost
        // bits and are used only if a GOB may exceed a packet, except at 4CIF, where decoders parse
        // the slice header differently.
        let mut beneficial_annexes = Annexes::all() - Annexes::F;
        beneficial_annexes.set(
            Annexes::K,
            format.width > 352 && format.grid().count() != 1584,
        );
        // Without Annex T's long levels, Annex I clips at quantisers below 4.
        beneficial_annexes.set(
            Annexes::I,
            ((allowed - rejected) | required).contains(Annexes::T),
        );
        let mut annexes = (allowed & (beneficial_annexes - rejected)) | required;
        if annexes.contains(Annexes::F | Annexes::K) {
            annexes -= if required.contains(Annexes::K) {
                Annexes::F
            } else {
                Annexes::K
            };
        }
        annexes
    }

    fn select_format(&self, info: &gst_video::VideoInfo) -> Option<NegotiatedFormat> {
        let mut format = Format::baseline(
            self.standard,
            (info.width() as usize, info.height() as usize),
        );
        let is_custom = !format.has_legal_size()
            || is_anamorphic(info)
                && self.accepts_h263_plus()
                && self.allows_size(format.size(), true);
        let mut receiver_limits = self.compute_receiver_limits(format.size(), is_custom);
        let fps =
            (receiver_limits.max_frame_rate).map_or(info.fps(), |maximum| maximum.min(info.fps()));
        let max_rate = gst::Fraction::from_integer(MAX_STANDARD_CLOCK_FPS);
        let needs_custom_clock = self.is_elementary_stream && fps > max_rate;
        let needs_plus = is_custom
            || !self.accepts_field("h263version", "h263")
            || needs_custom_clock && self.accepts_h263_plus();
        if self.standard == Standard::H263 {
            format.annexes = self.select_annexes(&format, needs_plus);
            format.plus = needs_plus || !(format.annexes - Annexes::F).is_empty();
        }
        if format.plus {
            format.clock =
                Clock::for_frame_rate(f64::from(fps.numer()) / f64::from(fps.denom().max(1)));
        } else if needs_custom_clock {
            receiver_limits.max_frame_rate = Some(max_rate);
        }
        if is_custom {
            format.pixel_aspect = approximate_u8_fraction(info.par());
        }
        if !format.has_legal_size()
            || format.plus && !self.accepts_custom_sizes()
            || !self.allows_size(format.size(), is_custom)
        {
            return None;
        }

        let mut output_fields = gst::Structure::builder(self.caps.name())
            .field("width", info.width() as i32)
            .field("height", info.height() as i32)
            .field("framerate", fps)
            .build();
        if self.standard == Standard::H263 {
            output_fields.set(
                "h263version",
                if format.plus && self.accepts_h263_plus() {
                    "h263p"
                } else {
                    "h263"
                },
            );
            for (field, annex) in build_annex_fields().filter(|(field, annex)| {
                format.plus || format.annexes.contains(*annex) || self.caps.has_field(field)
            }) {
                output_fields.set(field, format.annexes.contains(annex));
            }
        }
        let mut caps = gst::Caps::from(output_fields.intersect(&self.caps)?);
        caps.fixate();
        Some(NegotiatedFormat {
            format,
            caps,
            fps,
            receiver_limits,
        })
    }

    /// Raw caps for each accepted size, ordered by distance from `preferred_size`.
    fn build_raw_caps(&self, preferred_size: (usize, usize)) -> Vec<gst::Structure> {
        let modes = || self.offers.iter().flat_map(|offer| &offer.modes);
        let max_sizes = (modes().filter(|mode| mode.is_custom).map(|mode| mode.size))
            .map(|(width, height)| (width.min(Format::MAX_WIDTH), height.min(Format::MAX_HEIGHT)))
            .chain([(Format::MAX_WIDTH, Format::MAX_HEIGHT)]);
        let step = Format::SIZE_STEP;
        let mut custom = Vec::from_iter(max_sizes.filter(|&(width, height)| {
            self.accepts_custom_sizes()
                && width.min(height) >= 2 * step
                && self.allows_size((width, height), true)
        }));
        custom.sort_by_key(|(width, height)| std::cmp::Reverse(width * height));
        let steps = |maximum: usize| {
            gst::IntRange::with_step(step as i32, (maximum / step * step) as i32, step as i32)
                .to_send_value()
        };
        let custom = (custom.into_iter()).flat_map(|size| {
            self.build_sized_caps(
                [size.0, size.1].map(steps),
                self.compute_receiver_limits(size, true),
            )
        });

        let mut standard = self.standard.sizes().to_vec();
        standard.retain(|&size| self.allows_size(size, false));
        // Sizes that an offer only implies come last.
        let is_listed = |size| modes().any(|mode| mode.size == size);
        standard.sort_by_key(|&size| {
            (
                !is_listed(size),
                (size.0 * size.1).abs_diff(preferred_size.0 * preferred_size.1),
            )
        });
        let to_fixed_value = |length: usize| (length as i32).to_send_value();
        let standard = (standard.into_iter()).flat_map(|size| {
            self.build_sized_caps(
                [size.0, size.1].map(to_fixed_value),
                self.compute_receiver_limits(size, false),
            )
        });
        custom.chain(standard).collect()
    }

    /// Lists the allowed frame rates first. At any other rate, frames are dropped.
    fn build_sized_caps(
        &self,
        [width, height]: [gst::glib::SendValue; 2],
        receiver_limits: ReceiverLimits,
    ) -> Vec<gst::Structure> {
        let mut any_rate = raw_caps()
            .structure(0)
            .expect("raw caps have one")
            .to_owned();
        any_rate.set_value("width", width);
        any_rate.set_value("height", height);
        let restrict_fields = |fields: &[&str]| {
            let mut limits = gst::Structure::new_empty(any_rate.name());
            for (field, value) in self
                .caps
                .iter()
                .filter(|(field, _)| fields.contains(&field.as_str()))
            {
                limits.set_value(field, value.clone());
            }
            any_rate.intersect(&limits)
        };
        let accepted = restrict_fields(&["width", "height", "framerate"]);
        let Some(maximum) = receiver_limits.max_frame_rate else {
            return Vec::from_iter(accepted);
        };
        let rates = gst::FractionRange::new(gst::Fraction::new(0, 1), maximum);
        let allowed = gst::Structure::builder(any_rate.name())
            .field("framerate", rates)
            .build();
        let rate_limited = accepted.and_then(|accepted| accepted.intersect(&allowed));
        rate_limited
            .into_iter()
            .chain(restrict_fields(&["width", "height"]))
            .collect()
    }
}

/// Whether the pixel aspect ratio is far from the 12:11 of the standard sizes. Cameras and files
/// use square pixels at those sizes, which are treated as 12:11.
pub(super) fn is_anamorphic(info: &gst_video::VideoInfo) -> bool {
    let standard_range = gst::Fraction::new(1, 1)..=gst::Fraction::new(10, 9);
    !standard_range.contains(&info.par())
}

/// The nearest fraction whose terms fit a byte each.
fn approximate_u8_fraction(fraction: gst::Fraction) -> (u8, u8) {
    let ratio = f64::from(fraction.numer()) / f64::from(fraction.denom());
    let candidates = (1..=u8::MAX).map(|denominator| {
        (
            ((ratio * f64::from(denominator)).round() as u8).max(1),
            denominator,
        )
    });
    let error = |&(x, y): &(u8, u8)| (f64::from(x) / f64::from(y) - ratio).abs();
    candidates
        .min_by(|a, b| error(a).total_cmp(&error(b)))
        .unwrap_or((1, 1))
}

/// The format of the raw video furthest upstream. `videoscale` does not propagate its input size,
/// and selects the first size in the caps.
fn find_source_format(sinkpad: &gst::Pad) -> Option<gst_video::VideoInfo> {
    let peer = sinkpad.peer()?;
    let caps = peer.current_caps();
    if caps
        .as_ref()
        .and_then(|caps| caps.structure(0))
        .is_some_and(|caps| !caps.has_name("video/x-raw"))
    {
        return None;
    }
    let upstream_format = if let [input] = &find_internal_links(&peer)[..] {
        find_source_format(input)
    } else {
        None
    };
    upstream_format.or_else(|| gst_video::VideoInfo::from_caps(caps.as_ref()?).ok())
}

/// Answers the caps query. If upstream supports no valid size, any size is accepted, so that
/// [`negotiate_format`] can report a specific error instead of a link failure.
pub(super) fn query_sink_caps(
    standard: Standard,
    [sinkpad, srcpad]: [&gst::Pad; 2],
    filter: Option<&gst::Caps>,
) -> gst::Caps {
    let source = find_source_format(sinkpad);
    let preferred_size = (source.as_ref()).map_or((352, 288), |info| {
        (info.width() as usize, info.height() as usize)
    });
    let mut valid_caps: gst::Caps = PeerCaps::query_all(standard, srcpad)
        .iter()
        .flatten()
        .flat_map(|peer| peer.build_raw_caps(preferred_size))
        .collect();
    // For RGB or unknown input, BT.601 is preferred. Other colorimetry is converted by this
    // element.
    if source.is_none_or(|info| info.format_info().is_rgb()) {
        let mut preferred = valid_caps.clone();
        preferred.make_mut().set("colorimetry", bt601().to_string());
        preferred.make_mut().append(valid_caps);
        valid_caps = preferred;
    }
    let Some(filter) = filter else {
        valid_caps.merge(raw_caps());
        return valid_caps;
    };
    let usable = filter.intersect_with_mode(&valid_caps, gst::CapsIntersectMode::First);
    if usable.is_empty() {
        filter.intersect_with_mode(&raw_caps(), gst::CapsIntersectMode::First)
    } else {
        usable
    }
}

/// Returns the output format and its caps, or an error message for the user.
pub(super) fn negotiate_format(
    standard: Standard,
    srcpad: &gst::Pad,
    info: &gst_video::VideoInfo,
) -> Result<NegotiatedFormat, String> {
    let peers = PeerCaps::query_all(standard, srcpad)?;
    if let Some(negotiated) = peers.iter().find_map(|peer| peer.select_format(info)) {
        return Ok(negotiated);
    }
    let (name, width, height) = (standard.name(), info.width(), info.height());
    let plus = peers.iter().any(PeerCaps::accepts_custom_sizes);
    let format = Format {
        plus,
        ..Format::baseline(standard, (width as usize, height as usize))
    };
    let is_custom = !standard.sizes().contains(&format.size());
    let mut offers = peers.iter().flat_map(|peer| &peer.offers);
    if let Some(offer) = offers.find(|offer| !offer.allows(format.size(), is_custom)) {
        return Err(format!(
            "The receiver does not take {name} of {width}x{height}. It offers {}. Put videoscale before the encoder.",
            Vec::from_iter(offer.modes.iter().map(ToString::to_string)).join(", ")
        ));
    }
    if peers.is_empty() || format.has_legal_size() {
        return Err(format!(
            "Downstream does not take {name} of {width}x{height} at {} frames a second; it asks for {}. Put videoscale and videorate before the encoder, or change the caps after it.",
            info.fps(),
            srcpad.peer_query_caps(None)
        ));
    }
    let sizes: Vec<_> = standard
        .sizes()
        .iter()
        .map(|(width, height)| format!("{width}x{height}"))
        .collect();
    let other_sizes = match standard {
        Standard::H261 => String::new(),
        Standard::H263 if plus => format!(
            ", and in H.263+ multiples of {} up to {}x{}",
            Format::SIZE_STEP,
            Format::MAX_WIDTH,
            Format::MAX_HEIGHT
        ),
        Standard::H263 => "; other sizes need H.263+, which downstream does not take".to_owned(),
    };
    Err(format!(
        "{name} cannot carry {width}x{height}. Its sizes are {}{other_sizes}. Put videoscale before the encoder.",
        sizes.join(", ")
    ))
}

/// If the caps have no colorimetry, as for a raw file, BT.601 is assumed and nothing is converted.
pub(super) fn resolve_input_info(input: &VideoCodecState<Readable>) -> gst_video::VideoInfo {
    let untagged_caps = input.caps_owned().filter(|caps| {
        !caps
            .iter()
            .any(|structure| structure.has_field("colorimetry"))
    });
    let bt601_info = untagged_caps.and_then(|mut caps| {
        caps.make_mut().set("colorimetry", bt601().to_string());
        gst_video::VideoInfo::from_caps(&caps).ok()
    });
    bt601_info.unwrap_or_else(|| input.info().clone())
}

/// The video info of the coded pictures, or `None` if it matches `input`.
pub(super) fn derive_output_info(
    input: &gst_video::VideoInfo,
    fps: gst::Fraction,
) -> Option<gst_video::VideoInfo> {
    if !input.is_interlaced()
        && !needs_color_conversion(&input.colorimetry(), &bt601())
        && fps == input.fps()
    {
        return None;
    }
    let coded = gst_video::VideoFormat::Encoded;
    gst_video::VideoInfo::builder(coded, input.width(), input.height())
        .fps(fps)
        .par(input.par())
        .colorimetry(&bt601())
        .build()
        .ok()
}
