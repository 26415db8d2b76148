//! Link models, trace files, the closed-loop simulation in virtual time, and its scorer.

pub mod channel;
pub mod fuzzing;
pub mod scoring;
pub mod simulation;
