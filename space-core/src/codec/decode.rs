//! The serde deserializer.

use serde::de::value::{BorrowedStrDeserializer, MapAccessDeserializer, SeqDeserializer};
use serde::de::{self, DeserializeSeed, Deserializer, Visitor};
use serde::forward_to_deserialize_any;

use super::error::{CodecError, MAX_RECURSION};
use super::item::{Item, NULL, expect_end};

pub(super) struct Decoder<'de> {
    input: &'de [u8],
    recursion: usize,
}

impl<'de> Decoder<'de> {
    pub fn new(input: &'de [u8]) -> Self {
        Self { input, recursion: 0 }
    }

    pub fn finish(self) -> Result<(), CodecError> {
        expect_end(self.input)
    }

    fn next(&mut self) -> Result<Item<'de>, CodecError> {
        Item::read(&mut self.input)
    }

    fn inner<T>(
        &mut self,
        visit: impl FnOnce(&mut Self) -> Result<T, CodecError>,
    ) -> Result<T, CodecError> {
        if self.recursion == MAX_RECURSION {
            return Err(CodecError::TooDeep);
        }
        self.recursion += 1;
        let value = visit(self);
        self.recursion -= 1;
        value
    }

    fn members<T>(
        &mut self,
        len: usize,
        visit: impl FnOnce(&mut Members<'_, 'de>) -> Result<T, CodecError>,
    ) -> Result<T, CodecError> {
        self.inner(|decoder| {
            let mut members = Members { decoder, left: len };
            let value = visit(&mut members)?;
            match members.left {
                0 => Ok(value),
                left => {
                    Err(CodecError::new(format_args!("{left} of {len} elements are left over")))
                }
            }
        })
    }

    fn visit<V: Visitor<'de>>(
        &mut self,
        item: Item<'de>,
        visitor: V,
    ) -> Result<V::Value, CodecError> {
        match item {
            Item::Unsigned(n) => match u64::try_from(n) {
                Ok(small) => visitor.visit_u64(small),
                Err(_) => visitor.visit_u128(n),
            },
            Item::Negative(n) => match (i64::try_from(n), i128::try_from(n)) {
                (Ok(small), _) => visitor.visit_i64(!small),
                (_, Ok(big)) => visitor.visit_i128(!big),
                _ => Err(CodecError::new("an integer is less than i128::MIN")),
            },
            Item::Float(value) => visitor.visit_f64(value),
            Item::Bytes(bytes) => visitor.visit_borrowed_bytes(bytes),
            Item::Text(text) => visitor.visit_borrowed_str(text),
            Item::Array(len) => self.members(len, |members| visitor.visit_seq(members)),
            Item::Map(len) => self.members(len, |members| visitor.visit_map(members)),
            Item::Bool(value) => visitor.visit_bool(value),
            Item::Null => visitor.visit_unit(),
        }
    }
}

impl<'de> Deserializer<'de> for &mut Decoder<'de> {
    type Error = CodecError;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, CodecError> {
        let item = self.next()?;
        self.visit(item, visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, CodecError> {
        match self.input.strip_prefix(NULL) {
            Some(rest) => {
                self.input = rest;
                visitor.visit_none()
            }
            None => self.inner(|decoder| visitor.visit_some(decoder)),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, CodecError> {
        self.inner(|decoder| visitor.visit_newtype_struct(decoder))
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, CodecError> {
        match self.next()? {
            Item::Bytes(bytes) => {
                SeqDeserializer::new(bytes.iter().copied()).deserialize_any(visitor)
            }
            other => self.visit(other, visitor),
        }
    }

    fn deserialize_tuple<V: Visitor<'de>>(
        self,
        _: usize,
        visitor: V,
    ) -> Result<V::Value, CodecError> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, CodecError> {
        match self.next()? {
            Item::Text(name) => visitor.visit_enum(BorrowedStrDeserializer::new(name)),
            Item::Map(1) => {
                self.members(1, |pair| visitor.visit_enum(MapAccessDeserializer::new(pair)))
            }
            other => self.visit(other, visitor),
        }
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf unit
        unit_struct tuple_struct map struct identifier ignored_any
    }
}

/// The elements of an array, or the pairs of a map.
struct Members<'d, 'de> {
    decoder: &'d mut Decoder<'de>,
    left: usize,
}

impl<'de> de::SeqAccess<'de> for Members<'_, 'de> {
    type Error = CodecError;

    fn next_element_seed<T: DeserializeSeed<'de>>(
        &mut self,
        seed: T,
    ) -> Result<Option<T::Value>, CodecError> {
        if self.left == 0 {
            return Ok(None);
        }
        self.left -= 1;
        seed.deserialize(&mut *self.decoder).map(Some)
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.left)
    }
}

impl<'de> de::MapAccess<'de> for Members<'_, 'de> {
    type Error = CodecError;

    fn next_key_seed<K: DeserializeSeed<'de>>(
        &mut self,
        seed: K,
    ) -> Result<Option<K::Value>, CodecError> {
        de::SeqAccess::next_element_seed(self, seed)
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(
        &mut self,
        seed: V,
    ) -> Result<V::Value, CodecError> {
        seed.deserialize(&mut *self.decoder)
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.left)
    }
}
