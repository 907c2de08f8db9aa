//! The names of the *catalog's* entries. The catalog is what a server stores besides keys.

/// What a catalog entry holds. The numbers are part of the disk format.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CatalogKind {
    /// The source of a library of functions.
    Library = 0,
}

/// An entry's kind and name, as the key of its log entry has them: the kind's number in one byte, and then the name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CatalogKey(Box<[u8]>);

impl CatalogKey {
    pub fn new(kind: CatalogKind, name: &[u8]) -> CatalogKey {
        CatalogKey([&[kind as u8], name].concat().into())
    }

    pub fn from_bytes(bytes: &[u8]) -> CatalogKey {
        CatalogKey(bytes.into())
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The entry's name, if it is of this `kind`.
    pub fn name_if(&self, kind: CatalogKind) -> Option<&[u8]> {
        self.0.strip_prefix(&[kind as u8])
    }
}

/// For the operator.
impl std::fmt::Display for CatalogKey {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self.name_if(CatalogKind::Library) {
            Some(name) => write!(f, "the library \"{}\"", name.escape_ascii()),
            None => write!(f, "the catalog entry \"{}\"", self.0.escape_ascii()),
        }
    }
}
