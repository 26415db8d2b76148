//! A downscaled integral image (summed-area table): the sum over any rectangle takes four lookups.

use std::array::from_fn;

/// Approximate number of cells along the shorter side of the picture.
const SHORT_SIDE_CELLS: usize = 72;
/// A cell's luma is the mean of at most this many rows.
const MAX_ROWS: usize = 4;
/// Luma changes up to `NOISE_THRESHOLD` are ignored; a further `MOTION_SATURATION` is full motion.
const NOISE_THRESHOLD: u8 = 3;
const MOTION_SATURATION: u8 = 8;
/// The largest value of the skin and motion channels.
pub(super) const CHANNEL_MAX: u8 = 128;

/// Per-cell values: luma, squared luma, skin score, recent motion, and redness weighted by skin
/// score.
pub(super) type Channels = [u32; 5];
pub(super) const LUMA: usize = 0;
pub(super) const LUMA_SQUARED: usize = 1;
pub(super) const SKIN: usize = 2;
pub(super) const MOTION: usize = 3;
pub(super) const REDNESS: usize = 4;

/// A 4:2:0 picture.
#[derive(Clone, Copy)]
pub struct Planes<'a> {
    pub size: (usize, usize),
    pub samples: [&'a [u8]; 3],
    pub strides: [usize; 3],
}

#[derive(Default)]
pub(super) struct IntegralImage {
    /// Side of a cell in pixels. It is even, so that each cell starts on a chroma sample.
    pub cell_side: usize,
    pub width: usize,
    pub height: usize,
    luma: Vec<u8>,
    motion: Vec<u8>,
    /// Sums over all cells above and to the left, with a leading row and column of zeros. Overflow
    /// wraps, and cancels in the differences.
    pub sums: Vec<Channels>,
    /// The mean of the motion channel, from 0 to 1.
    pub global_motion: f32,
}

/// Returns `[skin score, redness]`. All skin tones have a hue between red and yellow, and darker
/// skin is only less saturated. The score therefore tests mainly hue, whereas the chroma range of
/// Chai and Ngan also constrains saturation. Redness is only compared with that of the
/// surroundings.
fn classify_skin(luma: u8, blue: u8, red: u8) -> [u8; 2] {
    let (yellow, red) = (128 - i16::from(blue), i16::from(red) - 128);
    let is_coloured = 32 * (red - 2);
    let not_yellow = 8 * (5 * red - 2 * yellow);
    let not_pink = 8 * (5 * yellow - red + 10);
    // Clothes and paint can be more saturated than any skin of their brightness.
    let not_saturated = 16 * ((i16::from(luma) / 4).min(26) + 22 - red);
    let skin =
        (is_coloured.min(not_yellow).min(not_pink).min(not_saturated)).clamp(0, CHANNEL_MAX.into());
    [
        skin as u8,
        (skin * red.min(2 * yellow).max(0) / i16::from(CHANNEL_MAX)) as u8,
    ]
}

impl IntegralImage {
    pub fn update(&mut self, picture: &Planes) {
        let (width, height) = picture.size;
        let cell = 2 * ((width.min(height) + SHORT_SIDE_CELLS / 2) / (2 * SHORT_SIDE_CELLS)).max(1);
        let dimensions = (cell, width / cell, height / cell);
        let is_resized = dimensions != (self.cell_side, self.width, self.height);
        if is_resized {
            (self.cell_side, self.width, self.height) = dimensions;
            self.luma = vec![0; self.width * self.height];
            self.motion = self.luma.clone();
            self.sums = vec![Channels::default(); (self.width + 1) * (self.height + 1)];
        }
        let (mut lumas, mut skins) = (vec![0; self.width], vec![[0; 2]; self.width]);
        let mut columns = vec![0; self.width * cell];
        for row in 0..self.height {
            self.read_luma(picture, row, &mut columns, &mut lumas);
            self.read_skin(picture, row, &lumas, &mut skins);
            let previous = &mut self.luma[row * self.width..][..self.width];
            let motions = &mut self.motion[row * self.width..][..self.width];
            if !is_resized {
                for ((motion, previous), current) in motions.iter_mut().zip(&*previous).zip(&lumas)
                {
                    let change = current
                        .abs_diff(*previous)
                        .saturating_sub(NOISE_THRESHOLD)
                        .min(MOTION_SATURATION);
                    *motion = (*motion - motion.div_ceil(16))
                        .max(change * (CHANNEL_MAX / MOTION_SATURATION));
                }
            }
            previous.copy_from_slice(&lumas);
            let (above, current_row) =
                self.sums[row * (self.width + 1)..].split_at_mut(self.width + 1);
            let mut left = Channels::default();
            let cells = lumas.iter().zip(&skins).zip(&*motions);
            for ((sum, above), ((&luma, &[skin, redness]), &motion)) in
                current_row[1..].iter_mut().zip(&above[1..]).zip(cells)
            {
                let luma = u32::from(luma);
                let cell_values = [
                    luma,
                    luma * luma,
                    skin.into(),
                    motion.into(),
                    redness.into(),
                ];
                left = from_fn(|channel| left[channel].wrapping_add(cell_values[channel]));
                *sum = from_fn(|channel| left[channel].wrapping_add(above[channel]));
            }
        }
        let total = self.sums.last().map_or(0, |sums| sums[MOTION]);
        self.global_motion =
            total as f32 / (self.luma.len().max(1) * usize::from(CHANNEL_MAX)) as f32;
    }

    fn read_luma(&self, picture: &Planes, row: usize, columns: &mut [u16], output: &mut [u8]) {
        let rows = self.cell_side.min(MAX_ROWS);
        columns.fill(0);
        for line in (0..rows).map(|line| row * self.cell_side + line * self.cell_side / rows) {
            let samples = &picture.samples[0][line * picture.strides[0]..];
            (columns.iter_mut().zip(samples)).for_each(|(sum, &sample)| *sum += u16::from(sample));
        }
        // A constant `width` lets the compiler vectorize across cells.
        #[inline(always)]
        fn average_cells(columns: &[u16], (width, rows): (usize, usize), output: &mut [u8]) {
            for (output, cell) in output.iter_mut().zip(columns.chunks_exact(width)) {
                *output = (cell.iter().map(|&sum| u32::from(sum)).sum::<u32>()
                    / (width * rows) as u32) as u8;
            }
        }
        match self.cell_side {
            2 => average_cells(columns, (2, 2), output),
            4 => average_cells(columns, (4, 4), output),
            cell => average_cells(columns, (cell, rows), output),
        }
    }

    fn read_skin(&self, picture: &Planes, row: usize, lumas: &[u8], output: &mut [[u8; 2]]) {
        let step = self.cell_side / 2;
        let [blues, reds] = [1, 2].map(|plane| {
            &picture.samples[plane][(row * step + step / 2) * picture.strides[plane] + step / 2..]
        });
        let cells = output.iter_mut().zip(lumas);
        if step == 1 {
            for ((output, &luma), (&blue, &red)) in cells.zip(blues.iter().zip(reds)) {
                *output = classify_skin(luma, blue, red);
            }
        } else {
            for (column, (output, &luma)) in cells.enumerate() {
                *output = classify_skin(luma, blues[column * step], reds[column * step]);
            }
        }
    }
}
