//! An input as a run of parts, so that one can hold several messages or files.

/// Each is a byte that says what it is, a length of two bytes, and the content.
pub fn parts(mut input: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let ([kind, low, high], rest) = input.split_first_chunk()?;
        let content;
        (content, input) =
            rest.split_at(usize::from(u16::from_le_bytes([*low, *high])).min(rest.len()));
        Some((*kind, content))
    })
}

#[cfg(test)]
pub fn part(kind: u8, content: &[u8]) -> Vec<u8> {
    [&[kind][..], &u16::try_from(content.len()).unwrap().to_le_bytes(), content].concat()
}
