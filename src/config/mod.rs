//! The settings, and the forms that their values are written in.

mod access;
mod events;
mod password;
mod settings;
pub mod text;
mod value;

pub use events::EventClasses;
pub use password::Password;
pub use settings::{SETTINGS, Setting, Settings};
pub use value::{ClientCertificates, Durability, FileMode, Policy, Size, Value};
