//! Units, the rate controllers, and the encoder's model of the send buffer. Time is passed in.

pub mod buffer_model;
pub mod control;
pub mod cpu;
#[cfg(any(test, feature = "testing"))]
pub mod testing;
pub mod units;
