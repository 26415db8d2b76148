//! The discrete cosine transforms, a block at a time.

use archmage::intrinsics::aarch64::*;
use archmage::{NeonToken, arcane, rite};

use super::super::cosines::{COLUMN_SHIFT, COSINES, HALF_COSINES, INVERSE_BASIS, ROW_SHIFT, basis};
use super::super::simd::forward_dct_lines;
use super::super::{Coefficient, Pair, SCALE, Samples, Spectrum};
use super::lanes::*;

#[rite(neon)]
fn multiply_by_basis(value: int16x8_t, k: usize, n: usize) -> int16x8_t {
    vqrdmulhq_n_s16(value, basis(&HALF_COSINES, k, n))
}

#[arcane]
pub(super) fn forward_dct(
    _token: NeonToken,
    source: &Samples,
    prediction: &Samples,
    pair: usize,
    out: &mut Spectrum,
) {
    for (side, block) in out.blocks.as_chunks_mut::<2>().0[pair]
        .iter_mut()
        .enumerate()
    {
        let index = 2 * pair + side;
        let residual = each!(y in rows => {
            let difference = vsubq_s16(widen(&source.0[pair][y], side), widen(&prediction.0[pair][y], side));
            vmulq_n_s16(difference, SCALE as i16)
        });
        let columns = transpose(forward_dct_lines!(
            residual,
            vaddq_s16,
            vsubq_s16,
            multiply_by_basis
        ));
        let rows = forward_dct_lines!(columns, vaddq_s16, vsubq_s16, multiply_by_basis);
        let (mut energy, mut peak) = (vdupq_n_s32(0), vdupq_n_s16(0));
        for (row, stored) in rows.into_iter().zip(block.as_chunks_mut::<8>().0) {
            let low = vget_low_s16(row);
            energy = vmlal_high_s16(vmlal_s16(energy, low, low), row, row);
            peak = vmaxq_s16(peak, vabsq_s16(row));
            vst1q_s16(stored, row);
        }
        out.energy[index] = vaddvq_s32(energy) as u32;
        out.peak[index] = vmaxvq_s16(peak) as u16;
    }
}

/// Adds the contributions of the listed frequencies to sample `$n` to `$sum`.
macro_rules! add_contributions {
    ($sum:expr, $x:ident[$($k:literal),*], $n:expr) => {{
        let mut sum = $sum;
        $(sum = vmlal_n_s16(sum, $x[$k], basis(&COSINES, $k, $n));)*
        sum
    }};
}

/// The first pass iterates over the non-zero coefficients, because blocks are sparse. It leaves
/// half a row per register, so the second pass needs no transposition.
#[arcane]
pub(super) fn add_inverse_dct(
    _token: NeonToken,
    block: &[Coefficient],
    samples: &mut Pair<u8>,
    side: usize,
) {
    let mut rows = [[vdupq_n_s32(0); 2]; 8];
    for coefficient in block {
        let (u, v) = coefficient.frequencies();
        let (basis_row, [low, high]) = (vld1q_s16(&INVERSE_BASIS[u]), rows[v]);
        rows[v] = [
            vmlal_n_s16(low, vget_low_s16(basis_row), coefficient.value),
            vmlal_high_n_s16(high, basis_row, coefficient.value),
        ];
    }
    let [low, high] = each!(half in [0, 1] => {
        let x = each!(k in rows => vqrshrn_n_s32::<ROW_SHIFT>(rows[k][half]));
        let (zero, rounding) = (vdupq_n_s32(0), vdupq_n_s32(1 << (COLUMN_SHIFT - 1)));
        let even_0_4 = each!(n in [0, 1] => add_contributions!(rounding, x[0, 4], n));
        let even_2_6 = each!(n in [0, 1] => add_contributions!(zero, x[2, 6], n));
        let even = each!(n in [0, 1, 2, 3] => match n {
            0 | 1 => vaddq_s32(even_0_4[n % 2], even_2_6[n % 2]),
            _ => vsubq_s32(even_0_4[1 - n % 2], even_2_6[1 - n % 2]),
        });
        let odd = each!(n in [0, 1, 2, 3] => add_contributions!(zero, x[1, 3, 5, 7], n));
        each!(n in rows => vreinterpretq_s16_s32(match n {
            0..4 => vaddq_s32(even[n % 4], odd[n % 4]),
            _ => vsubq_s32(even[3 - n % 4], odd[3 - n % 4]),
        }))
    });
    for (y, row) in samples.iter_mut().enumerate() {
        let upper_halves = vuzp2q_s16(low[y], high[y]);
        let sum = vsraq_n_s16::<{ COLUMN_SHIFT - 16 }>(widen(row, side % 2), upper_halves);
        narrow(sum, row, side % 2);
    }
}
