//! Adaptive source rate control for links with hybrid ARQ: Liu and El Zarki, "Adaptive source
//! rate control for real-time wireless video transmission". Equation numbers are the paper's.

mod allocation;
mod assignment;
mod modem;
mod quantizer_mix;
mod search;

pub use allocation::{Allocation, AllocationConfig, Allocator, Channel, Mode};
pub use assignment::{Assigner, Assignment, AssignmentConfig};
pub use modem::{AckHistory, Modem};
