//! A sandboxed Lua 5.1 with Redis's libraries. It reaches the server only through [`Host`].

mod args;
mod bit;
mod cache;
mod call;
mod errors;
mod flags;
mod from_reply;
mod heap;
mod host;
mod interpreter;
mod json;
mod libraries;
mod library;
mod msgpack;
mod number;
mod random;
mod redis;
mod registration;
mod sandbox;
mod shebang;
mod stack;
mod state;
mod strings;
mod structs;
mod to_reply;
mod vm;

pub use cache::{Digest, LoadedBy, Script};
pub use flags::ScriptFlags;
pub use host::Host;
pub use interpreter::{Footprint, Interpreter};
pub use libraries::Libraries;
pub use library::{Function, Library, LibrarySet};
pub use shebang::split_library;
pub use stack::Lists;
