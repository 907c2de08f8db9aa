//! The settings, and the files and command lines that give them.

mod access;
mod address;
pub mod arguments;
mod decoder;
mod draft;
mod events;
pub mod file;
mod frame;
pub mod memcached;
mod output_limits;
mod password;
pub mod redis;
mod settings;
mod size;
pub mod text;
mod value;

pub use decoder::Decoder;
#[cfg(any(test, fuzzing))]
pub use draft::ConfigBuilder;
pub use draft::Configuration;
pub use events::EventClasses;
pub use settings::{MIN_MEMORY, SETTINGS, Setting, Settings};
pub use size::Size;
pub use value::{ClientCertificates, DumpTarget, Durability, FileMode, LogFormat, LogLevel, Policy, REDACTED, Value};
