//! A borrowed value of any type, for code that handles values without knowing where they are stored.

use std::any::Any;

use super::{Collection, FieldDeadlines, Hash, Keyed, Kind, Large, Live, View};
use crate::error::{Error, Result};
use crate::time::Time;

#[derive(Clone, Copy)]
pub struct ValueRef<'a> {
    kind: Kind,
    bytes: &'a [u8],
    object: Option<&'a dyn Large>,
    now: Time,
}

impl<'a> ValueRef<'a> {
    /// `bytes` are a string or a packed collection. They are ignored if there is an `object`, which is a large one.
    #[inline]
    pub fn new(kind: Kind, bytes: &'a [u8], object: Option<&'a dyn Large>) -> ValueRef<'a> {
        ValueRef { kind, bytes, object, now: Time::default() }
    }

    /// Has `live`, and a dump of the value, leave out the fields of a hash that have expired by `now`.
    #[inline]
    pub fn as_of(self, now: Time) -> ValueRef<'a> {
        ValueRef { now, ..self }
    }

    #[inline]
    pub fn live<C: Keyed>(self) -> Result<Live<'a, C>> {
        self.view().map(|view| view.as_of(self.now))
    }

    /// Returns `None` unless the value is a hash in which some field has a deadline.
    #[inline]
    pub fn field_deadlines(self) -> Option<FieldDeadlines> {
        match self.object {
            _ if self.kind != Kind::Hash => None,
            Some(object) => object.field_deadlines(),
            None => Hash::packed_field_deadlines(self.bytes),
        }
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
