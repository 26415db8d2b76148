//! Splits fuzzer input into packets.

/// Splits `bytes` into chunks, each prefixed by a one-byte length.
pub fn split_chunks(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let length = usize::from(*bytes.split_off_first()?);
        bytes.split_off(..length.min(bytes.len()))
    })
}
