//! Congestion control: estimates the available bitrate of a path from the receiver's feedback.
//!
//! Each feedback source has its own controller, and an [`Estimator`] holds the one in use.

mod combined_reports;
mod controller;
mod estimator;
mod event_log;
mod packet_history;
mod receiver_reports;
mod rtp;
mod transport_wide;
mod transports;

pub use combined_reports::CombinedReports;
pub use controller::FeedbackSource;
pub use estimator::{Estimate, Estimator, PacingOptions, RateLimits};
pub use packet_history::PacketFeedback;
pub use receiver_reports::StreamReport;
pub use transports::{INITIAL_RTT, SrtCounters};
