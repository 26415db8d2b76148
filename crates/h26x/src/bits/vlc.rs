//! Variable-length codes, converted to lookup tables at compile time.

use super::{BitReader, SyntaxError};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Code {
    pub bits: u16,
    pub length: u8,
}

impl Code {
    /// Parses binary digits as printed in the standards. An empty string gives an unused code of
    /// length 0.
    pub const fn parse(digits: &str) -> Self {
        let (digits, mut bits, mut i) = (digits.as_bytes(), 0, 0);
        while i < digits.len() {
            bits = bits << 1 | (digits[i] - b'0') as u16;
            i += 1;
        }
        Self {
            bits,
            length: digits.len() as u8,
        }
    }
}

pub const fn parse_codes<const N: usize>(digits: [&str; N]) -> [Code; N] {
    let (mut codes, mut i) = ([Code::parse(""); N], 0);
    while i < N {
        codes[i] = Code::parse(digits[i]);
        i += 1;
    }
    codes
}

/// Maximum number of bits after the first 1 bit in any H.261 or H.263 code.
const TAIL_BITS: u32 = 6;
const MAX_ZEROS: usize = 15;

/// A decoding table, indexed by the number of leading zeros and then by the bits after the first 1
/// bit. This keeps it small enough for the L1 cache.
pub struct Vlc([[(u16, u8); 1 << TAIL_BITS]; MAX_ZEROS + 1]);

impl Vlc {
    /// The symbol of each code is its index in `codes`.
    pub const fn new(codes: &[Code]) -> Self {
        let (mut table, mut i) = (Self([[(0, 0); _]; _]), 0);
        while i < codes.len() {
            table.insert(codes[i], i as u16);
            i += 1;
        }
        table
    }

    const fn insert(&mut self, code: Code, symbol: u16) {
        if code.length == 0 {
            return;
        }
        let tail = code.bits.ilog2();
        let zeros = (code.length as u32 - tail - 1) as usize;
        let first = ((code.bits - (1 << tail)) << (TAIL_BITS - tail)) as usize;
        let mut i = first;
        while i < first + (1 << (TAIL_BITS - tail)) {
            assert!(self.0[zeros][i].1 == 0, "one code is a prefix of another");
            self.0[zeros][i] = (symbol, code.length);
            i += 1;
        }
    }

    /// Returns the symbol of the left-aligned code in `word` and its length, which is 0 for an
    /// invalid code.
    #[inline(always)]
    pub fn look_up(&self, word: u64) -> (u16, u32) {
        let zeros = (word | 1 << (63 - MAX_ZEROS)).leading_zeros();
        let tail = (word << zeros) >> (63 - TAIL_BITS);
        let (symbol, length) =
            self.0[zeros as usize % (MAX_ZEROS + 1)][tail as usize % (1 << TAIL_BITS)];
        (symbol, length.into())
    }

    #[inline(always)]
    pub fn read(&self, reader: &mut BitReader) -> Result<usize, SyntaxError> {
        let (symbol, length) = self.look_up(reader.peek());
        reader.skip(length);
        if length == 0 {
            Err(SyntaxError)
        } else {
            Ok(symbol.into())
        }
    }
}

/// Codes without their sign bit, indexed by run and then by level minus 1.
pub type RunCodes = &'static [&'static [&'static str]];

/// Size of the level dimension. Levels from `LEVEL_COUNT - 1` up always use the escape code.
const LEVEL_COUNT: usize = 32;

/// Transform coefficient code tables for decoding, encoding and rate estimation.
pub struct CoefficientCodes {
    /// Symbols are `LAST | run << 8 | level`, or else `ESCAPE` or `END`.
    pub vlc: Vlc,
    /// Indexed by level, run and the LAST flag. Includes the sign bit of a positive level.
    codes: [[[Code; 2]; 64]; LEVEL_COUNT],
    bit_costs: [[[u8; 2]; 64]; LEVEL_COUNT],
}

impl CoefficientCodes {
    pub const LAST: u16 = 1 << 15;
    pub const ESCAPE: u16 = 0;
    pub const END: u16 = Self::LAST;

    /// A block ends either with a code from `last`, or with `end` after a code from `inner`.
    pub const fn new(
        inner: RunCodes,
        last: RunCodes,
        end: Code,
        escape: Code,
        escaped_bits: u8,
    ) -> Self {
        let escaped = escape.length + escaped_bits;
        let mut table = Self {
            vlc: Vlc::new(&[]),
            codes: [[[Code::parse(""); 2]; 64]; LEVEL_COUNT],
            bit_costs: [[[escaped, escaped + end.length]; 64]; LEVEL_COUNT],
        };
        table.vlc.insert(escape, Self::ESCAPE);
        table.vlc.insert(end, Self::END);
        table.add_codes(inner, false, end.length);
        table.add_codes(last, true, 0);
        table
    }

    const fn add_codes(&mut self, runs: RunCodes, last: bool, end_bits: u8) {
        let mut run = 0;
        while run < runs.len() {
            let mut level = 1;
            while level <= runs[run].len() {
                let code = Code::parse(runs[run][level - 1]);
                self.vlc
                    .insert(code, (last as u16 * Self::LAST) | (run << 8 | level) as u16);
                self.codes[level][run][last as usize] = Code {
                    bits: code.bits << 1,
                    length: code.length + 1,
                };
                self.bit_costs[level][run][last as usize] = code.length + 1;
                if end_bits > 0 {
                    self.bit_costs[level][run][1] = code.length + 1 + end_bits;
                }
                level += 1;
            }
            run += 1;
        }
    }

    /// Returns the code including its sign bit, or `None` if the escape code is required.
    #[inline(always)]
    pub fn find_code(&self, run: u8, level: i16, last: bool) -> Option<Code> {
        let magnitude = usize::from(level.unsigned_abs()).min(LEVEL_COUNT - 1);
        let code = self.codes[magnitude][usize::from(run) % 64][usize::from(last)];
        (code.length > 0).then(|| Code {
            bits: code.bits | u16::from(level < 0),
            ..code
        })
    }

    /// Code lengths in bits for a level of `magnitude`, indexed by run and the LAST flag.
    #[inline(always)]
    pub fn bit_costs(&self, magnitude: u32) -> &[[u8; 2]; 64] {
        &self.bit_costs[(magnitude as usize).min(LEVEL_COUNT - 1)]
    }
}
