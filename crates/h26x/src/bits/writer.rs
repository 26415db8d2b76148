use super::Code;

#[derive(Default)]
pub struct BitWriter {
    bytes: Vec<u8>,
    /// The low `pending_bits` bits are not yet appended to `bytes`.
    word: u64,
    pending_bits: u32,
}

/// A saved [`BitWriter`] state for [`BitWriter::rewind`].
#[derive(Clone, Copy)]
pub struct Checkpoint {
    length: usize,
    word: u64,
    pending_bits: u32,
}

impl BitWriter {
    /// `value` must fit in `length` bits, at most 32.
    #[inline(always)]
    pub fn put(&mut self, value: u32, length: u32) {
        debug_assert!(u64::from(value) < 1 << length);
        self.word = self.word << length | u64::from(value);
        self.pending_bits += length;
        if self.pending_bits >= 32 {
            self.pending_bits -= 32;
            self.bytes
                .extend_from_slice(&((self.word >> self.pending_bits) as u32).to_be_bytes());
        }
    }

    #[inline(always)]
    pub fn put_code(&mut self, code: Code) {
        self.put(code.bits.into(), code.length.into());
    }

    #[inline(always)]
    pub fn put_flag(&mut self, flag: bool) {
        self.put(flag.into(), 1);
    }

    /// Bits written so far.
    #[inline(always)]
    pub fn position(&self) -> usize {
        self.bytes.len() * 8 + self.pending_bits as usize
    }

    /// Pads with zeros to a byte boundary.
    pub fn align(&mut self) {
        self.put(0, self.pending_bits.wrapping_neg() % 8);
        while self.pending_bits > 0 {
            self.pending_bits -= 8;
            self.bytes.push((self.word >> self.pending_bits) as u8);
        }
    }

    /// The bytes written up to the last [`align`](Self::align).
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint {
            length: self.bytes.len(),
            word: self.word,
            pending_bits: self.pending_bits,
        }
    }

    pub fn rewind(&mut self, checkpoint: Checkpoint) {
        self.bytes.truncate(checkpoint.length);
        (self.word, self.pending_bits) = (checkpoint.word, checkpoint.pending_bits);
    }

    pub fn clear(&mut self) {
        self.rewind(Checkpoint {
            length: 0,
            word: 0,
            pending_bits: 0,
        });
    }
}
