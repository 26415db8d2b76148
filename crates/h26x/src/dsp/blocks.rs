//! Data types of the kernels.

/// Builds an array by evaluating `$value` for each listed `$index`. Unlike a closure, it is always
/// inlined.
macro_rules! each {
    ($index:ident in [$($n:literal),*] => $value:expr) => {
        [$({ let $index: usize = $n; $value }),*]
    };
    ($index:ident in rows => $value:expr) => {
        each!($index in [0, 1, 2, 3, 4, 5, 6, 7] => $value)
    };
}
pub(crate) use each;

/// Two 8×8 blocks side by side, as one AVX2 register holds a row of each.
pub type Pair<T> = [[T; 16]; 8];

/// A macroblock's samples: the upper luma blocks, the lower luma blocks, then Cb beside Cr.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(align(64))]
pub struct Samples(pub [Pair<u8>; 3]);

impl Samples {
    pub const ZERO: Self = Self([[[0; 16]; 8]; 3]);

    #[inline(always)]
    pub fn luma(&self) -> &[[u8; 16]] {
        &self.0.as_flattened()[..16]
    }

    #[inline(always)]
    pub fn luma_mut(&mut self) -> &mut [[u8; 16]] {
        &mut self.0.as_flattened_mut()[..16]
    }
}

/// Fixed-point scale factor of the forward transform's output, for two extra bits of precision.
pub const SCALE: i32 = 4;

/// The transforms of a macroblock's six blocks. Coefficients lie at `8 * horizontal frequency +
/// vertical frequency`, which saves each transform a transposition.
#[derive(Clone, Debug, PartialEq, Eq)]
#[repr(align(64))]
pub struct Spectrum {
    pub blocks: [[i16; 64]; 6],
    /// Each block's sum of squares.
    pub energy: [u32; 6],
    /// Each block's largest magnitude.
    pub peak: [u16; 6],
}

impl Default for Spectrum {
    fn default() -> Self {
        Self {
            blocks: [[0; 64]; 6],
            energy: [0; 6],
            peak: [0; 6],
        }
    }
}

/// Per coefficient position, the Q15 ratio of its RD threshold to the threshold at the highest
/// frequencies. The ratio is proportional to the square root of the code length, which grows with
/// the run; the linear length model is empirical.
pub(super) const THRESHOLD_RATIOS: [i16; 64] = {
    let (mut ratios, mut position) = ([i16::MAX; 64], 0);
    while position < 64 {
        let percent = 18 + 7 * (position / 8 + position % 8);
        if percent < 100 {
            ratios[position] = ((1 << 30) / 100 * percent).isqrt() as i16;
        }
        position += 1;
    }
    ratios
};

/// A reconstructed transform coefficient.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Coefficient {
    /// `8 * horizontal frequency + vertical frequency`.
    pub position: u8,
    pub value: i16,
}

impl Coefficient {
    /// Returns the horizontal and vertical frequency.
    #[inline(always)]
    pub(super) fn frequencies(self) -> (usize, usize) {
        let position = usize::from(self.position);
        (position / 8 % 8, position % 8)
    }
}

/// Of the form 2ⁿ − 1, so that masking a stride with it proves an upper bound to the compiler.
pub const MAX_STRIDE: usize = 4095;
/// Minimum number of bytes from a [`Window`]'s top-left sample to the end of the plane buffer.
pub const WINDOW_SPAN: usize = 18 * MAX_STRIDE + 32;

/// A view of up to 18×18 samples of a plane. It borrows enough bytes for `MAX_STRIDE`, so that one
/// bounds check covers all rows.
#[derive(Clone, Copy)]
pub struct Window<'a> {
    bytes: &'a [u8; WINDOW_SPAN],
    stride: usize,
}

impl<'a> Window<'a> {
    #[inline(always)]
    pub fn new(plane: &'a [u8], offset: usize, stride: usize) -> Self {
        debug_assert!(stride <= MAX_STRIDE);
        Self {
            bytes: plane[offset..]
                .first_chunk()
                .expect("plane must have WINDOW_SPAN bytes after offset"),
            stride,
        }
    }

    #[inline(always)]
    pub fn row<const N: usize>(self, x: usize, y: usize) -> &'a [u8; N] {
        self.bytes[y * (self.stride & MAX_STRIDE) + x..]
            .first_chunk()
            .expect("row must lie within WINDOW_SPAN")
    }
}

/// The half-sample offset of a prediction.
#[derive(Clone, Copy, Debug)]
pub struct Phase {
    pub right: bool,
    pub down: bool,
    /// H.263+ rounding type (RTYPE), which alternates between pictures so that rounding bias does
    /// not accumulate.
    pub round_down: bool,
}

/// Deblocking strengths for the two tiles of a [`Pair`], each tile centred where four blocks meet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Strengths {
    /// For the horizontal edge, in runs of four columns.
    pub horizontal: [u8; 4],
    /// For each tile's vertical edge, above and below the centre.
    pub vertical: [u8; 4],
}
