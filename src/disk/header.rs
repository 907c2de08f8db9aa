//! The header of a log file, which says what a program must know to read it. `docs/data-directory.md` specifies it.

use super::entry::{CHECKSUM, Position, checksum};
use crate::time::Time;

const MAGIC: &[u8; 8] = b"LARDERLG";
const FORMAT: u64 = 2;

/// What this program may write beyond format 1. An addition to the format gets a name here, so that a program without
/// it can say what it lacks.
const FEATURES: &[&str] = &["databases", "streams-2", "functions", "field-deadlines", "pages"];

/// The length of a header in format 1, which is also the first part of one in any later format.
pub const FIRST_PART: usize = MAGIC.len() + 5 * 8 + CHECKSUM;

/// The length of a header in format 2. The names of the features follow the first part.
pub const HEADER: usize = 256;

#[derive(Clone, Copy)]
pub struct Header {
    /// A random number for the whole directory. It seeds every entry's checksums, so no client can forge an entry.
    pub salt: u64,
    /// Where the log started when the file was created. Any file before that is a leftover.
    pub log_start: Position,
    pub created: Time,
}

/// What the first bytes of a file say.
pub struct Decoded {
    /// `None` if the header is torn or damaged.
    pub header: Option<Header>,
    /// The header's length. For a damaged one, this is the best guess.
    pub len: usize,
    /// Whether the header allows everything that this program may write.
    pub is_current: bool,
}

impl Header {
    pub fn encode(self, start: Position) -> Vec<u8> {
        let mut bytes = self.first_part(FORMAT, start);
        bytes.extend(FEATURES.join(" ").bytes());
        assert!(bytes.len() <= HEADER - CHECKSUM);
        bytes.resize(HEADER - CHECKSUM, 0);
        bytes.extend(checksum(&bytes, 0));
        bytes
    }

    pub fn first_part(self, format: u64, start: Position) -> Vec<u8> {
        let numbers = [format, start, self.salt, self.log_start, self.created.0];
        let mut bytes: Vec<u8> = MAGIC.iter().copied().chain(numbers.into_iter().flat_map(u64::to_le_bytes)).collect();
        bytes.extend(checksum(&bytes, 0));
        bytes
    }

    /// `bytes` are the first [`HEADER`] bytes of the file, or all that it has. The error says why the file needs a newer
    /// program, in words that follow the file's name.
    pub fn decode(bytes: &[u8], start: Position) -> Result<Decoded, String> {
        let damaged = |len| Ok(Decoded { header: None, len, is_current: false });
        let Some(first) = bytes.first_chunk() else { return damaged(HEADER) };
        let (stated, header) = Header::unchecked(first);
        // If the checksum fits a known format, another number in the header is damaged rather than newer.
        let fits = |&format: &u64| header.first_part(format, start).ends_with(&first[FIRST_PART - CHECKSUM..]);
        let format = (1..=FORMAT).find(fits).unwrap_or(stated);
        if format > FORMAT && first.starts_with(MAGIC) {
            return Err(format!("has format {format}, which is newer than this larder's format {FORMAT}"));
        }
        let len = if format == 1 { FIRST_PART } else { HEADER };
        if header.first_part(format, start) != first || bytes.len() < len {
            return damaged(len);
        } else if format == 1 {
            return Ok(Decoded { header: Some(header), len, is_current: false });
        }
        let (summed, sum) = bytes[..len].split_at(len - CHECKSUM);
        if checksum(summed, 0) != sum {
            return damaged(len);
        }
        let names = summed[FIRST_PART..].split(|&byte| byte == b' ' || byte == 0).filter(|name| !name.is_empty());
        let is_known = |name: &&[u8]| FEATURES.iter().any(|known| known.as_bytes() == *name);
        if let Some(unknown) = names.clone().find(|name| !is_known(name)) {
            return Err(format!("needs the feature \"{}\", which this larder lacks", unknown.escape_ascii()));
        }
        Ok(Decoded { header: Some(header), len, is_current: names.count() == FEATURES.len() })
    }

    /// Returns the format number and the header in `bytes`, without verifying them.
    pub fn unchecked(bytes: &[u8; FIRST_PART]) -> (u64, Header) {
        let number = |n: usize| u64::from_le_bytes(std::array::from_fn(|byte| bytes[MAGIC.len() + 8 * n + byte]));
        (number(0), Header { salt: number(2), log_start: number(3), created: Time(number(4)) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: Header = Header { salt: 7, log_start: 0, created: Time(1) };

    fn with_features(names: &str) -> Vec<u8> {
        let mut bytes = [SAMPLE.first_part(2, 0), names.into()].concat();
        bytes.resize(HEADER - CHECKSUM, 0);
        bytes.extend(checksum(&bytes, 0));
        bytes
    }

    #[test]
    fn a_missing_feature_is_named() {
        let refusal = Header::decode(&with_features("databases time\ntravel"), 0).err();
        assert_eq!(refusal.unwrap(), r#"needs the feature "time\ntravel", which this larder lacks"#);
    }

    #[test]
    fn only_a_header_with_every_feature_is_current() {
        let decoded = [SAMPLE.first_part(1, 0), with_features(""), SAMPLE.encode(0)].map(|bytes| {
            let Decoded { header, len, is_current } = Header::decode(&bytes, 0).unwrap();
            (header.unwrap().salt, len, is_current)
        });
        assert_eq!(decoded, [(7, FIRST_PART, false), (7, HEADER, false), (7, HEADER, true)]);
    }

    #[test]
    fn a_changed_byte_is_damage_and_never_a_newer_format() {
        for whole in [SAMPLE.first_part(1, 0), SAMPLE.encode(0)] {
            for (at, change) in (0..whole.len()).flat_map(|at| [1, 3, 0x80].map(|change| (at, change))) {
                let mut bytes = whole.clone();
                bytes[at] ^= change;
                let decoded = Header::decode(&bytes, 0).unwrap();
                assert!(decoded.header.is_none() && decoded.len == whole.len(), "byte {at}");
            }
        }
    }
}
