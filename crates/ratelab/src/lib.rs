//! Runs the plugin's elements in virtual time, and reports the quality at the receiver.

pub mod call;
pub mod clip;
pub mod compare;
pub mod harness;
pub mod link;
pub mod measure;
pub mod papers;
pub mod probe;
pub mod progress;
pub mod quality_loop;
pub mod report;
mod simulated_sink;
pub mod testing;
pub mod transmission;
pub mod viewer;
