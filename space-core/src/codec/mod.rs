//! The field codec: deterministic CBOR (RFC 8949, 4.2.1) through serde.
//!
//! The server matches fields by comparing bytes, so equal values must encode equally.

mod decode;
mod encode;
mod item;
mod render;
mod scalar;
mod validate;

use std::any::{Any, TypeId};
use std::fmt::Display;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::text::printable;
pub use item::Item;
pub use render::Rendered;
pub(crate) use scalar::Scalar;
pub use validate::validate;

/// The encoding of `None`, and what a field that an entry lacks decodes from.
pub const NULL: &[u8] = &[item::NULL];

/// The deepest nesting of arrays and maps that any server can be set to accept.
pub const MAX_DEPTH: usize = 128;

/// Bounds the stack. `Option`s and newtypes recurse without adding to a value's depth.
const MAX_RECURSION: usize = 4 * MAX_DEPTH;

/// Why a value could not be encoded or decoded.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CodecError {
    /// The value nests deeper than the codec goes.
    #[error("the value nests more than {MAX_DEPTH} levels deep")]
    TooDeep,
    /// Any other cause.
    #[error("{0}")]
    Other(Box<str>),
}

impl CodecError {
    #[cold]
    pub(crate) fn new(cause: impl Display) -> Self {
        Self::Other(printable(&cause.to_string()).into())
    }
}

impl serde::ser::Error for CodecError {
    fn custom<T: Display>(cause: T) -> Self {
        Self::new(cause)
    }
}

impl serde::de::Error for CodecError {
    fn custom<T: Display>(cause: T) -> Self {
        Self::new(cause)
    }
}

/// Whether a field of type `T` is stored as a byte string although serde sees a sequence.
///
/// Only whole fields are. Serde buffers what is inside `untagged` and `flatten`, and cannot turn a
/// buffered byte string back into a `Vec<u8>`.
fn is_byte_field<T: ?Sized>() -> bool {
    [
        TypeId::of::<Vec<u8>>(),
        TypeId::of::<&Vec<u8>>(),
        TypeId::of::<[u8]>(),
        TypeId::of::<&[u8]>(),
        TypeId::of::<Option<Vec<u8>>>(),
    ]
    .contains(&typeid::of::<T>())
}

/// Appends the encoding of a field's value.
pub fn encode<T: Serialize + ?Sized>(value: &T, out: &mut Vec<u8>) -> Result<(), CodecError> {
    let start = out.len();
    value.serialize(&mut encode::Encoder::new(out))?;
    if is_byte_field::<T>()
        && let Some(bytes) = decode::<Option<Vec<u8>>>(&out[start..])?
    {
        out.truncate(start);
        Item::Bytes(&bytes).write(out);
    }
    Ok(())
}

/// As [`encode()`], but copies a `Vec<u8>` in one step, which only a `'static` type allows.
pub fn encode_owned<T: Serialize + 'static>(
    value: &T,
    out: &mut Vec<u8>,
) -> Result<(), CodecError> {
    let any: &dyn Any = value;
    let optional = || any.downcast_ref::<Option<Vec<u8>>>()?.as_ref();
    match any.downcast_ref::<Vec<u8>>().or_else(optional) {
        Some(bytes) => Item::Bytes(bytes).write(out),
        None => encode(value, out)?,
    }
    Ok(())
}

/// Decodes a field's value, which must fill `encoded`.
pub fn decode<T: DeserializeOwned + 'static>(encoded: &[u8]) -> Result<T, CodecError> {
    if let Some(bytes) = copy_bytes(encoded) {
        return Ok(bytes);
    }
    let mut decoder = decode::Decoder::new(encoded);
    let value = T::deserialize(&mut decoder)?;
    decoder.finish()?;
    Ok(value)
}

/// Spares a `Vec<u8>` serde's byte-by-byte visit.
fn copy_bytes<T: 'static>(mut encoded: &[u8]) -> Option<T> {
    if !is_byte_field::<T>() {
        return None;
    }
    let (Ok(Item::Bytes(bytes)), []) = (Item::read(&mut encoded), encoded) else {
        return None;
    };
    let mut decoded: Option<T> = None;
    let any: &mut dyn Any = &mut decoded;
    if let Some(slot) = any.downcast_mut::<Option<Vec<u8>>>() {
        *slot = Some(bytes.to_vec());
    } else if let Some(slot) = any.downcast_mut::<Option<Option<Vec<u8>>>>() {
        *slot = Some(Some(bytes.to_vec()));
    }
    decoded
}
