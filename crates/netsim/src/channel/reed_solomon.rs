//! The invertible Reed-Solomon (8,4) code over GF(16): RS(15,11), shortened.
//!
//! Four symbols fill a `u16`, the first in the top nibble.

use std::sync::LazyLock;

/// x⁴ + x + 1.
const FIELD_POLYNOMIAL: u16 = 0b1_0011;
/// The polynomial with roots α¹…α⁴, without its leading 1.
const GENERATOR: [u16; 4] = [13, 12, 8, 7];

fn multiply(a: u16, b: u16) -> u16 {
    (0..4).rev().fold(0, |product, bit| {
        let doubled = (product << 1) ^ ((product >> 3) * FIELD_POLYNOMIAL);
        doubled ^ (a * (b >> bit & 1))
    })
}

fn divide_by_generator(data: u16) -> u16 {
    (0..4).fold(data, |remainder, _| {
        let multiple = GENERATOR.map(|coefficient| multiply(coefficient, remainder >> 12));
        (remainder << 4) ^ multiple.iter().fold(0, |block, symbol| block << 4 | symbol)
    })
}

/// Lookup tables over all 2¹⁶ blocks.
struct Tables {
    parity: Vec<u16>,
    data: Vec<u16>,
    /// Indexed by syndrome: the data half of the unique error pattern of at most two symbols.
    data_error: Vec<Option<u16>>,
}

static TABLES: LazyLock<Tables> = LazyLock::new(|| {
    let parity: Vec<u16> = (0..=u16::MAX).map(divide_by_generator).collect();
    let mut data = vec![0; parity.len()];
    for block in 0..=u16::MAX {
        data[usize::from(parity[usize::from(block)])] = block;
    }
    let mut data_error = vec![None; parity.len()];
    let single_errors =
        || (0..8).flat_map(|position| (0..16u32).map(move |error| error << (4 * position)));
    for pattern in
        single_errors().flat_map(|first| single_errors().map(move |second| first ^ second))
    {
        let (data_pattern, parity_pattern) = ((pattern >> 16) as u16, pattern as u16);
        data_error[usize::from(parity[usize::from(data_pattern)] ^ parity_pattern)] =
            Some(data_pattern);
    }
    Tables {
        parity,
        data,
        data_error,
    }
});

pub(super) fn parity(data: u16) -> u16 {
    TABLES.parity[usize::from(data)]
}

/// Returns the data block whose parity is `parity`.
pub(super) fn invert_parity(parity: u16) -> u16 {
    TABLES.data[usize::from(parity)]
}

/// Returns the data of the code word within distance 2 of the received word, if one exists.
pub(super) fn correct_errors(data: u16, received_parity: u16) -> Option<u16> {
    TABLES.data_error[usize::from(parity(data) ^ received_parity)].map(|error| data ^ error)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encode_word(data: u16) -> u32 {
        u32::from(data) << 16 | u32::from(parity(data))
    }

    fn split_symbols(word: u32) -> [u16; 8] {
        std::array::from_fn(|index| (word >> (28 - 4 * index) & 15) as u16)
    }

    #[test]
    fn code_words_have_the_four_roots() {
        assert_eq!(parity(0x1234), 0x4981);
        for data in 0..=u16::MAX {
            for root in [2, 4, 8, 3] {
                let horner = |sum, symbol| multiply(sum, root) ^ symbol;
                assert_eq!(
                    split_symbols(encode_word(data)).into_iter().fold(0, horner),
                    0
                );
            }
        }
    }

    #[test]
    fn minimum_distance_is_five() {
        let weight = |data| {
            split_symbols(encode_word(data))
                .iter()
                .filter(|&&symbol| symbol != 0)
                .count()
        };
        assert_eq!((1..=u16::MAX).map(weight).min(), Some(5));
    }

    #[test]
    fn parity_is_invertible() {
        assert!((0..=u16::MAX).all(|data| invert_parity(parity(data)) == data));
    }

    #[test]
    fn every_pattern_of_up_to_two_errors_is_corrected() {
        let mut patterns = vec![0u32];
        for first in 0..8 {
            for a in 1..16 {
                patterns.push(a << (4 * first));
                for second in 0..first {
                    patterns.extend((1..16).map(|b| a << (4 * first) | b << (4 * second)));
                }
            }
        }
        assert_eq!(patterns.len(), 1 + 8 * 15 + 28 * 15 * 15);
        for data in (0..=u16::MAX).step_by(251) {
            for pattern in &patterns {
                let received = encode_word(data) ^ pattern;
                assert_eq!(
                    correct_errors((received >> 16) as u16, received as u16),
                    Some(data)
                );
            }
        }
    }

    #[test]
    fn other_syndromes_are_uncorrectable() {
        assert_eq!(
            (0..=u16::MAX)
                .filter_map(|received_parity| correct_errors(0, received_parity))
                .count(),
            6421
        );
    }
}
