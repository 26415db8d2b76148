//! The motion meta that the native decoders attach to each picture. docs/codecs.md specifies its
//! layout.

use gst::glib;

use ratecontrol_core::control::macroblock::Grid;
use ratecontrol_h26x::{Macroblock, Mode, Vector};

pub(super) const META: &str = "GstRateControlMotionMeta";

const CODED: u8 = 1;
const INTRA: u8 = 2;
const CONCEALED: u8 = 4;
const RECORD_BYTES: usize = 6;

/// `frame_index` counts the decoder's pictures, so a consumer can detect repeated or dropped ones.
pub(crate) fn attach(
    buffer: &mut gst::BufferRef,
    frame_index: u64,
    grid: Grid,
    macroblocks: &[Macroblock],
) -> Result<(), glib::BoolError> {
    let record = |macroblock: &Macroblock| {
        let flags = match macroblock.mode {
            Mode::Uncoded => 0,
            Mode::Concealed => CONCEALED,
            Mode::Intra => CODED | INTRA,
            Mode::Inter | Mode::Filtered | Mode::FourVectors => CODED,
        };
        let vector = macroblock.vector();
        let ([x0, x1], [y0, y1]) = (vector.x.to_le_bytes(), vector.y.to_le_bytes());
        [x0, x1, y0, y1, macroblock.quantizer, flags]
    };
    let records = macroblocks
        .iter()
        .map(record)
        .collect::<Vec<_>>()
        .into_flattened();
    let mut meta = gst::meta::CustomMeta::add(buffer, META)?;
    let fields = meta.mut_structure();
    fields.set(glib::gstr!("frame"), frame_index);
    fields.set(glib::gstr!("columns"), grid.columns as u32);
    fields.set(glib::gstr!("rows"), grid.rows as u32);
    fields.set(glib::gstr!("macroblocks"), glib::Bytes::from_owned(records));
    Ok(())
}

/// Motion vector and mode of one decoded macroblock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct MacroblockMotion {
    pub vector: Vector,
    pub intra: bool,
    pub concealed: bool,
}

/// A buffer's motion meta. `records` is reference-counted, so cloning is cheap.
#[derive(Clone, Debug)]
pub(crate) struct MotionMeta {
    pub frame_index: u64,
    pub grid: Grid,
    records: glib::Bytes,
}

impl MotionMeta {
    /// Returns `None` if the meta is absent or its fields are inconsistent.
    pub fn read(buffer: &gst::BufferRef) -> Option<Self> {
        if !gst::meta::CustomMeta::is_registered(META) {
            return None;
        }
        let meta = gst::meta::CustomMeta::from_buffer(buffer, META).ok()?;
        let fields = meta.structure();
        let columns = fields.get::<u32>(glib::gstr!("columns")).ok()? as usize;
        let rows = fields.get::<u32>(glib::gstr!("rows")).ok()? as usize;
        let records: glib::Bytes = fields.get(glib::gstr!("macroblocks")).ok()?;
        let bytes = columns.checked_mul(rows)?.checked_mul(RECORD_BYTES)?;
        (records.len() == bytes).then_some(Self {
            frame_index: fields.get(glib::gstr!("frame")).ok()?,
            grid: Grid { columns, rows },
            records,
        })
    }

    /// Returns the macroblocks in raster order.
    pub fn macroblocks(&self) -> impl ExactSizeIterator<Item = MacroblockMotion> {
        let (records, _) = self.records.as_chunks::<RECORD_BYTES>();
        records
            .iter()
            .map(|&[x0, x1, y0, y1, _quantizer, flags]| MacroblockMotion {
                vector: Vector::new(i16::from_le_bytes([x0, x1]), i16::from_le_bytes([y0, y1])),
                intra: flags & INTRA != 0,
                concealed: flags & CONCEALED != 0,
            })
    }
}
