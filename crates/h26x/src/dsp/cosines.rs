//! Constants shared by all implementations of the DCT.

/// cos(kπ/16) / 2 in 15 bits, for the forward transform.
pub(super) const HALF_COSINES: [i16; 8] = [0, 16069, 15137, 13623, 11585, 9102, 6270, 3196];
/// cos(kπ/16) √2 in 14 bits, for the inverse transform. With this precision, and k = 4 kept below
/// 2¹⁴, the rounding matches the most widely used decoders, which avoids IDCT mismatch drift.
pub(super) const COSINES: [i16; 8] = [0, 22725, 21407, 19266, 16383, 12873, 8867, 4520];
pub(super) const ROW_SHIFT: i32 = 11;
pub(super) const COLUMN_SHIFT: i32 = 20;

/// The inverse transform's weights, by frequency and sample.
pub(super) const INVERSE_BASIS: [[i16; 8]; 8] = {
    let (mut table, mut i) = ([[0; 8]; 8], 0);
    while i < 64 {
        table[i / 8][i % 8] = basis(&COSINES, i / 8, i % 8);
        i += 1;
    }
    table
};

/// The weight of frequency `k` at sample `n`, from one of the tables of cosines.
pub(super) const fn basis(cosines: &[i16; 8], k: usize, n: usize) -> i16 {
    match (2 * n + 1) * k % 32 {
        0 => cosines[4],
        angle @ 1..8 => cosines[angle],
        angle @ 8..16 => -cosines[16 - angle],
        angle @ 16..24 => -cosines[angle - 16],
        angle => cosines[32 - angle],
    }
}
