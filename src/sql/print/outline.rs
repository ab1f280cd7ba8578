//! A whole tree as bytes that are equal exactly when two trees mean the same.
//!
//! It goes through `Serialize`, which the parser derives for every node, so no field can be forgotten.

use serde::Serialize;
use serde::ser::{self, Impossible};

use crate::sql::{Node, SyntaxError};

#[derive(Default)]
pub(crate) struct Outline {
    pub shape: Vec<u8>,
    /// The `location` of each node, in the order of the walk.
    pub locations: Vec<i32>,
    in_location: bool,
    limit: Option<usize>,
}

impl Outline {
    pub fn of(node: &Node) -> Result<Self, SyntaxError> {
        let mut outline = Self::default();
        node.serialize(&mut outline)?;
        Ok(outline)
    }

    /// `None` if its shape has more than `limit` bytes, which takes no longer than those to find out.
    pub fn within(node: &Node, limit: usize) -> Option<Self> {
        let mut outline = Self { limit: Some(limit), ..Self::default() };
        node.serialize(&mut outline).ok().map(|()| outline)
    }

    fn number(&mut self, mut value: u64) -> Done {
        if self.limit.is_some_and(|limit| self.shape.len() > limit) {
            return Err(SyntaxError(String::new()));
        }
        while value >= 0x80 {
            self.shape.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.shape.push(value as u8);
        Ok(())
    }
}

type Done = Result<(), SyntaxError>;

impl std::error::Error for SyntaxError {}

impl ser::Error for SyntaxError {
    fn custom<T: std::fmt::Display>(message: T) -> Self {
        Self(message.to_string())
    }
}

macro_rules! numbers {
    ($($method:ident($type:ty))*) => {$(
        fn $method(self, value: $type) -> Done {
            self.number(value as u64)
        }
    )*};
}

macro_rules! absent_from_trees {
    ($($method:ident($($type:ty),*) -> $result:ty;)*) => {$(
        fn $method(self, $(_: $type),*) -> Result<$result, SyntaxError> {
            Err(SyntaxError(concat!("a parse tree has no use for ", stringify!($method)).into()))
        }
    )*};
}

impl ser::Serializer for &mut Outline {
    type Ok = ();
    type Error = SyntaxError;
    type SerializeSeq = Self;
    type SerializeStruct = Self;
    type SerializeTuple = Impossible<(), SyntaxError>;
    type SerializeTupleStruct = Impossible<(), SyntaxError>;
    type SerializeTupleVariant = Impossible<(), SyntaxError>;
    type SerializeMap = Impossible<(), SyntaxError>;
    type SerializeStructVariant = Impossible<(), SyntaxError>;

    numbers! {
        serialize_bool(bool) serialize_char(char) serialize_i8(i8) serialize_i16(i16) serialize_i64(i64)
        serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64)
    }

    absent_from_trees! {
        serialize_f32(f32) -> ();
        serialize_f64(f64) -> ();
        serialize_bytes(&[u8]) -> ();
        serialize_unit() -> ();
        serialize_unit_struct(&'static str) -> ();
        serialize_unit_variant(&'static str, u32, &'static str) -> ();
        serialize_tuple(usize) -> Self::SerializeTuple;
        serialize_tuple_struct(&'static str, usize) -> Self::SerializeTupleStruct;
        serialize_tuple_variant(&'static str, u32, &'static str, usize) -> Self::SerializeTupleVariant;
        serialize_map(Option<usize>) -> Self::SerializeMap;
        serialize_struct_variant(&'static str, u32, &'static str, usize) -> Self::SerializeStructVariant;
    }

    fn serialize_i32(self, value: i32) -> Done {
        if std::mem::take(&mut self.in_location) {
            self.locations.push(value);
            return Ok(());
        }
        self.number(u64::from(value as u32))
    }

    fn serialize_str(self, text: &str) -> Done {
        self.number(text.len() as u64)?;
        self.shape.extend_from_slice(text.as_bytes());
        Ok(())
    }

    fn serialize_none(self) -> Done {
        self.number(0)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Done {
        self.number(1)?;
        value.serialize(self)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &'static str, value: &T) -> Done {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(self, _: &str, index: u32, _: &str, value: &T) -> Done {
        self.number(index.into())?;
        value.serialize(self)
    }

    fn serialize_seq(self, length: Option<usize>) -> Result<Self, SyntaxError> {
        self.number(length.unwrap_or(0) as u64).map(|()| self)
    }

    fn serialize_struct(self, _: &'static str, _: usize) -> Result<Self, SyntaxError> {
        Ok(self)
    }
}

impl ser::SerializeSeq for &mut Outline {
    type Ok = ();
    type Error = SyntaxError;

    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Done {
        value.serialize(&mut **self)
    }

    fn end(self) -> Done {
        Ok(())
    }
}

impl ser::SerializeStruct for &mut Outline {
    type Ok = ();
    type Error = SyntaxError;

    fn serialize_field<T: Serialize + ?Sized>(&mut self, name: &'static str, value: &T) -> Done {
        match name {
            "location" => self.in_location = true,
            // These say where or how something was written, not what it means.
            _ if name.ends_with("_location") => return Ok(()),
            "list_start" | "list_end" | "rexpr_list_start" | "rexpr_list_end" | "jumble_args" | "funcformat" => {
                return Ok(());
            }
            _ => {}
        }
        value.serialize(&mut **self)
    }

    fn end(self) -> Done {
        Ok(())
    }
}
