//! Picture formats and coding options of a stream.

use std::time::Duration;

use ratecontrol_core::control::macroblock::Grid;
use ratecontrol_core::units::Bits;

/// Upper bound of a coded picture's size. The largest picture, with every coefficient escaped, is
/// smaller.
pub(super) const MAX_PICTURE_BYTES: usize = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standard {
    H261,
    H263,
}

impl Standard {
    pub const fn name(self) -> &'static str {
        match self {
            Self::H261 => "H.261",
            Self::H263 => "H.263",
        }
    }

    /// The standard picture sizes, in ascending order.
    pub const fn sizes(self) -> &'static [(usize, usize)] {
        match self {
            Self::H261 => &[(176, 144), (352, 288)],
            Self::H263 => &[(128, 96), (176, 144), (352, 288), (704, 576), (1408, 1152)],
        }
    }

    /// Number of leading 0 bits in a start code.
    pub(super) const fn start_code_zeros(self) -> u32 {
        match self {
            Self::H261 => 15,
            Self::H263 => 16,
        }
    }

    /// Width in bits of the group number after a start code. Group number 0 marks a picture header.
    pub(super) const fn group_number_bits(self) -> u32 {
        match self {
            Self::H261 => 4,
            Self::H263 => 5,
        }
    }
}

bitflags::bitflags! {
    /// The supported optional modes of H.263, by annex letter.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Annexes: u8 {
        /// Long vectors that may point outside the picture.
        const D = 1;
        /// Four vectors and overlapped motion compensation.
        const F = 1 << 1;
        /// Advanced intra coding.
        const I = 1 << 2;
        /// The deblocking filter, which also allows four vectors.
        const J = 1 << 3;
        /// Slices.
        const K = 1 << 4;
        /// The intra code table for inter blocks.
        const S = 1 << 5;
        /// Modified quantisation.
        const T = 1 << 6;
    }
}

impl Annexes {
    pub(super) const FOUR_VECTORS: Self = Self::F.union(Self::J);
    pub(super) const VECTORS_OUTSIDE: Self = Self::FOUR_VECTORS.union(Self::D);
}

/// The picture clock of the temporal reference: 1.8 MHz divided by `divisor * base`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Clock {
    /// Clock divisor, from 1 to 127.
    pub divisor: u8,
    /// Clock conversion factor: 1000 or 1001.
    pub base: u16,
}

impl Clock {
    /// 29.97 Hz.
    pub const STANDARD: Self = Self {
        divisor: 60,
        base: 1001,
    };
    const HERTZ: u64 = 1_800_000;

    /// Returns the slowest clock with at least one tick per frame at `frames_per_second`.
    pub fn for_frame_rate(frames_per_second: f64) -> Self {
        if frames_per_second <= 30.0 {
            return Self::STANDARD;
        }
        let divisor = (Self::HERTZ as f64 / 1000.0 / frames_per_second).clamp(1.0, 127.0) as u8;
        Self {
            divisor,
            base: if frames_per_second.fract() == 0.0 {
                1000
            } else {
                1001
            },
        }
    }

    /// Ticks per second, as numerator and denominator.
    pub fn rate(self) -> (i32, i32) {
        (
            Self::HERTZ as i32,
            i32::from(self.divisor) * i32::from(self.base),
        )
    }

    pub fn duration(self, ticks: u64) -> Duration {
        let cycles = u128::from(ticks) * u128::from(self.divisor) * u128::from(self.base);
        Duration::from_nanos((cycles * 1_000_000_000 / u128::from(Self::HERTZ)) as u64)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format {
    pub standard: Standard,
    pub width: usize,
    pub height: usize,
    /// Whether pictures have the extended header of H.263+.
    pub plus: bool,
    pub annexes: Annexes,
    pub pixel_aspect: (u8, u8),
    pub clock: Clock,
}

impl Format {
    pub const MAX_WIDTH: usize = 2048;
    pub const MAX_HEIGHT: usize = 1152;
    /// A custom width or height is a multiple of this.
    pub const SIZE_STEP: usize = 4;
    pub const STANDARD_ASPECT: (u8, u8) = (12, 11);

    /// A format without options, which is valid only for one of the standard's
    /// [`sizes`](Standard::sizes).
    pub const fn baseline(standard: Standard, (width, height): (usize, usize)) -> Self {
        Self {
            standard,
            width,
            height,
            plus: false,
            annexes: Annexes::empty(),
            pixel_aspect: Self::STANDARD_ASPECT,
            clock: Clock::STANDARD,
        }
    }

    pub const fn size(&self) -> (usize, usize) {
        (self.width, self.height)
    }

    pub fn has_legal_size(&self) -> bool {
        let fits = |length: usize, limit| {
            (1..=limit).contains(&length) && length.is_multiple_of(Self::SIZE_STEP)
        };
        self.standard.sizes().contains(&self.size())
            || self.plus && fits(self.width, Self::MAX_WIDTH) && fits(self.height, Self::MAX_HEIGHT)
    }

    pub const fn grid(&self) -> Grid {
        Grid {
            columns: self.width.div_ceil(16),
            rows: self.height.div_ceil(16),
        }
    }

    #[inline(always)]
    pub(super) const fn uses(&self, any_of: Annexes) -> bool {
        self.annexes.intersects(any_of)
    }

    /// The temporal reference wraps at this count.
    pub(super) fn ticks_per_cycle(&self) -> u16 {
        match self.standard {
            Standard::H261 => 32,
            Standard::H263 if self.clock == Clock::STANDARD => 256,
            Standard::H263 => 1024,
        }
    }

    /// The maximum picture size that every decoder must accept (H.263 Table 1).
    pub fn max_picture_bits(&self) -> Bits {
        let kibibits = match self.width * self.height {
            ..=25_344 => 64,
            25_345..=101_376 => 256,
            101_377..=405_504 => 512,
            _ => 1024,
        };
        Bits(kibibits * 1024)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct PictureHeader {
    pub format: Format,
    pub temporal_reference: u16,
    pub intra: bool,
    pub round_down: bool,
}
