//! Bit-level input and output, most significant bit first.

mod reader;
mod start_codes;
mod vlc;
mod writer;

pub(super) use reader::{BitReader, SyntaxError};
pub(super) use start_codes::StartCodes;
pub(super) use vlc::{Code, CoefficientCodes, RunCodes, Vlc, parse_codes};
pub(super) use writer::BitWriter;
