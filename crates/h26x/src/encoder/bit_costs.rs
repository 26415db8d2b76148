//! Code lengths, in bits, of all syntax elements except coefficients.

use std::array::from_fn;

use crate::bits::CoefficientCodes;
use crate::format::{PictureHeader, Standard};
use crate::macroblock::{Mode, Vector};
use crate::{h261, h263};

/// Exceeds twice the maximum vector component of the search, in half samples.
const MVD_TABLE_SIZE: usize = 512;
const MODES: [Mode; 5] = [
    Mode::Uncoded,
    Mode::Inter,
    Mode::Filtered,
    Mode::FourVectors,
    Mode::Intra,
];

/// Header bits by pattern: with the quantiser unchanged, and with a new one.
pub(super) type HeaderBits = [[u8; 64]; 2];

pub(super) struct BitCostTables {
    standard: Standard,
    /// Indexed by mode; the [`Mode::Uncoded`] entry is inter without a vector.
    headers: [HeaderBits; MODES.len()],
    /// Indexed modulo `MVD_TABLE_SIZE`. The first entries are repeated at the end for
    /// [`Self::neighbourhood_bits`].
    mvd_lengths: [u8; MVD_TABLE_SIZE + 4],
    pub coefficients: &'static CoefficientCodes,
}

impl BitCostTables {
    pub fn new(header: &PictureHeader) -> Self {
        let standard = header.format.standard;
        let header_bits = |mode, pattern, requantized| match standard {
            Standard::H261 => h261::header_bits(mode, mode != Mode::Uncoded, pattern, requantized),
            Standard::H263 => h263::header_bits(header, mode, pattern, requantized),
        };
        let difference_bits = |difference| match standard {
            Standard::H261 => h261::vector_bits(difference),
            Standard::H263 => {
                h263::VectorCoding::from_format(&header.format)
                    .encode_component(difference)
                    .1
            }
        };
        Self {
            standard,
            headers: MODES.map(|mode| {
                [false, true].map(|requantized| {
                    from_fn(|pattern| header_bits(mode, pattern as u8, requantized))
                })
            }),
            mvd_lengths: from_fn(|index| difference_bits((index as i16) << 7 >> 7) as u8),
            coefficients: match standard {
                Standard::H261 => &h261::COEFFICIENTS,
                Standard::H263 => &h263::COEFFICIENTS,
            },
        }
    }

    #[inline(always)]
    fn component_bits(&self, difference: i16) -> u32 {
        self.mvd_lengths[difference as usize % MVD_TABLE_SIZE].into()
    }

    /// Code lengths of the vector component differences from `difference - 2` to `difference + 2`.
    #[inline(always)]
    pub fn neighbourhood_bits(&self, difference: i16) -> [u32; 5] {
        let first = (difference - 2) as usize % MVD_TABLE_SIZE;
        from_fn(|i| self.mvd_lengths[first + i].into())
    }

    #[inline(always)]
    pub fn mvd_bits(&self, difference: Vector) -> u32 {
        self.component_bits(difference.x) + self.component_bits(difference.y)
    }

    /// Returns the header lengths of a coded macroblock and the total length of its vectors.
    #[inline(always)]
    pub fn inter_bits(
        &self,
        mode: Mode,
        vectors: &[Vector; 4],
        predictor: &h263::VectorPredictor,
    ) -> (&HeaderBits, u32) {
        let bits = |block: usize| self.mvd_bits(vectors[block] - predictor.predict(block, vectors));
        match mode {
            Mode::Inter if self.standard == Standard::H261 && vectors[0] == Vector::ZERO => {
                (&self.headers[0], 0)
            }
            Mode::Filtered => (&self.headers[2], bits(0)),
            Mode::FourVectors => (&self.headers[3], (0..4).map(bits).sum()),
            _ => (&self.headers[1], bits(0)),
        }
    }

    #[inline(always)]
    pub fn intra_header_bits(&self) -> &HeaderBits {
        &self.headers[4]
    }
}
