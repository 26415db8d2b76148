//! Runtime selection of the instruction set for the SIMD kernels of the codecs and the quality
//! metric.
//!
//! Each instruction set is a token type whose existence proves CPU support. To add one, add a
//! variant to [`Cpu`] and an entry to [`Cpu::available`]; the compiler then reports the missing
//! kernels.

#[cfg(target_arch = "aarch64")]
use archmage::{NeonToken as Neon, SimdToken};
#[cfg(target_arch = "x86_64")]
use archmage::{SimdToken, X64V3Token as Avx2, X64V4xToken as Avx512};

/// Token for the portable scalar kernels.
#[derive(Clone, Copy, Debug)]
pub struct Scalar;

#[derive(Clone, Copy, Debug)]
pub enum Cpu {
    Scalar,
    #[cfg(target_arch = "x86_64")]
    Avx2(Avx2),
    #[cfg(target_arch = "x86_64")]
    Avx512(Avx512),
    #[cfg(target_arch = "aarch64")]
    Neon(Neon),
}

impl Cpu {
    /// Returns the fastest supported instruction set, unless `RATECONTROL_CPU` selects another
    /// supported one.
    pub fn detect() -> Self {
        let requested_name = std::env::var("RATECONTROL_CPU").unwrap_or_default();
        (Self::available().find(|cpu| cpu.name() == requested_name))
            .or_else(|| Self::available().next())
            .unwrap_or(Self::Scalar)
    }

    /// Returns all supported instruction sets, fastest first.
    pub fn available() -> impl Iterator<Item = Self> {
        let sets = [
            #[cfg(target_arch = "x86_64")]
            Avx512::summon().map(Self::Avx512),
            #[cfg(target_arch = "x86_64")]
            Avx2::summon().map(Self::Avx2),
            #[cfg(target_arch = "aarch64")]
            Neon::summon().map(Self::Neon),
            Some(Self::Scalar),
        ];
        sets.into_iter().flatten()
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Scalar => "scalar",
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(_) => "avx2",
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(_) => "avx512",
            #[cfg(target_arch = "aarch64")]
            Self::Neon(_) => "neon",
        }
    }
}

/// Evaluates `$body` with `$kernels` bound to the token in `$cpu`. The body is monomorphised for
/// each instruction set, so kernels are not called through function pointers.
#[macro_export]
macro_rules! with_kernels {
    ($cpu:expr, |$kernels:ident| $body:expr) => {
        match $cpu {
            $crate::cpu::Cpu::Scalar => {
                let $kernels = $crate::cpu::Scalar;
                $body
            }
            #[cfg(target_arch = "x86_64")]
            $crate::cpu::Cpu::Avx2($kernels) => $body,
            #[cfg(target_arch = "x86_64")]
            $crate::cpu::Cpu::Avx512($kernels) => $body,
            #[cfg(target_arch = "aarch64")]
            $crate::cpu::Cpu::Neon($kernels) => $body,
        }
    };
}
pub use with_kernels;
