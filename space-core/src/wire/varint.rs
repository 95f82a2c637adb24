//! postcard's numbers, eight bytes at a time. Random ids take nine or ten, and most messages have two.

/// The bit of each byte that says that another follows.
const MORE: u64 = 0x8080_8080_8080_8080;

#[inline]
pub(super) fn write(number: u64, out: &mut Vec<u8>) {
    if number < 0x80 { out.push(number as u8) } else { write_long(number, out) }
}

fn write_long(number: u64, out: &mut Vec<u8>) {
    let len = (u64::BITS - number.leading_zeros()).div_ceil(7) as usize;
    let halves = (number & 0xfff_ffff) | (number & 0xff_ffff_f000_0000) << 4;
    let quarters = (halves & 0x3fff_0000_3fff) | (halves & 0xfff_c000_0fff_c000) << 2;
    let eighths = (quarters & 0x7f_007f_007f_007f) | (quarters & 0x3f80_3f80_3f80_3f80) << 1;
    let mut bytes = [0; 10];
    bytes[..8].copy_from_slice(&(eighths | MORE).to_le_bytes());
    (bytes[8], bytes[9]) = ((number >> 56) as u8 | 0x80, 1);
    let end = out.len() + len;
    out.extend_from_slice(&bytes);
    out.truncate(end);
    out[end - 1] &= 0x7f;
}

/// Only in its shortest form, since postcard allows a longer one fewer bytes the narrower its type.
#[inline]
pub(super) fn read(input: &mut &[u8]) -> Option<u64> {
    let (number, len) = match **input {
        [short @ ..0x80, ..] => (short.into(), 1),
        _ => read_long(input)?,
    };
    input.split_off(..len).map(|_| number)
}

fn read_long(input: &[u8]) -> Option<(u64, usize)> {
    let word = match input.first_chunk() {
        Some(bytes) => u64::from_le_bytes(*bytes),
        None => input.iter().rfold(0, |word, byte| word << 8 | u64::from(*byte)),
    };
    let ends = !word & MORE;
    let eighths = word & (ends ^ ends.wrapping_sub(1)) & !MORE;
    let quarters = (eighths & 0x7f_007f_007f_007f) | (eighths & 0x7f00_7f00_7f00_7f00) >> 1;
    let halves = (quarters & 0x3fff_0000_3fff) | (quarters & 0x3fff_0000_3fff_0000) >> 2;
    let number = (halves & 0xfff_ffff) | (halves & 0xfff_ffff_0000_0000) >> 4;
    if ends != 0 {
        let len = ends.trailing_zeros() as usize / 8 + 1;
        return (*input.get(len - 1)? != 0).then_some((number, len));
    }
    match *input.get(8..)? {
        [last @ 1..0x80, ..] => Some((number | u64::from(last) << 56, 9)),
        [next @ 0x80..=0xff, 1, ..] => Some((number | u64::from(next) << 56, 10)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_of_every_length_are_as_postcard_has_them() {
        for pattern in [1 << 63, u64::MAX, 0x9e37_79b9_7f4a_7c15, 0xc2b2_ae3d_27d4_eb4f] {
            for number in (0..64).map(|shift| pattern >> shift).chain([0]) {
                let mut bytes = Vec::new();
                write(number, &mut bytes);
                assert_eq!(bytes, postcard::to_stdvec(&number).unwrap());
                assert_eq!(read(&mut &bytes[..bytes.len() - 1]), None, "{number} cut short");
                for rest in [&[][..], &[0xff; 12], &[0; 12]] {
                    let mut input = &[&bytes[..], rest].concat()[..];
                    assert_eq!((read(&mut input), input), (Some(number), rest));
                }
                *bytes.last_mut().unwrap() |= 0x80;
                bytes.push(0);
                assert_eq!(read(&mut &bytes[..]), None, "{number} padded");
            }
        }
        assert_eq!(read(&mut &[&[0xff; 9][..], &[2]].concat()[..]), None);
    }
}
