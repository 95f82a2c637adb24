#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| space_server::__fuzz::import(input));
