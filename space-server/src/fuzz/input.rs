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

/// With this bit in a part's kind, its frames are `stretched`.
pub const STRETCHED: u8 = 64;

/// Has a few bytes stand for the greatest integers. A fuzzer hardly ever makes one of those, with a frame's length to fit.
pub fn stretched(kind: u8, mut frames: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    while let Some((length, rest)) = frames.split_first_chunk().filter(|_| kind & STRETCHED != 0)
        && let Some((frame, rest)) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)
    {
        let stretch = |byte: &u8| match byte {
            0x7c..=0x7f => postcard::to_stdvec(
                &[u32::MAX.into(), 1 << 63, u64::MAX - 1, u64::MAX][usize::from(byte & 3)],
            )
            .unwrap_or_default(),
            other => vec![*other],
        };
        let frame: Vec<_> = frame.iter().flat_map(stretch).collect();
        out.extend((frame.len() as u32).to_le_bytes().into_iter().chain(frame));
        frames = rest;
    }
    [&out, frames].concat()
}

#[cfg(test)]
pub fn part(kind: u8, content: &[u8]) -> Vec<u8> {
    [&[kind][..], &u16::try_from(content.len()).unwrap().to_le_bytes(), content].concat()
}
