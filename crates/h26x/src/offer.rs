//! Receiver capabilities: the SDP parameters of RFC 4629 and RFC 4587, and the profiles and levels
//! of H.263 Annex X.

use std::fmt;
use std::time::Duration;

use super::format::{Annexes, Clock, Standard};
use ratecontrol_core::units::BitRate;

type Size = (usize, usize);

/// The parameter for each of H.263's standard sizes, smallest first.
const SIZE_NAMES: [&str; 5] = ["sqcif", "qcif", "cif", "cif4", "cif16"];
const QCIF: Size = (176, 144);
const CIF: Size = (352, 288);
/// The largest minimum picture interval (MPI), in ticks of the standard clock.
const MAX_MPI: u64 = 32;
/// Unit of the MaxBR parameter, in bit/s.
const MAXBR_UNIT: u64 = 100;
/// Unit of the level bitrates in Table X.2, in bit/s.
const LEVEL_UNIT: u64 = 64_000;

/// A picture size with its maximum frame rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mode {
    pub size: Size,
    /// Whether any smaller size, including a custom one, is also accepted.
    pub is_custom: bool,
    /// Frames per second, as numerator and denominator.
    pub rate: (i32, i32),
}

impl Mode {
    fn new(size: Size, is_custom: bool, mpi: u64) -> Self {
        let (ticks, seconds) = Clock::STANDARD.rate();
        Self {
            size,
            is_custom,
            rate: (ticks, seconds * mpi as i32),
        }
    }

    pub fn interval(&self) -> Duration {
        Duration::from_secs(self.rate.1 as u64) / self.rate.0 as u32
    }

    /// A standard size implies all smaller standard sizes at the same frame rate (RFC 4629, section
    /// 8.1.1).
    fn covers(&self, size: Size, is_custom: bool) -> bool {
        (self.is_custom || !is_custom) && size.0 <= self.size.0 && size.1 <= self.size.1
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (prefix, (width, height)) = (if self.is_custom { "up to " } else { "" }, self.size);
        let rate = 1.0 / self.interval().as_secs_f64();
        write!(f, "{prefix}{width}x{height} at {rate:.2} frames a second")
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Offer {
    /// Empty if the receiver lists no size.
    pub modes: Vec<Mode>,
    pub max_rate: Option<BitRate>,
    /// The annexes of the receiver's profile.
    pub annexes: Option<Annexes>,
}

impl Offer {
    /// `parameter` returns the value for a lower-case parameter name. The error message names the
    /// invalid parameter.
    pub fn parse(parameter: impl Fn(&str) -> Option<String>) -> Result<Self, String> {
        let numbers = |name: &str, count: usize| {
            let parse = |text: String| {
                let values: Option<Vec<u32>> = text
                    .split(',')
                    .map(|number| number.trim().parse().ok())
                    .collect();
                (values.filter(|values| values.len() == count)).ok_or(format!(
                    "{name}={text} is invalid: expected {count} unsigned integer(s)"
                ))
            };
            parameter(name).map(parse).transpose()
        };
        let number =
            |name: &str| numbers(name, 1).map(|values| values.map(|values| u64::from(values[0])));
        let mode = |name: &str, size, is_custom, mpi| match mpi {
            // Older terminals use MPI 0 to mark a size as unsupported.
            0 => Ok(None),
            1..=MAX_MPI => Ok(Some(Mode::new(size, is_custom, mpi))),
            _ => Err(format!(
                "{name} has a picture interval of {mpi}, above the maximum of {MAX_MPI}"
            )),
        };

        let mut offer = match number("level")? {
            Some(level) => Self::from_level(level, number("profile")?.unwrap_or(0))?,
            None => Self::default(),
        };
        offer.annexes = number("profile")?.map(profile_annexes);
        for (name, &size) in SIZE_NAMES.into_iter().zip(Standard::H263.sizes()) {
            offer
                .modes
                .extend(mode(name, size, false, number(name)?.unwrap_or(0))?);
        }
        if let Some(&[width, height, mpi]) = numbers("custom", 3)?.as_deref() {
            offer.modes.extend(mode(
                "custom",
                (width as usize, height as usize),
                true,
                mpi.into(),
            )?);
        }
        let maxbr = number("maxbr")?
            .filter(|&maxbr| maxbr > 0)
            .map(|maxbr| BitRate(maxbr * MAXBR_UNIT));
        offer.max_rate = offer.max_rate.into_iter().chain(maxbr).min();
        Ok(offer)
    }

    /// Returns the limits of `level` (H.263 Table X.2).
    fn from_level(level: u64, profile: u64) -> Result<Self, String> {
        let high_rate_modes = |sizes: [Size; 2]| {
            let modes = sizes.into_iter().zip([(50, 1), (60_000, 1001)]);
            Vec::from_iter(modes.map(|(size, rate)| Mode {
                size,
                is_custom: true,
                rate,
            }))
        };
        let (modes, units) = match level {
            10 => (vec![Mode::new(QCIF, false, 2)], 1),
            20 => (vec![Mode::new(QCIF, false, 1), Mode::new(CIF, false, 2)], 2),
            30 => (vec![Mode::new(CIF, false, 1)], 6),
            40 => (vec![Mode::new(CIF, false, 1)], 32),
            45 => (vec![Mode::new(QCIF, ![0, 2].contains(&profile), 2)], 2),
            50 => (high_rate_modes([CIF, (352, 240)]), 64),
            60 => (high_rate_modes([(720, 288), (720, 240)]), 128),
            70 => (high_rate_modes([(720, 576), (720, 480)]), 256),
            _ => return Err(format!("level={level} is not an H.263 level")),
        };
        Ok(Self {
            modes,
            max_rate: Some(BitRate(units * LEVEL_UNIT)),
            annexes: None,
        })
    }

    /// Returns the mode with exactly `size`, or else the mode with the highest frame rate that
    /// covers `size`.
    pub fn find_mode(&self, size: Size, is_custom: bool) -> Option<Mode> {
        let covering = self
            .modes
            .iter()
            .filter(|mode| mode.covers(size, is_custom));
        covering
            .min_by_key(|mode| (mode.is_custom || mode.size != size, mode.interval()))
            .copied()
    }

    pub fn allows(&self, size: Size, is_custom: bool) -> bool {
        self.modes.is_empty() || self.find_mode(size, is_custom).is_some()
    }
}

/// Returns the annexes of `profile` (H.263 Table X.1) that the encoder supports.
fn profile_annexes(profile: u64) -> Annexes {
    let common = Annexes::I | Annexes::J | Annexes::T;
    match profile {
        1 => common,
        2 => Annexes::F,
        3 | 4 => common | Annexes::K,
        5 | 7 => common | Annexes::D | Annexes::F,
        6 | 8 => common | Annexes::D | Annexes::F | Annexes::K,
        _ => Annexes::empty(),
    }
}
