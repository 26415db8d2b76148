//! Quantised coefficients: scan orders and dequantisation.

use super::macroblock::Coefficient;

/// A coefficient scan order.
pub(super) struct Scan {
    pub positions: [u8; 64],
}

impl Scan {
    const fn new(mut positions: [u8; 64], transpose: bool) -> Self {
        let mut index = 0;
        while transpose && index < 64 {
            positions[index] = positions[index] % 8 * 8 + positions[index] / 8;
            index += 1;
        }
        Self { positions }
    }

    /// The [`Coefficient::position`] of the coefficient sent at `index`.
    #[inline(always)]
    pub fn position(&self, index: usize) -> u8 {
        self.positions[index % 64] % 64
    }
}

// Both tables count `8 * vertical frequency + horizontal frequency`, as the standards do.
#[rustfmt::skip]
const ZIGZAG_ORDER: [u8; 64] = [
    0, 1, 8, 16, 9, 2, 3, 10, 17, 24, 32, 25, 18, 11, 4, 5,
    12, 19, 26, 33, 40, 48, 41, 34, 27, 20, 13, 6, 7, 14, 21, 28,
    35, 42, 49, 56, 57, 50, 43, 36, 29, 22, 15, 23, 30, 37, 44, 51,
    58, 59, 52, 45, 38, 31, 39, 46, 53, 60, 61, 54, 47, 55, 62, 63,
];
#[rustfmt::skip]
const HORIZONTAL_ORDER: [u8; 64] = [
    0, 1, 2, 3, 8, 9, 16, 17, 10, 11, 4, 5, 6, 7, 15, 14,
    13, 12, 19, 18, 24, 25, 32, 33, 26, 27, 20, 21, 22, 23, 28, 29,
    30, 31, 34, 35, 40, 41, 48, 49, 42, 43, 36, 37, 38, 39, 44, 45,
    46, 47, 50, 51, 56, 57, 58, 59, 52, 53, 54, 55, 60, 61, 62, 63,
];

pub(super) static ZIGZAG: Scan = Scan::new(ZIGZAG_ORDER, true);
pub(super) static ALTERNATE_HORIZONTAL: Scan = Scan::new(HORIZONTAL_ORDER, true);
pub(super) static ALTERNATE_VERTICAL: Scan = Scan::new(HORIZONTAL_ORDER, false);

/// A quantised coefficient that is not zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Level {
    /// Index in scan order.
    pub index: u8,
    pub value: i16,
}

/// A block's levels in scan order. Filled from the back, in the order of the trellis traceback.
#[derive(Clone)]
pub(super) struct BlockLevels {
    start: usize,
    levels: [Level; 64],
}

impl Default for BlockLevels {
    fn default() -> Self {
        Self {
            start: 64,
            levels: [Level::default(); 64],
        }
    }
}

impl BlockLevels {
    #[inline(always)]
    pub fn clear(&mut self) {
        self.start = 64;
    }

    #[inline(always)]
    pub fn push_front(&mut self, level: Level) {
        self.start -= 1;
        self.levels[self.start % 64] = level;
    }

    #[inline(always)]
    pub fn as_slice(&self) -> &[Level] {
        &self.levels[self.start..]
    }

    /// Yields `(run, level, last)` for each level of a block whose scan starts at index `first`.
    #[inline(always)]
    pub fn runs(&self, first: u8) -> impl Iterator<Item = (u8, i16, bool)> {
        let mut next = first;
        self.as_slice().iter().enumerate().map(move |(i, level)| {
            let run = level.index - std::mem::replace(&mut next, level.index + 1);
            (run, level.value, self.start + i == 63)
        })
    }
}

/// Which neighbour an intra macroblock predicts its coefficients from (H.263 Annex I).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum IntraMode {
    /// Predicts only the DC, from both neighbours.
    #[default]
    Dc,
    Above,
    Left,
}

/// The quantised residual of a macroblock.
#[derive(Clone, Default)]
pub(super) struct Levels {
    /// Coded block pattern. The contents of the other `blocks` are unspecified.
    pub pattern: u8,
    pub blocks: [BlockLevels; 6],
    /// INTRADC levels from 1 to 254; unused with Annex I.
    pub dc: [u8; 6],
    pub intra_mode: IntraMode,
}

/// Level 128 is coded as 255, which prevents start code emulation.
#[inline(always)]
pub(super) fn encode_dc(level: u8) -> u32 {
    if level == 128 { 255 } else { level.into() }
}

#[inline(always)]
pub(super) fn decode_dc(code: u32) -> Coefficient {
    Coefficient {
        position: 0,
        value: 8 * if code == 255 { 128 } else { code as i16 },
    }
}

#[inline(always)]
pub(super) fn clip_coefficient(value: i32) -> i16 {
    #[cold]
    fn mark_cold_path() {}

    if (-2048..2048).contains(&value) {
        return value as i16;
    }
    mark_cold_path();
    value.clamp(-2048, 2047) as i16
}

/// Dequantises a `level` of the zigzag scan.
#[inline(always)]
pub(super) fn dequantize(level: Level, quantizer: u8) -> Coefficient {
    let (value, quantizer) = (i32::from(level.value), i32::from(quantizer));
    let offset = ((quantizer - 1) | 1) * (value >> 31 | 1);
    Coefficient {
        position: ZIGZAG.position(level.index.into()),
        value: clip_coefficient(2 * quantizer * value + offset),
    }
}
