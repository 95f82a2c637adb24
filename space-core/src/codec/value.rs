//! Encodes and decodes one field's value.

use std::any::{Any, TypeId};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::decode::Decoder;
use super::encode::Encoder;
use super::error::CodecError;
use super::item::Item;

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
    value.serialize(&mut Encoder::new(out))?;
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
    let mut decoder = Decoder::new(encoded);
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
