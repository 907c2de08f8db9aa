//! The settings, and the forms that their values are written in.

mod access;
mod decoder;
mod draft;
mod events;
pub mod file;
mod frame;
pub mod memcached;
mod password;
pub mod redis;
mod settings;
pub mod text;
mod value;

pub use decoder::Decoder;
pub use draft::{Configuration, Draft};
pub use events::EventClasses;
pub use settings::{MIN_MEMORY, SETTINGS, Setting, Settings};
pub use value::{ClientCertificates, Durability, FileMode, LogFormat, LogLevel, Policy, Size, Value};
