//! The native codecs with rate control.

use std::time::Duration;

use super::error::Error;
use super::frame::{FrameSequencer, Link, Timing};
use ratecontrol_core::control::macroblock::mixing::AllocationHints;
use ratecontrol_core::control::refresh::RefreshSchedule;
use ratecontrol_h26x::controlled::{Control, ControlledEncoder, RateControlMethod};
use ratecontrol_h26x::encoder::Settings;
use ratecontrol_h26x::{Format, Picture, Standard};

/// The format of the coded pictures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Codec {
    /// QCIF or CIF.
    H261,
    /// Baseline at the five standard sizes, and H.263+ at others.
    H263,
}

/// The rate control algorithm.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Controller {
    /// Maximises quality within the delay bound.
    #[default]
    Deadline,
    /// Lee and Lee's joint optimisation of frame skipping and quantiser.
    SpatioTemporal,
    /// The H.263 test model, which enforces no delay bound.
    Tmn8,
}

/// One encoded picture.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CodedPicture {
    /// The complete picture, beginning with its start code.
    pub bytes: Vec<u8>,
    /// Whether the picture can be decoded without previous pictures.
    pub is_key_frame: bool,
}

/// An H.263 or H.261 encoder that fits each frame to the link, or skips it.
pub struct Encoder {
    encoder: ControlledEncoder,
    method: RateControlMethod,
    sequencer: FrameSequencer,
}

impl Encoder {
    /// Creates an encoder for pictures of `size`, as (width, height).
    pub fn new(
        codec: Codec,
        size: (usize, usize),
        controller: Controller,
        timing: Timing,
    ) -> Result<Self, Error> {
        let standard = match codec {
            Codec::H261 => Standard::H261,
            Codec::H263 => Standard::H263,
        };
        let mut format = Format::baseline(standard, size);
        if codec == Codec::H263 && !format.has_legal_size() {
            (format.plus, format.pixel_aspect) = (true, (1, 1));
        }
        if !format.has_legal_size() {
            return Err(Error::Size(size.0, size.1));
        }
        Ok(Self {
            encoder: ControlledEncoder::new(format),
            method: match controller {
                Controller::Deadline => RateControlMethod::Deadline,
                Controller::SpatioTemporal => RateControlMethod::SpatioTemporal,
                Controller::Tmn8 => RateControlMethod::Tmn8,
            },
            sequencer: FrameSequencer::new(timing),
        })
    }

    /// Encodes `picture`, which is I420 without padding. Returns `None` if the frame is skipped.
    pub fn encode(
        &mut self,
        picture: &[u8],
        time: Duration,
        link: Link,
    ) -> Result<Option<CodedPicture>, Error> {
        let (width, height) = self.encoder.encoder().format().size();
        let (given, expected) = (picture.len(), width * height * 3 / 2);
        if given != expected {
            return Err(Error::PictureLength { given, expected });
        }
        let (luma, chroma) = picture.split_at(width * height);
        let (blue, red) = chroma.split_at(chroma.len() / 2);
        let source = Picture {
            width,
            height,
            planes: [luma, blue, red],
            strides: [width, width / 2, width / 2],
        };
        let (frame, control) = (
            self.sequencer.next_context(time, link)?,
            Control::Internal(self.method),
        );
        let coded = (self.encoder).encode(
            (source, AllocationHints::default()),
            &frame,
            control,
            RefreshSchedule::default(),
            &Settings::default(),
        );
        Ok(coded.map(|coded| CodedPicture {
            bytes: coded.bytes,
            is_key_frame: coded.is_intra,
        }))
    }

    /// Requests a key frame. If the link rate is too low for one, gradual intra refresh is used
    /// instead.
    pub fn request_refresh(&mut self) {
        self.encoder.request_refresh();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use ratecontrol_core::units::{BitRate, Bits};

    const FRAME_INTERVAL: Duration = Duration::from_millis(40);

    fn encoder(codec: Codec, size: (usize, usize)) -> Result<Encoder, Error> {
        Encoder::new(
            codec,
            size,
            Controller::default(),
            Timing::new(FRAME_INTERVAL, 4 * FRAME_INTERVAL)?,
        )
    }

    #[test]
    fn invalid_input_is_rejected_and_encoding_continues() {
        assert_eq!(
            encoder(Codec::H261, (320, 240)).err(),
            Some(Error::Size(320, 240))
        );
        assert_eq!(encoder(Codec::H263, (0, 2)).err(), Some(Error::Size(0, 2)));
        assert_eq!(
            Timing::new(Duration::ZERO, FRAME_INTERVAL),
            Err(Error::Timing(Duration::ZERO))
        );

        let (mut encoder, picture) = (encoder(Codec::H263, (36, 20)).unwrap(), [90; 36 * 30]);
        let link = Link::new(BitRate(100_000), Bits::ZERO);
        assert!(matches!(
            encoder.encode(&picture[1..], FRAME_INTERVAL, link),
            Err(Error::PictureLength { .. })
        ));
        assert!(
            encoder
                .encode(&picture, FRAME_INTERVAL, link)
                .unwrap()
                .unwrap()
                .is_key_frame
        );
        assert_eq!(
            encoder.encode(&picture, FRAME_INTERVAL, link).err(),
            Some(Error::Order(FRAME_INTERVAL))
        );
        encoder.request_refresh();
        assert!(
            encoder
                .encode(&picture, 2 * FRAME_INTERVAL, link)
                .unwrap()
                .unwrap()
                .is_key_frame
        );
    }

    #[test]
    fn blocked_link_skips_frames_and_unlimited_link_skips_none() {
        let (mut encoder, picture) = (encoder(Codec::H261, (176, 144)).unwrap(), [90; 176 * 216]);
        for index in 0..12 {
            let is_blocked = index % 3 == 2;
            let link = match is_blocked {
                true => Link::new(BitRate(0), Bits::MAX),
                false => Link::new(BitRate(u64::MAX), Bits::ZERO),
            };
            assert_eq!(
                encoder
                    .encode(&picture, index * FRAME_INTERVAL, link)
                    .unwrap()
                    .is_none(),
                is_blocked
            );
        }
    }
}
