//! Picture sizes, and the candidate sizes for downscaling.

/// Scale factors, in sixteenths of the full width and height. Each has about half the pixels of the
/// previous one, and the powers of two give the standard H.261 and H.263 sizes.
const SCALE_SIXTEENTHS: [u32; 8] = [16, 12, 8, 6, 4, 3, 2, 1];
/// Alignments of width and height that an encoder may require, in pixels, smallest first.
const ALIGNMENTS: [u32; 4] = [2, 4, 8, 16];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Size {
    pub width: u32,
    pub height: u32,
}

impl Size {
    pub fn pixels(self) -> f64 {
        f64::from(self.width) * f64::from(self.height)
    }

    /// Returns the downscaled sizes, largest first, each rounded to every alignment in
    /// `ALIGNMENTS`.
    pub fn downscaled_sizes(self) -> impl Iterator<Item = [Self; ALIGNMENTS.len()]> {
        SCALE_SIXTEENTHS[1..].iter().map(move |&sixteenths| {
            ALIGNMENTS.map(|alignment| {
                let scaled = |side: u32| {
                    let steps = f64::from(side) * f64::from(sixteenths) / f64::from(16 * alignment);
                    alignment * (steps.round() as u32).max(1)
                };
                Self {
                    width: scaled(self.width),
                    height: scaled(self.height),
                }
            })
        })
    }
}
