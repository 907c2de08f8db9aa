//! The value of `notify-keyspace-events`: a letter for each class of event, and for each of the two kinds of channel.

use super::value::Value;

bitflags::bitflags! {
    /// The bits are in the order of `LETTERS`.
    #[derive(Clone, Copy, PartialEq)]
    pub struct EventClasses: u16 {
        const GENERIC = 1;
        const STRING = 1 << 1;
        const LIST = 1 << 2;
        const SET = 1 << 3;
        const HASH = 1 << 4;
        const SORTED_SET = 1 << 5;
        const EXPIRED = 1 << 6;
        const EVICTED = 1 << 7;
        const STREAM = 1 << 8;
        const MODULE = 1 << 9;
        const NEW = 1 << 10;
        const KEYSPACE = 1 << 11;
        const KEYEVENT = 1 << 12;
        const MISS = 1 << 13;
    }
}

const LETTERS: &str = "g$lshzxetdnKEm";

/// The classes that the letter `A` stands for.
const USUAL: EventClasses = EventClasses::from_bits_retain(EventClasses::NEW.bits() - 1);

impl Value for EventClasses {
    const PLACEHOLDER: &'static str = "LETTERS";

    fn parse(text: &str) -> Result<EventClasses, String> {
        let class = |letter| match letter {
            'A' => Some(USUAL),
            _ => EventClasses::from_bits(1 << LETTERS.find(letter)?),
        };
        text.chars().map(class).collect::<Option<_>>().ok_or_else(|| format!("has a letter that is not in A{LETTERS}"))
    }

    fn show(&self) -> String {
        let (all, rest) = if self.contains(USUAL) { ("A", *self - USUAL) } else { ("", *self) };
        let letters = LETTERS.char_indices().filter(|(bit, _)| rest.bits() & 1 << bit != 0);
        all.chars().chain(letters.map(|(_, letter)| letter)).collect()
    }
}
