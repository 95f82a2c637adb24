//! Randomness for ids and secrets.

/// Bytes from the operating system's secure generator.
pub fn random<const N: usize>() -> [u8; N] {
    let random = ring::rand::generate(&ring::rand::SystemRandom::new());
    let bytes: [u8; 32] = random.expect("the operating system provides random bytes").expose();
    *bytes.first_chunk().expect("at most 32 bytes are asked for")
}
