/// Finds start codes (a run of 0 bits followed by a 1 bit) at any bit position. Yields the position
/// after the 1 bit.
///
/// The data is treated as if preceded by a zero byte, because a picture that is not byte-aligned
/// leaves the first bits of its start code in the previous picture.
pub struct StartCodes<'a> {
    data: &'a [u8],
    min_zero_bits: u32,
    byte_offset: usize,
}

impl<'a> StartCodes<'a> {
    /// `min_zero_bits` must be at least 15, so that every start code contains a zero byte.
    pub fn new(data: &'a [u8], min_zero_bits: u32) -> Self {
        Self {
            data,
            min_zero_bits,
            byte_offset: 0,
        }
    }
}

impl Iterator for StartCodes<'_> {
    type Item = usize;

    fn next(&mut self) -> Option<usize> {
        loop {
            let first = self.byte_offset + memchr::memchr(0, &self.data[self.byte_offset..])?;
            let zero_bytes = self.data[first..].iter().position(|&byte| byte != 0)?;
            self.byte_offset = first + zero_bytes;
            let zero_bits_before = first
                .checked_sub(1)
                .map_or(8, |byte| self.data[byte].trailing_zeros());
            let zero_bits_after = self.data[self.byte_offset].leading_zeros();
            if 8 * zero_bytes + (zero_bits_before + zero_bits_after) as usize
                >= self.min_zero_bits as usize
            {
                return Some(8 * self.byte_offset + zero_bits_after as usize + 1);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_unaligned_start_codes_and_ignores_shorter_zero_runs() {
        let data = [0xff, 0xf0, 0x00, 0x1f, 0xf0, 0x00, 0x3f, 0x00, 0x00];
        assert_eq!(StartCodes::new(&data, 15).collect::<Vec<_>>(), [28]);
        assert_eq!(StartCodes::new(&data, 16).count(), 0);
    }
}
