//! The field codec: deterministic CBOR (RFC 8949, 4.2.1) through serde.
//!
//! The server matches fields by comparing bytes, so equal values must encode equally.

mod body;
mod decode;
mod encode;
mod error;
mod item;
mod render;
mod scalar;
mod small_value;
mod validate;
mod value;

pub use body::{Body, Values};
pub(crate) use body::{push_value, with_scratch};
pub use error::{CodecError, MAX_DEPTH};
pub use item::{Item, NULL};
pub(crate) use render::Rendered;
pub use scalar::Scalar;
pub use small_value::Value;
pub use validate::validate;
pub use value::{decode, encode, encode_owned};
