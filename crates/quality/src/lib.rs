//! Picture quality metrics and a face detector.

pub mod display;
pub mod dsp;
pub mod faces;
mod features;
mod grade_point;
mod join;
pub mod monitor;
mod psnr;
pub mod report;
pub mod reporter;
pub mod scorer;
pub mod windows;

pub use grade_point::GradePoint;
pub use join::Join;
pub use psnr::psnr;
