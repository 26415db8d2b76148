//! The properties of the mosaic and its pads, which `mcucompositor` forwards.

use std::time::Duration;

use gst::glib;

use ratecontrol_core::control::macroblock::mixing::{self, MACROBLOCK_SIZE, Rect};

/// Maximum width and height of a mosaic or a tile, in pixels.
pub(super) const MAX_SIDE: i32 = 8192;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRateControlMixPolicy")]
pub(crate) enum Policy {
    #[enum_value(name = "Plain TMN8 over the whole mosaic", nick = "direct")]
    Direct,
    #[enum_value(name = "Skip tiles in which little has changed", nick = "skip")]
    Skip,
    #[enum_value(name = "Skip, and favour active tiles", nick = "activity")]
    Activity,
    #[default]
    #[enum_value(name = "Skip, and favour active tiles and faces", nick = "faces")]
    Faces,
}

impl From<Policy> for mixing::Policy {
    fn from(policy: Policy) -> Self {
        match policy {
            Policy::Direct => Self::Direct,
            Policy::Skip => Self::Skip,
            Policy::Activity => Self::Activity,
            Policy::Faces => Self::Faces,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRateControlMixLayout")]
pub(crate) enum Arrangement {
    #[default]
    #[enum_value(name = "Tiles of equal size", nick = "grid")]
    Grid,
    #[enum_value(
        name = "A large speaker tile, with the other tiles to its right and below",
        nick = "speaker"
    )]
    Speaker,
}

impl From<Arrangement> for mixing::Arrangement {
    fn from(arrangement: Arrangement) -> Self {
        match arrangement {
            Arrangement::Grid => Self::Grid,
            Arrangement::Speaker => Self::Speaker,
        }
    }
}

/// The mosaic's pixel aspect ratio, if downstream does not constrain it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum PixelAspect {
    #[default]
    FirstParticipant,
    Square,
    /// 12:11 at the standard sizes, as H.261 and H.263 require, and square at other sizes.
    H26xStandard,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Settings {
    pub policy: Policy,
    pub layout: Arrangement,
    pub speaker: i32,
    pub pixel_aspect: PixelAspect,
    pub stall_timeout: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            policy: Policy::default(),
            layout: Arrangement::default(),
            speaker: -1,
            pixel_aspect: PixelAspect::default(),
            stall_timeout: 2000,
        }
    }
}

impl Settings {
    pub fn speaker(&self) -> Option<u32> {
        self.speaker.try_into().ok()
    }

    pub fn stall_timeout(&self) -> Option<Duration> {
        (self.stall_timeout > 0).then(|| Duration::from_millis(self.stall_timeout.into()))
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Placement {
    pub xpos: i32,
    pub ypos: i32,
    pub width: i32,
    pub height: i32,
    pub priority: f64,
}

impl Default for Placement {
    fn default() -> Self {
        Self {
            xpos: -1,
            ypos: -1,
            width: 0,
            height: 0,
            priority: 1.0,
        }
    }
}

impl Placement {
    pub fn is_automatic(&self) -> bool {
        self.xpos < 0 && self.ypos < 0
    }

    /// Returns the cell of an explicitly positioned tile for a picture of `size`. `pixel_aspect` is
    /// the picture's pixel width relative to the mosaic's.
    pub fn cell(&self, size: (usize, usize), pixel_aspect: f64) -> Rect {
        let aspect = pixel_aspect * size.0 as f64 / size.1 as f64;
        let (width, height) = match (f64::from(self.width), f64::from(self.height)) {
            (0.0, 0.0) => (size.0 as f64, size.1 as f64),
            (width, 0.0) => (width, width / aspect),
            (0.0, height) => (height * aspect, height),
            explicit_size => explicit_size,
        };
        let align_to_macroblock = |position: i32| {
            (position.max(0) as usize + MACROBLOCK_SIZE / 2) / MACROBLOCK_SIZE * MACROBLOCK_SIZE
        };
        let round_to_even = |length: f64| {
            (length.round() as usize)
                .clamp(2, MAX_SIDE as usize)
                .next_multiple_of(2)
        };
        Rect {
            x: align_to_macroblock(self.xpos),
            y: align_to_macroblock(self.ypos),
            width: round_to_even(width),
            height: round_to_even(height),
        }
    }
}
