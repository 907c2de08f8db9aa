//! The settings, and the forms that their values are written in.

mod draft;
pub mod file;
mod frame;
mod settings;
pub mod text;
mod value;

pub use draft::Draft;
pub use settings::{SETTINGS, Setting, Settings};
pub use value::{Durability, Policy, Size, Value};
