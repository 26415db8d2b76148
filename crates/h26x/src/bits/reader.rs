use std::ops::Range;

/// The bitstream violates the syntax.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SyntaxError;

/// Reads the bits between two start codes. Reading past the end does not panic, so callers need
/// [`check_overrun`](Self::check_overrun) only once per macroblock.
#[derive(Clone, Copy)]
pub struct BitReader<'a> {
    data: &'a [u8],
    position: usize,
    /// Cached result of [`Self::peek`].
    word: u64,
    end: usize,
    /// All bits in `padding_start..end` are zero.
    padding_start: usize,
}

impl<'a> BitReader<'a> {
    pub fn new(data: &'a [u8], bits: Range<usize>) -> Self {
        let is_set = |bit: &usize| data[bit / 8] & 0x80 >> (bit % 8) != 0;
        let padding = bits
            .clone()
            .rfind(is_set)
            .map_or(bits.start, |last| last + 1);
        Self {
            data,
            position: bits.start,
            word: load_word(data, bits.start),
            end: bits.end,
            padding_start: padding,
        }
    }

    /// Returns at least the next 32 bits, left-aligned.
    #[inline(always)]
    pub fn peek(&self) -> u64 {
        self.word
    }

    /// Skips `length` bits, at most 25. The load address does not depend on `length`, so the load
    /// can overlap the table lookup that produces `length`.
    #[inline(always)]
    pub fn skip(&mut self, length: u32) {
        debug_assert!(length <= 25);
        self.word = load_word(self.data, self.position) << length;
        self.position += length as usize;
    }

    #[inline(always)]
    pub fn position(&self) -> usize {
        self.position
    }

    #[inline(always)]
    pub fn seek(&mut self, position: usize) {
        (self.position, self.word) = (position, load_word(self.data, position));
    }

    /// Reads `length` bits, from 1 to 25.
    #[inline(always)]
    pub fn read(&mut self, length: u32) -> u32 {
        let value = self.peek() >> (64 - length);
        self.skip(length);
        value as u32
    }

    #[inline(always)]
    pub fn read_signed(&mut self, length: u32) -> i32 {
        (self.read(length) << (32 - length)) as i32 >> (32 - length)
    }

    #[inline(always)]
    pub fn read_flag(&mut self) -> bool {
        self.read(1) == 1
    }

    /// Reads a marker bit, which must be 1.
    pub fn read_marker(&mut self) -> Result<(), SyntaxError> {
        if self.read_flag() {
            Ok(())
        } else {
            Err(SyntaxError)
        }
    }

    /// Reads a 5-bit quantiser, which must be non-zero.
    pub fn read_quantizer(&mut self) -> Result<u8, SyntaxError> {
        match self.read(5) {
            0 => Err(SyntaxError),
            quantizer => Ok(quantizer as u8),
        }
    }

    /// Reads the spare bytes at the end of a header, each preceded by a 1 bit, and returns the
    /// last.
    pub fn read_spare_bytes(&mut self) -> Result<Option<u8>, SyntaxError> {
        let mut last = None;
        while self.read_flag() {
            last = Some(self.read(8) as u8);
            self.check_overrun()?;
        }
        self.check_overrun().map(|()| last)
    }

    /// Whether any bits other than zero padding remain.
    #[inline(always)]
    pub fn has_more(&self) -> bool {
        self.position < self.padding_start
    }

    /// Fails if `position` is past `end`.
    #[inline(always)]
    pub fn check_overrun(&self) -> Result<(), SyntaxError> {
        if self.position <= self.end {
            Ok(())
        } else {
            Err(SyntaxError)
        }
    }
}

/// Loads at least 57 bits starting at `position`, left-aligned.
#[inline(always)]
fn load_word(data: &[u8], position: usize) -> u64 {
    let byte = position / 8;
    let word = match data.get(byte..byte + 8).and_then(<[u8]>::first_chunk) {
        Some(bytes) => u64::from_be_bytes(*bytes),
        None => load_last_word(data, byte),
    };
    word << (position % 8)
}

#[cold]
fn load_last_word(data: &[u8], byte: usize) -> u64 {
    let rest = data.get(byte..).unwrap_or_default();
    let mut word = [0; 8];
    word[..rest.len()].copy_from_slice(rest);
    u64::from_be_bytes(word)
}
