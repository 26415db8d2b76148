//! Tests with mock hardware encoders: profiles, run-time estimation, device memory and `ratelab
//! probe`.

mod device_memory;
mod probing;
mod profiles;
