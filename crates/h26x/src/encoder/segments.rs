//! Encodes a band in the macroblock order of its standard, and inserts headers at packet
//! boundaries.

use std::ops::Range;

use super::band::{Band, SegmentState};
use super::context::PictureEncodeContext;
use crate::dsp::Kernels;
use crate::format::{Annexes, Standard};
use crate::h263::SegmentHeader;
use crate::{h261, h263};
use ratecontrol_core::control::macroblock::{MacroblockParams, SequentialController};
use ratecontrol_core::units::{Bits, Quantizer};

/// Source of a band's per-macroblock parameters.
pub(super) enum ParamsSource<'a> {
    /// Precomputed parameters, one entry per macroblock of the band.
    Planned(&'a [MacroblockParams]),
    /// A sequential controller, and the bits used by the preceding bands.
    Sequential(&'a mut dyn SequentialController, Bits),
    /// The parameters of the previous attempt.
    Repeat,
}

/// Maximum re-encodes of a GOB that exceeds the packet size. Each multiplies the quantiser by
/// `REQUANTIZE_FACTOR`, so 12 attempts span the quantiser range (1.35¹² ≈ 37).
const MAX_REQUANTIZE_ATTEMPTS: usize = 12;
const REQUANTIZE_FACTOR: f32 = 1.35;

impl Band {
    pub fn encode_band<K: Kernels>(
        &mut self,
        kernels: K,
        context: &PictureEncodeContext,
        mut macroblock_params: ParamsSource,
    ) {
        self.writer.clear();
        self.coefficients.clear();
        match context.header.format.standard {
            Standard::H261 => self.encode_h261(kernels, context, &mut macroblock_params),
            Standard::H263 => self.encode_h263(kernels, context, &mut macroblock_params),
        }
        self.writer.align();
    }

    fn encode_h261<K: Kernels>(
        &mut self,
        kernels: K,
        context: &PictureEncodeContext,
        macroblock_params: &mut ParamsSource,
    ) {
        let columns = context.header.format.grid().columns;
        h261::write_picture_header(&mut self.writer, context.header);
        for group in h261::Group::all(&context.header.format) {
            let mut segment = SegmentState {
                first_index: 0,
                quantizer: 0,
                skip_run: 0,
            };
            for address in (0..h261::GROUP_SIZE).step_by(h261::GROUP_COLUMNS) {
                let (column, row) = group.macroblock_position(address);
                let first = row * columns + column;
                self.encode_range(
                    kernels,
                    context,
                    macroblock_params,
                    &mut segment,
                    first..first + h261::GROUP_COLUMNS,
                    &mut |band, quantizer| {
                        group.write_header(&mut band.writer, quantizer);
                    },
                );
            }
        }
    }

    /// A unit is the range between two positions that allow a header: a GOB, or one macroblock with
    /// Annex K. It is encoded without a header, and re-encoded with one if it exceeds the packet
    /// size.
    fn encode_h263<K: Kernels>(
        &mut self,
        kernels: K,
        context: &PictureEncodeContext,
        macroblock_params: &mut ParamsSource,
    ) {
        let (format, count) = (&context.header.format, self.macroblocks.len());
        let columns = format.grid().columns;
        let unit_length = if format.uses(Annexes::K) {
            1
        } else {
            columns * h263::group_rows(format)
        };
        let packet_bits = context
            .settings
            .packet_size
            .map_or(usize::MAX, |bytes| 8 * bytes.get());
        let mut segment = SegmentState {
            first_index: 0,
            quantizer: 0,
            skip_run: 0,
        };
        let (mut packet_start, mut previous_unit_bits) = (0, 0);
        for first in (0..count).step_by(unit_length) {
            let (unit, picture_index) = (
                first..count.min(first + unit_length),
                self.first_row * columns + first,
            );
            let (checkpoint, coefficients, start) = (
                self.writer.checkpoint(),
                self.coefficients.len(),
                self.writer.position(),
            );
            let mut write_header = |band: &mut Self, quantizer| match picture_index {
                0 => h263::write_picture_header(
                    &mut band.writer,
                    context.header,
                    quantizer,
                    context.full_header,
                ),
                first => SegmentHeader {
                    first_macroblock: first,
                    quantizer,
                    frame_id: context.frame_id(),
                }
                .write(&mut band.writer, format),
            };
            // Predicting the size from the previous unit avoids most re-encodes.
            let mut starts_packet =
                first == 0 || start - packet_start + previous_unit_bits > packet_bits;
            let (mut repeat, mut attempt_count) = (None, 0);
            loop {
                if starts_packet {
                    (segment, packet_start) = (
                        SegmentState {
                            first_index: first,
                            quantizer: 0,
                            skip_run: 0,
                        },
                        start.next_multiple_of(8),
                    );
                }
                self.encode_range(
                    kernels,
                    context,
                    repeat.as_mut().unwrap_or(macroblock_params),
                    &mut segment,
                    unit.clone(),
                    &mut write_header,
                );
                if self.writer.position() - packet_start <= packet_bits {
                    break;
                }
                if std::mem::replace(&mut starts_packet, true) {
                    if !context.settings.strict_packets || attempt_count == MAX_REQUANTIZE_ATTEMPTS
                    {
                        break;
                    }
                    attempt_count += 1;
                    self.stats[unit.clone()]
                        .iter_mut()
                        .for_each(|stats| stats.params = raise_quantizer(stats.params));
                }
                self.writer.rewind(checkpoint);
                self.coefficients.truncate(coefficients);
                repeat = Some(ParamsSource::Repeat);
            }
            previous_unit_bits = self.writer.position() - start;
        }
    }

    /// Calls `write_header` first if `segment.quantizer` is 0.
    fn encode_range<K: Kernels>(
        &mut self,
        kernels: K,
        context: &PictureEncodeContext,
        macroblock_params: &mut ParamsSource,
        segment: &mut SegmentState,
        indices: Range<usize>,
        write_header: &mut dyn FnMut(&mut Self, u8),
    ) {
        kernels.run(
            #[inline(always)]
            || {
                let columns = context.header.format.grid().columns;
                let (mut column, mut row, offset) = (
                    indices.start % columns,
                    indices.start / columns,
                    self.first_row * columns,
                );
                for index in indices {
                    let params = match macroblock_params {
                        ParamsSource::Planned(planned) => planned[index],
                        ParamsSource::Sequential(controller, preceding_bits) => controller
                            .next_params(
                                offset + index,
                                *preceding_bits + Bits(self.writer.position() as u64),
                            ),
                        ParamsSource::Repeat => self.stats[index].params,
                    };
                    if segment.quantizer == 0 {
                        segment.quantizer = params.quantizer.get();
                        write_header(self, segment.quantizer);
                    }
                    self.encode_macroblock(kernels, context, segment, (column, row), params);
                    if let ParamsSource::Sequential(controller, _) = macroblock_params {
                        controller
                            .on_macroblock_coded(offset + index, &self.macroblock_cost(index));
                    }
                    (column, row) = if column + 1 == columns {
                        (0, row + 1)
                    } else {
                        (column + 1, row)
                    };
                }
            },
        );
    }
}

fn raise_quantizer(params: MacroblockParams) -> MacroblockParams {
    let target_quantizer = f32::from(params.quantizer.get()) * REQUANTIZE_FACTOR;
    let quantizer = Quantizer::clamped(target_quantizer.ceil() as i32);
    MacroblockParams {
        quantizer,
        lambda_scale: params.lambda_scale
            * (target_quantizer / f32::from(quantizer.get()))
                .max(1.0)
                .powi(2),
        ..params
    }
}
