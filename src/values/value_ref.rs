//! A borrowed value of any type, for code that handles values without knowing where they are stored.

use std::any::Any;

use super::{Collection, Kind, Large, View};
use crate::error::{Error, Result};

#[derive(Clone, Copy)]
pub struct ValueRef<'a> {
    kind: Kind,
    bytes: &'a [u8],
    object: Option<&'a dyn Large>,
}

impl<'a> ValueRef<'a> {
    /// `bytes` are a string or a packed collection. They are ignored if there is an `object`, which is a large one.
    #[inline]
    pub fn new(kind: Kind, bytes: &'a [u8], object: Option<&'a dyn Large>) -> ValueRef<'a> {
        ValueRef { kind, bytes, object }
    }

    #[inline]
    pub fn kind(self) -> Kind {
        self.kind
    }

    #[inline]
    pub fn string(self) -> Result<&'a [u8]> {
        if self.kind == Kind::String { Ok(self.bytes) } else { Err(Error::WrongType) }
    }

    #[inline]
    pub fn view<C: Collection>(self) -> Result<View<'a, C>> {
        match self.object {
            Some(object) => (object as &dyn Any).downcast_ref().map(View::Large),
            None => (self.kind == C::KIND).then_some(View::Packed(self.bytes)),
        }
        .ok_or(Error::WrongType)
    }
}
