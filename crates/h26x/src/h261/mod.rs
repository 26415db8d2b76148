//! The syntax of ITU-T H.261.

mod headers;
mod macroblock;
mod tables;

pub(super) use headers::{
    GROUP_COLUMNS, GROUP_SIZE, Group, read_picture_header, write_picture_header,
};
pub(super) use macroblock::{
    address_bits, header_bits, locate_macroblocks, read_macroblocks, vector_bits, write_macroblock,
};
pub(super) use tables::COEFFICIENTS;
