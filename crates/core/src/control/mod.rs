//! Rate controllers. They read no clock; time is a parameter.
//!
//! The frame layer assigns each frame a budget, and works with any encoder. The macroblock layer
//! distributes that budget over macroblocks, and requires a native encoder.

mod budget;
pub mod external;
pub mod format;
pub mod frame;
pub mod macroblock;
pub mod refresh;
