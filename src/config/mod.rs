//! The settings, and the forms that their values are written in.

mod access;
mod draft;
mod events;
pub mod file;
mod frame;
mod password;
mod settings;
pub mod text;
mod value;

pub use draft::Draft;
pub use events::EventClasses;
pub use settings::{SETTINGS, Setting, Settings};
pub use value::{ClientCertificates, Durability, FileMode, LogFormat, LogLevel, Policy, Size, Value};
