//! The value of `client-output-buffer-limit`. It has no effect, but exporters read it back in Redis's form.

use super::size::Size;
use super::value::{Value, as_text};

/// Each class of client, as the name that is shown and its alias.
const CLASSES: [[&str; 2]; 3] = [["normal", "normal"], ["slave", "replica"], ["pubsub", "pubsub"]];

/// For each class, the hard limit, the soft limit and its seconds.
#[derive(Clone, Copy, Default)]
pub struct OutputLimits([[usize; 3]; CLASSES.len()]);

impl OutputLimits {
    fn set(&mut self, [class, hard, soft, seconds]: [&str; 4]) -> Option<()> {
        let class = CLASSES.iter().position(|names| names.iter().any(|name| name.eq_ignore_ascii_case(class)))?;
        self.0[class] = [Size::parse(hard).ok()?.0, Size::parse(soft).ok()?.0, seconds.parse().ok()?];
        Some(())
    }
}

impl Value for OutputLimits {
    const PLACEHOLDER: &'static str = "LIMITS";

    fn parse(text: &str) -> Result<OutputLimits, String> {
        OutputLimits::default().updated_with(text.as_bytes())
    }

    /// The classes that are not named stay as they are.
    fn updated_with(&self, bytes: &[u8]) -> Result<OutputLimits, String> {
        let (words, mut limits) = (Vec::from_iter(as_text(bytes)?.split_whitespace()), *self);
        match words.as_chunks() {
            (classes, []) if classes.iter().all(|&class| limits.set(class).is_some()) => Ok(limits),
            _ => Err("is not a list of limits. Write it like pubsub 32mb 8mb 60".into()),
        }
    }

    fn show(&self) -> String {
        let numbers = self.0.map(|[hard, soft, seconds]| format!("{hard} {soft} {seconds}"));
        let classes = CLASSES.iter().zip(numbers).map(|([class, _], numbers)| format!("{class} {numbers}"));
        Vec::from_iter(classes).join(" ")
    }
}
