//! Finds picture boundaries in a byte stream that arrives in chunks of any size.

use super::parse::END_OF_SEQUENCE;
use crate::bits::{BitReader, StartCodes};
use crate::format::{MAX_PICTURE_BYTES, Standard};

/// Maximum number of bytes spanned by a start code and its group number.
const START_CODE_BYTES: usize = 4;

pub struct Splitter {
    standard: Standard,
    /// Bytes of the current picture scanned so far.
    length: usize,
    /// The latest chunk, preceded by the tail of the earlier data because a start code may span two
    /// chunks.
    window: Vec<u8>,
    /// The bit position in the picture of the latest start code, and its group number.
    last_start_code: Option<(usize, u32)>,
}

impl Splitter {
    pub fn new(standard: Standard) -> Self {
        Self {
            standard,
            length: 0,
            window: Vec::new(),
            last_start_code: None,
        }
    }

    /// Number of bytes of the current picture scanned so far.
    pub fn length(&self) -> usize {
        self.length
    }

    /// Resets the state so that the next byte starts a picture.
    pub fn reset(&mut self) {
        (self.length, self.last_start_code) = (0, None);
        self.window.clear();
    }

    /// Scans `chunk`, the bytes that follow [`length`](Self::length). If the next picture starts,
    /// returns the length of the current one and resets. A decreasing group number marks the start
    /// of a picture whose header is lost.
    pub fn push(&mut self, chunk: &[u8]) -> Option<usize> {
        self.window
            .drain(..self.window.len().saturating_sub(2 * START_CODE_BYTES));
        let offset = self.length - self.window.len();
        self.window.extend_from_slice(chunk);
        self.length += chunk.len();
        let end = self
            .find_end(offset)
            .or((self.length >= MAX_PICTURE_BYTES).then_some(self.length))?;
        self.reset();
        Some(end)
    }

    fn find_end(&mut self, offset: usize) -> Option<usize> {
        let (zeros, number_bits) = (
            self.standard.start_code_zeros(),
            self.standard.group_number_bits(),
        );
        let bits = 8 * self.window.len();
        for start in StartCodes::new(&self.window, zeros)
            .take_while(|start| start + number_bits as usize <= bits)
        {
            let position = 8 * offset + start;
            let is_truncated = offset > 0 && start <= zeros as usize;
            if is_truncated
                || self
                    .last_start_code
                    .is_some_and(|(previous_position, _)| position <= previous_position)
            {
                continue;
            }
            let group_number = BitReader::new(&self.window, start..start).read(number_bits);
            if u64::from(group_number) >= END_OF_SEQUENCE {
                continue;
            }
            if self.last_start_code.is_some_and(|(_, previous_number)| {
                group_number == 0 || group_number < previous_number
            }) {
                return Some((position - zeros as usize - 1).div_ceil(8));
            }
            self.last_start_code = Some((position, group_number));
        }
        None
    }
}
