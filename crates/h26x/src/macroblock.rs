//! The macroblock representation shared by the encoder and decoder.

use std::ops::{Add, Sub};

pub(super) use super::dsp::Coefficient;

/// A motion vector in half samples, also for H.261.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(align(4))]
pub struct Vector {
    pub x: i16,
    pub y: i16,
}

impl Vector {
    pub const ZERO: Self = Self::new(0, 0);

    #[inline(always)]
    pub const fn new(x: i16, y: i16) -> Self {
        Self { x, y }
    }

    #[inline(always)]
    pub(super) fn median(a: Self, b: Self, c: Self) -> Self {
        let median = |a: i16, b: i16, c: i16| a.min(b).max(a.max(b).min(c));
        Self::new(median(a.x, b.x, c.x), median(a.y, b.y, c.y))
    }
}

impl Add for Vector {
    type Output = Self;

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self::new(self.x + other.x, self.y + other.y)
    }
}

impl Sub for Vector {
    type Output = Self;

    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        Self::new(self.x - other.x, self.y - other.y)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    Uncoded,
    Inter,
    /// Inter, through H.261's loop filter.
    Filtered,
    /// Inter, with a vector for each luma block.
    FourVectors,
    Intra,
    /// Lost or corrupt, and concealed by the decoder.
    Concealed,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Macroblock {
    pub mode: Mode,
    pub quantizer: u8,
    /// Index of the first macroblock of the GOB or slice. Prediction does not cross this boundary.
    pub(super) segment: u16,
    /// One vector per luma block; zero for intra.
    pub(super) vectors: [Vector; 4],
    /// Index of the first coefficient in the picture's list. `coefficient_counts` holds the count
    /// per block.
    pub(super) first_coefficient: u32,
    pub(super) coefficient_counts: [u8; 6],
}

impl Macroblock {
    pub(super) const LOST: Self = Self {
        mode: Mode::Concealed,
        quantizer: 0,
        segment: 0,
        vectors: [Vector::ZERO; 4],
        first_coefficient: 0,
        coefficient_counts: [0; 6],
    };

    /// Returns the mean of the four luma block vectors.
    pub fn vector(&self) -> Vector {
        let [a, b, c, d] = self.vectors;
        let sum = a + b + c + d;
        Vector::new(sum.x / 4, sum.y / 4)
    }

    pub fn is_coded(&self) -> bool {
        !matches!(self.mode, Mode::Uncoded | Mode::Concealed)
    }

    /// Yields the index and coefficient count of each non-empty block.
    #[inline(always)]
    pub(super) fn coded_blocks(&self) -> impl Iterator<Item = (usize, usize)> {
        let [a, b, c, d, e, f] = self.coefficient_counts;
        let mut counts = u64::from_le_bytes([a, b, c, d, e, f, 0, 0]);
        std::iter::from_fn(move || {
            let block = (counts != 0).then(|| counts.trailing_zeros() as usize / 8)?;
            let count = counts >> (8 * block) & 0xff;
            counts ^= count << (8 * block);
            Some((block, count as usize))
        })
    }

    pub(super) fn block_coefficients<'a>(
        &self,
        block: usize,
        coefficients: &'a [Coefficient],
    ) -> &'a [Coefficient] {
        let offset: usize = self.coefficient_counts[..block]
            .iter()
            .copied()
            .map(usize::from)
            .sum();
        &coefficients[self.first_coefficient as usize + offset..]
            [..self.coefficient_counts[block].into()]
    }
}

/// The coded block pattern bit of `block`.
#[inline(always)]
pub(super) const fn pattern_bit(block: usize) -> u8 {
    32 >> block
}

/// Yields the indices of the blocks in `pattern`, in bitstream order.
#[inline(always)]
pub(super) fn iter_blocks(pattern: u8) -> impl Iterator<Item = usize> {
    // Reversed, since the lowest bit is cheaper to find and to clear than the highest.
    const REVERSED: [u8; 64] = {
        let (mut table, mut pattern) = ([0; 64], 0);
        while pattern < 64 {
            table[pattern] = (pattern as u8).reverse_bits() >> 2;
            pattern += 1;
        }
        table
    };
    iter_set_bits(REVERSED[usize::from(pattern) % 64].into()).map(|block| block.min(5))
}

/// Yields the indices of the set bits of `mask`, in ascending order.
#[inline(always)]
pub(super) fn iter_set_bits(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let bit = (mask != 0).then(|| mask.trailing_zeros() as usize % 64)?;
        mask &= mask - 1;
        Some(bit)
    })
}
