//! Rate control for transports that handle acknowledgements internally and expose only counters.

mod delay_controller;
mod srt;
mod tcp;
mod write_history;

pub(super) use srt::SrtController;
pub use srt::{INITIAL_RTT, SrtCounters};
pub(super) use tcp::TcpController;
pub(super) use write_history::WriteHistory;
