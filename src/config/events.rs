//! The value of `notify-keyspace-events`: a letter for each class of event, and for each kind of channel.

use super::value::Value;

bitflags::bitflags! {
    /// The bits are in the order of `LETTERS`.
    #[derive(Clone, Copy, PartialEq)]
    pub struct EventClasses: u32 {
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
        const ARRAY = 1 << 10;
        const NEW = 1 << 11;
        const OVERWRITTEN = 1 << 12;
        const TYPE_CHANGED = 1 << 13;
        const KEYSPACE = 1 << 14;
        const KEYEVENT = 1 << 15;
        const MISS = 1 << 16;
        /// Redis's four kinds of channel that name a hash's fields. Larder publishes nothing on them.
        const SUBKEYS = 0b1111 << 17;
    }
}

const LETTERS: &str = "g$lshzxetdanocKEmSTIV";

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
        // There are no arrays, so their class makes no difference.
        let (all, rest) = if self.contains(USUAL - EventClasses::ARRAY) { ("A", *self - USUAL) } else { ("", *self) };
        let letters = LETTERS.char_indices().filter(|(bit, _)| rest.bits() & 1 << bit != 0);
        all.chars().chain(letters.map(|(_, letter)| letter)).collect()
    }
}
