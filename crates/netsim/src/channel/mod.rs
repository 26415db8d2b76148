//! Link models: a fading radio channel with hybrid ARQ, and a wired bottleneck.

mod arq;
mod bottleneck;
mod capacity;
mod conditions;
mod delivery_result;
mod fading;
mod feedback;
mod impairment;
mod packet;
mod radio;
mod reed_solomon;
mod rng;
pub mod trace;
mod traffic;

pub use bottleneck::{Bottleneck, BottleneckConfig};
pub use capacity::Capacity;
pub use conditions::Conditions;
pub use delivery_result::DeliveryResult;
pub use feedback::{Acknowledgement, FeedbackGenerator};
pub use impairment::{Delivery, Impairment, ImpairmentConfig};
pub use radio::{Radio, RadioConfig};
