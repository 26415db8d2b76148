//! Picture and frame buffers.

use std::array::from_fn;

use super::dsp::{MAX_STRIDE, Pair, Samples, WINDOW_SPAN, Window, each};
use ratecontrol_core::control::frame::Luma;
use ratecontrol_core::control::macroblock::Grid;

/// A borrowed 4:2:0 picture: the Y, Cb and Cr planes.
#[derive(Clone, Copy)]
pub struct Picture<'a> {
    pub width: usize,
    pub height: usize,
    pub planes: [&'a [u8]; 3],
    pub strides: [usize; 3],
}

impl<'a> Picture<'a> {
    pub fn luma(&self) -> Luma<'a> {
        Luma {
            samples: self.planes[0],
            stride: self.strides[0],
            width: self.width,
            height: self.height,
        }
    }

    /// The visible part of each row of a plane.
    pub fn rows(&self, plane: usize) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let shift = usize::from(plane > 0);
        let (width, height) = (self.width >> shift, self.height >> shift);
        self.planes[plane]
            .chunks(self.strides[plane])
            .take(height)
            .map(move |row| &row[..width])
    }

    /// Fills `out` with the macroblocks of `row`, starting at `column`. Copying line by line needs
    /// few bounds checks and reads memory sequentially.
    #[inline(always)]
    pub(super) fn load_macroblocks(&self, column: usize, row: usize, out: &mut [Samples]) {
        let (x, y) = (16 * column, 16 * row);
        let inside_count = if y + 16 <= self.height {
            ((self.width - x) / 16).min(out.len())
        } else {
            0
        };
        let (inside, overhanging) = out.split_at_mut(inside_count);
        for (index, out) in overhanging.iter_mut().enumerate() {
            self.load_overhanging(x + 16 * (inside_count + index), y, out);
        }
        for line in (0..8).take_while(|_| inside_count > 0) {
            let luma = |y: usize| {
                self.planes[0][y * self.strides[0] + x..]
                    .as_chunks::<16>()
                    .0
            };
            let chroma = |plane: usize| {
                self.planes[plane][(y / 2 + line) * self.strides[plane] + x / 2..]
                    .as_chunks::<8>()
                    .0
            };
            let lines = luma(y + line)
                .iter()
                .zip(luma(y + line + 8))
                .zip(chroma(1).iter().zip(chroma(2)));
            for (out, ((upper, lower), (cb, cr))) in inside.iter_mut().zip(lines) {
                out.0[0][line] = *upper;
                out.0[1][line] = *lower;
                out.0[2][line][..8].copy_from_slice(cb);
                out.0[2][line][8..].copy_from_slice(cr);
            }
        }
    }

    /// Pads by replicating the last row and column, which costs few bits.
    fn load_overhanging(&self, x: usize, y: usize, out: &mut Samples) {
        let sample = |plane: usize, x: usize, y: usize| {
            let shift = usize::from(plane > 0);
            let (x, y) = (
                x.min((self.width >> shift) - 1),
                y.min((self.height >> shift) - 1),
            );
            self.planes[plane][y * self.strides[plane] + x]
        };
        for (line, samples) in out.luma_mut().iter_mut().enumerate() {
            *samples = from_fn(|i| sample(0, x + i, y + line));
        }
        out.0[2] = from_fn(|line| from_fn(|i| sample(1 + i / 8, x / 2 + i % 8, y / 2 + line)));
    }
}

/// Padding around each plane, in samples, for vectors that point outside it.
pub(super) const BORDER: usize = 32;
/// A block more than this many samples outside the plane contains only replicated edge samples.
const MAX_EDGE_DISTANCE: i32 = 18;
const GREY: u8 = 128;

#[derive(Clone)]
pub(super) struct Plane {
    bytes: Vec<u8>,
    pub width: usize,
    pub height: usize,
    pub stride: usize,
}

impl Plane {
    fn new(width: usize, height: usize) -> Self {
        let stride = width + 2 * BORDER;
        let length = stride * (height + 2 * BORDER);
        // The trailing `WINDOW_SPAN` bytes are never written, so they use address space but no
        // physical memory.
        let mut bytes = vec![0; length + WINDOW_SPAN];
        bytes[..length].fill(GREY);
        Self {
            bytes,
            width,
            height,
            stride,
        }
    }

    /// Buffer offset of the block at (`x`, `y`), with the coordinates clamped to the padded plane.
    #[inline(always)]
    pub fn clamped_offset(&self, x: i32, y: i32) -> usize {
        self.sample_offset(0, 0)
            .wrapping_add_signed(self.relative_offset(
                x.max(-MAX_EDGE_DISTANCE).min(self.width as i32),
                y.max(-MAX_EDGE_DISTANCE).min(self.height as i32),
            ))
    }

    #[inline(always)]
    pub fn sample_offset(&self, x: usize, y: usize) -> usize {
        (y + BORDER) * self.stride + x + BORDER
    }

    #[inline(always)]
    pub fn relative_offset(&self, x: i32, y: i32) -> isize {
        y as isize * self.stride as isize + x as isize
    }

    #[inline(always)]
    pub fn window(&self, offset: usize) -> Window<'_> {
        Window::new(&self.bytes, offset, self.stride)
    }

    /// The picture's rows including horizontal padding, plus `margin` rows above and below.
    pub fn rows_mut(&mut self, margin: usize) -> &mut [u8] {
        &mut self.bytes
            [(BORDER - margin) * self.stride..(BORDER + self.height + margin) * self.stride]
    }

    fn extend_edges(&mut self) {
        let (width, stride) = (self.width, self.stride);
        for row in self.rows_mut(0).chunks_exact_mut(stride) {
            let (first, last) = (row[BORDER], row[BORDER + width - 1]);
            row[..BORDER].fill(first);
            row[BORDER + width..][..BORDER].fill(last);
        }
        let (top, bottom) = (BORDER * stride, (BORDER + self.height - 1) * stride);
        for distance in 1..=MAX_EDGE_DISTANCE as usize {
            self.bytes
                .copy_within(top..top + stride, top - distance * stride);
            self.bytes
                .copy_within(bottom..bottom + stride, bottom + distance * stride);
        }
    }
}

/// A reconstructed picture, padded to whole macroblocks and initialised to grey.
#[derive(Clone)]
pub(super) struct Frame(pub [Plane; 3]);

impl Frame {
    pub fn new(grid: Grid) -> Self {
        Self([16, 8, 8].map(|size| Plane::new(size * grid.columns, size * grid.rows)))
    }

    /// Prefetches the part of macroblock row `row` assigned to `column`, so that iterating over all
    /// columns prefetches the full row. Hardware prefetchers do not track 32 lines at once.
    #[inline(always)]
    pub fn prefetch(&self, column: usize, row: usize) {
        const CACHE_LINE: usize = 64;
        each!(index in [0, 1, 2] => {
            // Cache lines per macroblock, rounded up to cover the padding.
            let (plane, (height, cache_lines)) = (&self.0[index], [(16, 5), (8, 2), (8, 2)][index]);
            let start = (BORDER + row * height) * plane.stride + column * cache_lines * CACHE_LINE;
            if let Some(bytes) = plane.bytes.get(start..start + cache_lines * CACHE_LINE) {
                std::hint::black_box((0..cache_lines).fold(0, |accumulator, line| accumulator | bytes[line * CACHE_LINE]));
            }
        });
    }

    pub fn extend_edges(&mut self) {
        self.0.iter_mut().for_each(Plane::extend_edges);
    }

    pub fn picture(&self, (width, height): (usize, usize)) -> Picture<'_> {
        Picture {
            width,
            height,
            planes: self
                .0
                .each_ref()
                .map(|plane| &plane.bytes[BORDER * plane.stride + BORDER..]),
            strides: self.0.each_ref().map(|plane| plane.stride),
        }
    }

    /// Splits the frame into bands of `rows` macroblock rows, which can be written concurrently.
    pub fn split_bands(&mut self, rows: usize) -> impl Iterator<Item = FrameBand<'_>> + Send {
        let strides = [self.0[0].stride, self.0[1].stride];
        let [luma, cb, cr] = self.0.each_mut().map(|plane| plane.rows_mut(0));
        let chroma = cb
            .chunks_mut(8 * rows * strides[1])
            .zip(cr.chunks_mut(8 * rows * strides[1]));
        let bands = luma.chunks_mut(16 * rows * strides[0]).zip(chroma);
        bands.map(move |(luma, (cb, cr))| FrameBand {
            luma,
            cb,
            cr,
            strides,
        })
    }
}

pub(super) struct FrameBand<'a> {
    luma: &'a mut [u8],
    cb: &'a mut [u8],
    cr: &'a mut [u8],
    strides: [usize; 2],
}

impl FrameBand<'_> {
    /// `row` counts from the top of the band.
    #[inline(always)]
    pub fn store(&mut self, column: usize, row: usize, samples: &Samples) {
        let [luma_stride, stride] = self.strides;
        let (luma, chroma) = (
            16 * row * luma_stride + BORDER + 16 * column,
            8 * row * stride + BORDER + 8 * column,
        );
        let [upper, lower, chroma_pair] = &samples.0;
        copy_rows::<16>(&mut self.luma[luma..], luma_stride, upper, 0);
        copy_rows::<16>(
            &mut self.luma[luma + 8 * luma_stride..],
            luma_stride,
            lower,
            0,
        );
        copy_rows::<8>(&mut self.cb[chroma..], stride, chroma_pair, 0);
        copy_rows::<8>(&mut self.cr[chroma..], stride, chroma_pair, 8);
    }
}

/// Copies `N` samples of each line, starting at `x`. With a bounded stride and no loop, the
/// compiler emits a single bounds check.
#[inline(always)]
fn copy_rows<const N: usize>(out: &mut [u8], stride: usize, lines: &Pair<u8>, x: usize) {
    let stride = stride & MAX_STRIDE;
    let out = &mut out[..7 * stride + N];
    let mut put = |y: usize| out[y * stride..y * stride + N].copy_from_slice(&lines[y][x..x + N]);
    each!(y in rows => put(y));
}
