//! Predicting and coding motion vectors (clause 6.1.1, Annexes D and F).

use super::tables::MVD;
use crate::bits::{BitReader, BitWriter, SyntaxError, Vlc};
use crate::format::{Annexes, Format};
use crate::macroblock::{Macroblock, Vector};

static MVD_TABLE: Vlc = Vlc::new(&MVD);

/// The neighbouring vectors used to predict a macroblock's vectors.
#[derive(Clone, Copy)]
pub(crate) struct VectorPredictor {
    /// Vectors to the left of the upper and lower blocks.
    pub left: [Vector; 2],
    /// Vectors above the left block, above the right block, and above right of the macroblock.
    pub above: Option<[Vector; 3]>,
    /// Prediction for block 0, or for a macroblock's single vector.
    pub first: Vector,
}

impl VectorPredictor {
    /// `preceding` holds the earlier macroblocks of the segment.
    #[inline(always)]
    pub fn new(preceding: &[Macroblock], column: usize, columns: usize) -> Self {
        let left = preceding
            .last()
            .filter(|_| column > 0)
            .map_or([Vector::ZERO; 2], |left| [left.vectors[1], left.vectors[3]]);
        let above = preceding.len().checked_sub(columns).map(|index| {
            let above_right = if column + 1 < columns {
                preceding[index + 1].vectors[2]
            } else {
                Vector::ZERO
            };
            [
                preceding[index].vectors[2],
                preceding[index].vectors[3],
                above_right,
            ]
        });
        Self {
            left,
            above,
            first: above.map_or(left[0], |above| Vector::median(left[0], above[0], above[2])),
        }
    }

    /// Predicts from the left vector only, as in H.261.
    #[inline(always)]
    pub fn from_left(left: Vector) -> Self {
        Self {
            left: [left; 2],
            above: None,
            first: left,
        }
    }

    /// `vectors` holds the vectors of the blocks before `block`.
    #[inline(always)]
    pub fn predict(&self, block: usize, vectors: &[Vector; 4]) -> Vector {
        match (block, self.above) {
            (0, _) => self.first,
            (1, Some(above)) => Vector::median(vectors[0], above[1], above[2]),
            (1, None) => vectors[0],
            (2, _) => Vector::median(self.left[1], vectors[0], vectors[1]),
            _ => Vector::median(vectors[2], vectors[0], vectors[1]),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum VectorCoding {
    /// Differences wrap around the range −16…15.5.
    Wrapped,
    /// Annex D before H.263+: the same codes reach ±31.5.
    Extended,
    /// Annex D in H.263+: codes of any length (Table D.3).
    Reversible,
}

/// Exclusive bound of a vector component: the maximum picture width, in half samples.
const MAX_VECTOR_MAGNITUDE: i16 = 4096;

impl VectorCoding {
    #[inline(always)]
    pub fn from_format(format: &Format) -> Self {
        match (format.uses(Annexes::D), format.plus) {
            (false, _) => Self::Wrapped,
            (true, false) => Self::Extended,
            (true, true) => Self::Reversible,
        }
    }

    /// The bits and the length of one component's code.
    #[inline(always)]
    pub fn encode_component(self, difference: i16) -> (u32, u32) {
        if self == Self::Reversible && difference != 0 {
            let magnitude = u32::from(difference.unsigned_abs());
            let digits = (0..magnitude.ilog2())
                .rev()
                .fold(0, |code, bit| code << 2 | (magnitude >> bit & 1) << 1 | 1);
            return (
                digits << 2 | u32::from(difference < 0) << 1,
                2 * magnitude.ilog2() + 3,
            );
        }
        let difference = wrap_component(difference);
        let (code, sign_bits) = (
            MVD[usize::from(difference.unsigned_abs())],
            u32::from(difference != 0),
        );
        (
            u32::from(code.bits) << sign_bits | u32::from(difference < 0),
            u32::from(code.length) + sign_bits,
        )
    }

    #[inline(always)]
    pub fn write(self, writer: &mut BitWriter, difference: Vector) {
        for component in [difference.x, difference.y] {
            let (bits, length) = self.encode_component(component);
            writer.put(bits, length);
        }
        if self.needs_stuffing(difference) {
            writer.put_flag(true);
        }
    }

    #[inline(always)]
    pub fn read(self, reader: &mut BitReader, prediction: Vector) -> Result<Vector, SyntaxError> {
        let vector = Vector::new(
            self.read_component(reader, prediction.x)?,
            self.read_component(reader, prediction.y)?,
        );
        if self.needs_stuffing(vector - prediction) {
            reader.read_marker()?;
        }
        Ok(vector)
    }

    /// The codes of the difference (1, 1) are six 0 bits, which could emulate a start code.
    #[inline(always)]
    fn needs_stuffing(self, difference: Vector) -> bool {
        self == Self::Reversible && difference == Vector::new(1, 1)
    }

    #[inline(always)]
    fn read_component(self, reader: &mut BitReader, prediction: i16) -> Result<i16, SyntaxError> {
        if self == Self::Reversible {
            return read_reversible(reader, prediction);
        }
        let value = prediction + read_difference(reader)?;
        Ok(match self {
            Self::Extended if value < -63 => value + 64,
            Self::Extended if value > 63 => value - 64,
            Self::Extended => value,
            _ => wrap_component(value),
        })
    }
}

#[inline(always)]
fn wrap_component(value: i16) -> i16 {
    value << 10 >> 10
}

/// Reads one signed MVD code. H.261 uses the same table.
#[inline(always)]
pub(crate) fn read_difference(reader: &mut BitReader) -> Result<i16, SyntaxError> {
    let word = reader.peek();
    let (magnitude, length) = MVD_TABLE.look_up(word);
    reader.skip(length + u32::from(magnitude != 0));
    let sign = ((word << length) as i64 >> 63) as i16;
    if length == 0 {
        Err(SyntaxError)
    } else {
        Ok((magnitude as i16 ^ sign) - sign)
    }
}

fn read_reversible(reader: &mut BitReader, prediction: i16) -> Result<i16, SyntaxError> {
    if reader.read_flag() {
        return Ok(prediction);
    }
    let mut magnitude = 1;
    while magnitude < MAX_VECTOR_MAGNITUDE {
        let (digit, more) = (reader.read_flag(), reader.read_flag());
        if !more {
            let value = if digit {
                prediction - magnitude
            } else {
                prediction + magnitude
            };
            return if value.abs() < MAX_VECTOR_MAGNITUDE {
                Ok(value)
            } else {
                Err(SyntaxError)
            };
        }
        magnitude = 2 * magnitude + i16::from(digit);
    }
    Err(SyntaxError)
}
