//! Entry points of the targets in `fuzz/`. Each passes arbitrary bytes to one parser and checks its
//! invariants.

mod packets;
mod pictures;
mod reports;

pub use packets::{depayloader, h261_payloads};
pub use pictures::{h261, h263};
pub use ratecontrol_netsim::fuzzing::{feedback, paths, payload, session, trace, tunnel};
pub use reports::reports;
