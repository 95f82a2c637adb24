//! The serde serializer.

use std::ops::Range;

use serde::{Serialize, ser};

use super::error::{CodecError, MAX_DEPTH, MAX_RECURSION};
use super::item::{Item, NULL};

type Done = Result<(), CodecError>;

pub(super) struct Encoder<'o> {
    out: &'o mut Vec<u8>,
    depth: usize,
    recursion: usize,
}

impl<'o> Encoder<'o> {
    pub fn new(out: &'o mut Vec<u8>) -> Self {
        Self { out, depth: 0, recursion: 0 }
    }

    #[inline]
    fn put(&mut self, item: Item<'_>) -> Done {
        item.write(self.out);
        Ok(())
    }

    fn inner<T: Serialize + ?Sized>(&mut self, value: &T) -> Done {
        if self.recursion == MAX_RECURSION {
            return Err(CodecError::TooDeep);
        }
        self.recursion += 1;
        value.serialize(&mut *self)?;
        self.recursion -= 1;
        Ok(())
    }

    fn descend(&mut self) -> Done {
        self.depth += 1;
        if self.depth > MAX_DEPTH { Err(CodecError::TooDeep) } else { Ok(()) }
    }

    /// A variant with data is a map of one pair, from its name to the data.
    fn open_variant(&mut self, name: &str) -> Done {
        self.descend()?;
        self.put(Item::Map(1))?;
        self.put(Item::Text(name))
    }

    fn open<'e>(&'e mut self, variant: Option<&str>) -> Result<Container<'e, 'o>, CodecError> {
        let outer_depth = self.depth;
        if let Some(name) = variant {
            self.open_variant(name)?;
        }
        self.descend()?;
        let start = self.out.len();
        Ok(Container { encoder: self, outer_depth, start, elements: 0, keys: Vec::new() })
    }
}

/// An array or map whose head is written last, since serde's lengths are only hints.
pub(super) struct Container<'e, 'o> {
    encoder: &'e mut Encoder<'o>,
    outer_depth: usize,
    start: usize,
    elements: usize,
    /// Where each key lies, counted from `start`. Its value reaches to the next key.
    keys: Vec<Range<usize>>,
}

impl Container<'_, '_> {
    fn element<T: Serialize + ?Sized>(&mut self, value: &T) -> Done {
        self.elements += 1;
        self.encoder.inner(value)
    }

    fn key<T: Serialize + ?Sized>(&mut self, key: &T) -> Done {
        let from = self.encoder.out.len() - self.start;
        self.encoder.inner(key)?;
        self.keys.push(from..self.encoder.out.len() - self.start);
        Ok(())
    }

    fn field<T: Serialize + ?Sized>(&mut self, name: &str, value: &T) -> Done {
        self.key(name)?;
        self.element(value)
    }

    fn close_array(self) -> Done {
        let out = &mut *self.encoder.out;
        let end = out.len();
        Item::Array(self.elements).write(out);
        let head = out.len() - end;
        out[self.start..].rotate_right(head);
        self.encoder.depth = self.outer_depth;
        Ok(())
    }

    fn close_map(self) -> Done {
        if self.keys.len() != self.elements {
            return Err(CodecError::new("a map has a key without a value"));
        }
        let out = &mut *self.encoder.out;
        let unsorted = out.split_off(self.start);
        let ends = self.keys.iter().skip(1).map(|key| key.start).chain([unsorted.len()]);
        let mut pairs: Vec<_> = (self.keys.iter().zip(ends))
            .map(|(key, end)| (&unsorted[key.clone()], &unsorted[key.end..end]))
            .collect();
        pairs.sort_unstable_by_key(|(key, _)| *key);
        if pairs.windows(2).any(|pair| pair[0].0 == pair[1].0) {
            return Err(CodecError::new("a map has two keys that encode alike"));
        }
        Item::Map(pairs.len()).write(out);
        for (key, value) in pairs {
            out.extend_from_slice(key);
            out.extend_from_slice(value);
        }
        self.encoder.depth = self.outer_depth;
        Ok(())
    }
}

macro_rules! scalars {
    ($($method:ident($type:ty) => $item:expr;)*) => {$(
        #[inline]
        fn $method(self, value: $type) -> Done {
            self.put($item(value.into()))
        }
    )*};
}

impl<'e, 'o> ser::Serializer for &'e mut Encoder<'o> {
    type Ok = ();
    type Error = CodecError;
    type SerializeSeq = Container<'e, 'o>;
    type SerializeTuple = Container<'e, 'o>;
    type SerializeTupleStruct = Container<'e, 'o>;
    type SerializeTupleVariant = Container<'e, 'o>;
    type SerializeMap = Container<'e, 'o>;
    type SerializeStruct = Container<'e, 'o>;
    type SerializeStructVariant = Container<'e, 'o>;

    scalars! {
        serialize_bool(bool) => Item::Bool;
        serialize_i8(i8) => Item::signed;
        serialize_i16(i16) => Item::signed;
        serialize_i32(i32) => Item::signed;
        serialize_i64(i64) => Item::signed;
        serialize_i128(i128) => Item::signed;
        serialize_u8(u8) => Item::Unsigned;
        serialize_u16(u16) => Item::Unsigned;
        serialize_u32(u32) => Item::Unsigned;
        serialize_u64(u64) => Item::Unsigned;
        serialize_u128(u128) => Item::Unsigned;
        serialize_f32(f32) => Item::Float;
        serialize_f64(f64) => Item::Float;
        serialize_str(&str) => Item::Text;
        serialize_bytes(&[u8]) => Item::Bytes;
    }

    fn serialize_char(self, value: char) -> Done {
        self.put(Item::Text(value.encode_utf8(&mut [0; 4])))
    }

    fn serialize_none(self) -> Done {
        self.put(Item::Null)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Done {
        let start = self.out.len();
        self.inner(value)?;
        if &self.out[start..] == NULL {
            return Err(CodecError::new(
                "a `Some` that holds `None`, `()` or null would come back as `None`; use an enum",
            ));
        }
        Ok(())
    }

    fn serialize_unit(self) -> Done {
        self.put(Item::Null)
    }

    fn serialize_unit_struct(self, _: &'static str) -> Done {
        self.put(Item::Null)
    }

    fn serialize_unit_variant(self, _: &'static str, _: u32, variant: &'static str) -> Done {
        self.put(Item::Text(variant))
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &'static str, value: &T) -> Done {
        self.inner(value)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        value: &T,
    ) -> Done {
        self.open_variant(variant)?;
        self.inner(value)?;
        self.depth -= 1;
        Ok(())
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Container<'e, 'o>, CodecError> {
        self.open(None)
    }

    fn serialize_tuple(self, _: usize) -> Result<Container<'e, 'o>, CodecError> {
        self.open(None)
    }

    fn serialize_tuple_struct(
        self,
        _: &'static str,
        _: usize,
    ) -> Result<Container<'e, 'o>, CodecError> {
        self.open(None)
    }

    fn serialize_tuple_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Result<Container<'e, 'o>, CodecError> {
        self.open(Some(variant))
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Container<'e, 'o>, CodecError> {
        self.open(None)
    }

    fn serialize_struct(self, _: &'static str, _: usize) -> Result<Container<'e, 'o>, CodecError> {
        self.open(None)
    }

    fn serialize_struct_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Result<Container<'e, 'o>, CodecError> {
        self.open(Some(variant))
    }
}

macro_rules! containers {
    ($($trait:ident::$method:ident($($name:ident)?) => $push:ident, $close:ident;)*) => {$(
        impl ser::$trait for Container<'_, '_> {
            type Ok = ();
            type Error = CodecError;

            fn $method<T: Serialize + ?Sized>(&mut self, $($name: &'static str,)? value: &T) -> Done {
                self.$push($($name,)? value)
            }

            fn end(self) -> Done {
                self.$close()
            }
        }
    )*};
}

containers! {
    SerializeSeq::serialize_element() => element, close_array;
    SerializeTuple::serialize_element() => element, close_array;
    SerializeTupleStruct::serialize_field() => element, close_array;
    SerializeTupleVariant::serialize_field() => element, close_array;
    SerializeStruct::serialize_field(name) => field, close_map;
    SerializeStructVariant::serialize_field(name) => field, close_map;
}

impl ser::SerializeMap for Container<'_, '_> {
    type Ok = ();
    type Error = CodecError;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Done {
        self.key(key)
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Done {
        self.element(value)
    }

    fn end(self) -> Done {
        self.close_map()
    }
}
