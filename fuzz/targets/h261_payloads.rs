#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| gstratecontrol::fuzzing::h261_payloads(bytes));
