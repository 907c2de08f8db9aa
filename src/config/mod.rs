//! The settings, and the forms that their values are written in.

mod events;
mod settings;
pub mod text;
mod value;

pub use events::EventClasses;
pub use settings::{SETTINGS, Setting, Settings};
pub use value::{Policy, Size, Value};
