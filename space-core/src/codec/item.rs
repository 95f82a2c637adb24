//! One CBOR data item, or the head of a container, in its only permitted form.

use half::f16;

use super::error::CodecError;

pub(super) const NULL_BYTE: u8 = 0xf6;
const FALSE: u8 = 0xf4;
const TRUE: u8 = 0xf5;
const FLOAT_16: u8 = 0xf9;
const FLOAT_32: u8 = 0xfa;
const FLOAT_64: u8 = 0xfb;
const NAN: [u8; 3] = [FLOAT_16, 0x7e, 0x00];
const BIG_UNSIGNED: u8 = 0xc2;
const BIG_NEGATIVE: u8 = 0xc3;

const UNSIGNED: u8 = 0;
const NEGATIVE: u8 = 1;
const BYTES: u8 = 2;
const TEXT: u8 = 3;
const ARRAY: u8 = 4;
const MAP: u8 = 5;

/// A scalar, or the head of a container.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs, reason = "the names are CBOR's own")]
pub enum Item<'a> {
    Unsigned(u128),
    /// Stands for `-1 - n`.
    Negative(u128),
    Float(f64),
    Bytes(&'a [u8]),
    Text(&'a str),
    /// This many items follow.
    Array(usize),
    /// This many pairs of items follow.
    Map(usize),
    Bool(bool),
    Null,
}

impl<'a> Item<'a> {
    /// An integer of either sign.
    pub fn signed(value: i128) -> Self {
        match u128::try_from(value) {
            Ok(unsigned) => Self::Unsigned(unsigned),
            Err(_) => Self::Negative(!value.cast_unsigned()),
        }
    }

    /// Appends the item.
    #[inline]
    pub fn write(self, out: &mut Vec<u8>) {
        match self {
            Self::Unsigned(n) => write_integer(UNSIGNED, BIG_UNSIGNED, n, out),
            Self::Negative(n) => write_integer(NEGATIVE, BIG_NEGATIVE, n, out),
            Self::Float(value) => {
                let (bytes, len) = shortest_float(value);
                out.extend_from_slice(&bytes[..len]);
            }
            Self::Bytes(bytes) => write_string(BYTES, bytes, out),
            Self::Text(text) => write_string(TEXT, text.as_bytes(), out),
            Self::Array(len) => write_head(ARRAY, len as u64, out),
            Self::Map(len) => write_head(MAP, len as u64, out),
            Self::Bool(value) => out.push(if value { TRUE } else { FALSE }),
            Self::Null => out.push(NULL_BYTE),
        }
    }

    /// Reads an item from the front of `input`, refusing every form that `write` does not make.
    #[inline]
    pub fn read(input: &mut &'a [u8]) -> Result<Self, CodecError> {
        let whole = *input;
        let [initial] = take_array(input)?;
        let float = match initial {
            NULL_BYTE => return Ok(Self::Null),
            FALSE | TRUE => return Ok(Self::Bool(initial == TRUE)),
            BIG_UNSIGNED => return read_big(input).map(Self::Unsigned),
            BIG_NEGATIVE => return read_big(input).map(Self::Negative),
            FLOAT_16 => f16::from_be_bytes(take_array(input)?).to_f64(),
            FLOAT_32 => f32::from_be_bytes(take_array(input)?).into(),
            FLOAT_64 => f64::from_be_bytes(take_array(input)?),
            _ => return Self::read_with_argument(initial, input),
        };
        let (bytes, len) = shortest_float(float);
        if whole.starts_with(&bytes[..len]) {
            Ok(Self::Float(float))
        } else {
            Err(CodecError::new("a float is not in its canonical form"))
        }
    }

    #[inline]
    fn read_with_argument(initial: u8, input: &mut &'a [u8]) -> Result<Self, CodecError> {
        let major = initial >> 5;
        if major > MAP {
            return Err(unsupported(initial));
        }
        let argument = read_argument(initial, input)?;
        // Every byte, element or pair takes at least a byte, so a length cannot exceed the input.
        let len = || usize::try_from(argument).ok().filter(|len| *len <= input.len());
        Ok(match major {
            UNSIGNED => Self::Unsigned(argument.into()),
            NEGATIVE => Self::Negative(argument.into()),
            ARRAY => Self::Array(len().ok_or_else(truncated)?),
            MAP => Self::Map(len().ok_or_else(truncated)?),
            BYTES => Self::Bytes(take(input, argument)?),
            _ => Self::Text(
                str::from_utf8(take(input, argument)?)
                    .map_err(|_| CodecError::new("text is not UTF-8"))?,
            ),
        })
    }
}

#[inline]
fn write_head(major: u8, argument: u64, out: &mut Vec<u8>) {
    let (info, width) = match argument {
        0..24 => return out.push(major << 5 | argument as u8),
        24..0x100 => (24, 1),
        0x100..0x1_0000 => (25, 2),
        0x1_0000..0x1_0000_0000 => (26, 4),
        _ => (27, 8),
    };
    // A copy of a fixed length needs no call.
    let (mut head, end) = ([major << 5 | info; 9], out.len() + 1 + width);
    head[1..].copy_from_slice(&(argument << (64 - 8 * width)).to_be_bytes());
    out.extend_from_slice(&head);
    out.truncate(end);
}

#[inline]
fn write_string(major: u8, bytes: &[u8], out: &mut Vec<u8>) {
    write_head(major, bytes.len() as u64, out);
    out.extend_from_slice(bytes);
}

#[inline]
fn write_integer(major: u8, big_tag: u8, n: u128, out: &mut Vec<u8>) {
    if let Ok(small) = u64::try_from(n) {
        return write_head(major, small, out);
    }
    out.push(big_tag);
    write_string(BYTES, &n.to_be_bytes()[n.leading_zeros() as usize / 8..], out);
}

fn shortest_float(value: f64) -> ([u8; 9], usize) {
    let pack = |initial: u8, rest: &[u8]| {
        let mut bytes = [initial; 9];
        bytes[1..=rest.len()].copy_from_slice(rest);
        (bytes, 1 + rest.len())
    };
    // Adding zero turns -0.0 into 0.0 and changes nothing else.
    let value = value + 0.0;
    let (half, single) = (f16::from_f64(value), value as f32);
    if value.is_nan() {
        pack(NAN[0], &NAN[1..])
    } else if half.to_f64() == value {
        pack(FLOAT_16, &half.to_be_bytes())
    } else if f64::from(single) == value {
        pack(FLOAT_32, &single.to_be_bytes())
    } else {
        pack(FLOAT_64, &value.to_be_bytes())
    }
}

/// A quick test that passes most whole numbers, bytes and ASCII text, and nothing that is malformed.
#[inline]
pub(super) fn is_plain(encoded: &[u8]) -> bool {
    let Some((&initial, mut rest)) =
        encoded.split_first().filter(|(initial, _)| *initial >> 5 <= TEXT)
    else {
        return false;
    };
    read_argument(initial, &mut rest).is_ok_and(|argument| match initial >> 5 {
        UNSIGNED | NEGATIVE => rest.is_empty(),
        major => argument == rest.len() as u64 && (major == BYTES || rest.is_ascii()),
    })
}

#[inline]
fn read_argument(initial: u8, input: &mut &[u8]) -> Result<u64, CodecError> {
    let (argument, least) = match initial & 0x1f {
        info @ 0..24 => return Ok(info.into()),
        24 => (u8::from_be_bytes(take_array(input)?).into(), 24),
        25 => (u16::from_be_bytes(take_array(input)?).into(), 1 << 8),
        26 => (u32::from_be_bytes(take_array(input)?).into(), 1 << 16),
        27 => (u64::from_be_bytes(take_array(input)?), 1 << 32),
        _ => return Err(unsupported(initial)),
    };
    if argument < least {
        return Err(CodecError::new("a number is not in its shortest form"));
    }
    Ok(argument)
}

fn read_big(input: &mut &[u8]) -> Result<u128, CodecError> {
    let [initial] = take_array(input)?;
    let len = initial.wrapping_sub(BYTES << 5);
    if !(9..=16).contains(&len) || input.first() == Some(&0) {
        return Err(CodecError::new("a big integer must have 9 to 16 bytes, the first not zero"));
    }
    let digits = take(input, len.into())?;
    Ok(digits.iter().fold(0, |n, digit| n << 8 | u128::from(*digit)))
}

#[inline]
fn take<'a>(input: &mut &'a [u8], len: u64) -> Result<&'a [u8], CodecError> {
    let len = usize::try_from(len).map_err(|_| truncated())?;
    input.split_off(..len).ok_or_else(truncated)
}

#[inline]
fn take_array<const N: usize>(input: &mut &[u8]) -> Result<[u8; N], CodecError> {
    let (front, rest) = input.split_first_chunk().ok_or_else(truncated)?;
    *input = rest;
    Ok(*front)
}

/// Checks that a value filled its input.
#[inline]
pub(super) fn expect_end(rest: &[u8]) -> Result<(), CodecError> {
    match rest.len() {
        0 => Ok(()),
        extra => Err(CodecError::new(format_args!("{extra} bytes follow the value"))),
    }
}

#[cold]
fn truncated() -> CodecError {
    CodecError::new("the value is cut short")
}

#[cold]
fn unsupported(initial: u8) -> CodecError {
    CodecError::new(format_args!("no field value starts with the byte {initial:#04x}"))
}

/// The encoding of `None`, and what a field that an entry lacks decodes from.
pub const NULL: &[u8] = &[NULL_BYTE];
