//! The deblocking filter of H.263 Annex J.
//!
//! A tile centred where four blocks meet holds all the samples that its two edges touch, so tiles
//! are independent of each other and can be filtered in any order.

use super::dsp::{Kernels, Pair, Strengths};
use super::format::Format;
use super::frame::{BORDER, Frame};
use super::h263;
use super::macroblock::Macroblock;
use super::threads::{Threads, run_jobs};

/// Tile rows per thread job. Trades scheduling overhead against load balance.
const STRIPS_PER_JOB: usize = 16;
/// Sentinel strength of blocks outside the picture.
const OUTSIDE_PICTURE: u8 = u8::MAX;
const MAX_BLOCK_COLUMNS: usize = Format::MAX_WIDTH / 8;

pub(super) fn deblock<K: Kernels>(
    kernels: K,
    frame: &mut Frame,
    format: &Format,
    macroblocks: &[Macroblock],
    threads: Option<&dyn Threads>,
) {
    let jobs = frame.0.iter_mut().enumerate().flat_map(|(index, plane)| {
        let stride = plane.stride;
        let chunks = plane
            .rows_mut(4)
            .chunks_mut(STRIPS_PER_JOB * 8 * stride)
            .enumerate();
        chunks
            .map(move |(chunk_index, rows)| (index > 0, stride, chunk_index * STRIPS_PER_JOB, rows))
    });
    run_jobs(threads, jobs, |(chroma, stride, first_strip, rows)| {
        let strengths = |block_row| compute_block_strengths(format, macroblocks, chroma, block_row);
        let mut above = strengths(first_strip.wrapping_sub(1));
        for (strip, rows) in rows.chunks_exact_mut(8 * stride).enumerate() {
            let below = strengths(first_strip + strip);
            filter_strip(kernels, rows, stride, &above, &below);
            above = below;
        }
    });
}

type BlockRow = [u8; MAX_BLOCK_COLUMNS + 4];

/// Returns the filter strength of each block in `block_row`, starting at index 1; 0 for uncoded
/// blocks.
fn compute_block_strengths(
    format: &Format,
    macroblocks: &[Macroblock],
    chroma: bool,
    block_row: usize,
) -> BlockRow {
    let (grid, blocks) = (format.grid(), if chroma { 1 } else { 2 });
    let mut strengths = [OUTSIDE_PICTURE; _];
    if block_row / blocks < grid.rows {
        let row = &macroblocks[block_row / blocks * grid.columns..][..grid.columns];
        for (column, macroblock) in row.iter().enumerate() {
            let quantizer = if chroma {
                h263::compute_chroma_quantizer(format, macroblock.quantizer)
            } else {
                macroblock.quantizer
            };
            let strength = h263::FILTER_STRENGTHS[usize::from(quantizer) % 32]
                * u8::from(macroblock.is_coded());
            (
                strengths[column * blocks + 1],
                strengths[column * blocks + blocks],
            ) = (strength, strength);
        }
    }
    strengths
}

/// Returns `later` if that block is coded, otherwise `earlier`; 0 at the picture boundary.
#[inline(always)]
fn select_edge_strength(earlier: u8, later: u8) -> u8 {
    let strength = if later == 0 { earlier } else { later };
    if earlier.max(later) == OUTSIDE_PICTURE {
        0
    } else {
        strength
    }
}

fn filter_strip<K: Kernels>(
    kernels: K,
    rows: &mut [u8],
    stride: usize,
    above: &BlockRow,
    below: &BlockRow,
) {
    kernels.run(
        #[inline(always)]
        || {
            let horizontal_edges: BlockRow =
                std::array::from_fn(|i| select_edge_strength(above[i], below[i]));
            let [upper, lower] = [above, below].map(|row| -> [u8; MAX_BLOCK_COLUMNS + 2] {
                std::array::from_fn(|i| select_edge_strength(row[i], row[i + 1]))
            });
            for block in (0..=(stride - 2 * BORDER) / 8).step_by(2) {
                let strengths = Strengths {
                    horizontal: [
                        horizontal_edges[block],
                        horizontal_edges[block + 1],
                        horizontal_edges[block + 1],
                        horizontal_edges[block + 2],
                    ],
                    vertical: [
                        upper[block],
                        lower[block],
                        upper[block + 1],
                        lower[block + 1],
                    ],
                };
                if strengths == Strengths::default() {
                    continue;
                }
                let (mut tiles, left) = (Pair::default(), BORDER + 8 * block - 4);
                for (y, line) in tiles.iter_mut().enumerate() {
                    line.copy_from_slice(&rows[y * stride + left..][..16]);
                }
                kernels.deblock(&mut tiles, strengths);
                for (y, line) in tiles.iter().enumerate() {
                    rows[y * stride + left..][..16].copy_from_slice(line);
                }
            }
        },
    );
}
