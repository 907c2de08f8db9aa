//! The settings, and the forms that their values are written in.

mod settings;
pub mod text;
mod value;

pub use settings::{SETTINGS, Setting, Settings};
pub use value::{Durability, Policy, Size, Value};
