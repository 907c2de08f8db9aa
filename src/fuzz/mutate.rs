//! Splits seed files into inputs, and mutates inputs plausibly by using the seeds as a dictionary.

use std::ops::Range;

use fastrand::Rng;

const EDGE_WORDS: &str = "0 1 -1 2 -2 3 7 15 16 63 64 65 127 128 129 255 256 1000 4096 65535 65536 -100000 2097151 \
    2097152 16777215 2592001 1800000001 1800000000001 2147483647 2147483648 -2147483648 -2147483649 4294967295 \
    4294967296 9007199254740993 9223372036854775 4611686018427387903 4611686018427387904 -4611686018427387903 \
    9223372036854775806 9223372036854775807 9223372036854775808 -9223372036854775807 -9223372036854775808 \
    18446744073709551615 18446744073709551616 -0 +1 01 0.5 -0.001 1e-320 1e17 1e308 -1e308 1e4932 0x10 inf -inf nan \
    (1 (inf 180 -180 85.05112878 -85.05112878 0-0 0-1 1-* 1-18446744073709551615 18446744073709551615-* \
    18446744073709551615-18446744073709551615 \"\"";

const EDGE_BYTES: [u8; 12] = [0, 1, 2, 0x3f, 0x40, 0x7f, 0x80, 0x81, 0xc3, 0xf0, 0xfe, 0xff];

#[derive(Clone, Copy)]
pub enum InputFormat {
    /// Lines of words with spaces between them.
    Lines,
    Bytes,
}

impl InputFormat {
    /// The percentage of mutations that edit bytes without regard to words.
    pub fn percent_raw(self) -> u8 {
        match self {
            InputFormat::Lines => 15,
            InputFormat::Bytes => 70,
        }
    }
}

pub struct Mutator {
    pub seeds: Vec<Vec<u8>>,
    edges: Vec<&'static str>,
    format: InputFormat,
}

impl Mutator {
    pub fn new(seeds: Vec<Vec<u8>>, format: InputFormat) -> Mutator {
        Mutator { seeds, edges: EDGE_WORDS.split(' ').collect(), format }
    }

    pub fn mutate(&self, input: &mut Vec<u8>, random: &mut Rng) {
        let seed = &self.seeds[random.usize(..self.seeds.len())];
        let (place, new) = match self.format {
            _ if input.len() < 2 || random.u8(..100) == 0 => (0..input.len(), seed.clone()),
            InputFormat::Lines if random.u8(..100) >= self.format.percent_raw() => self.edit_words(input, seed, random),
            _ => self.edit_bytes(input, seed, random),
        };
        input.splice(place, new);
    }

    fn edit_words(&self, input: &[u8], seed: &[u8], random: &mut Rng) -> (Range<usize>, Vec<u8>) {
        let (own_word, own_line) = (word(input, random), line(input, random));
        let is_number = input[own_word.clone()].iter().any(u8::is_ascii_digit);
        match random.u8(..16) {
            0..6 if is_number => (own_word, self.edge(random)),
            0 => (own_word, self.edge(random)),
            1..4 => (own_word, input[word(input, random)].to_vec()),
            4..8 => (own_word, seed[word(seed, random)].to_vec()),
            8 => (own_word.end..own_word.end, [b" ", &seed[word(seed, random)]].concat()),
            9 => (own_word.end..own_word.end, [b" ", &input[word(input, random)]].concat()),
            10 => (own_word.start.saturating_sub(1)..own_word.end, Vec::new()),
            11 => (own_line, Vec::new()),
            12 | 13 => (own_line.start..own_line.start, input[line(input, random)].to_vec()),
            _ => (own_line.start..own_line.start, seed[line(seed, random)].to_vec()),
        }
    }

    fn edit_bytes(&self, input: &[u8], seed: &[u8], random: &mut Rng) -> (Range<usize>, Vec<u8>) {
        let own = random_range(input, 9, random);
        match random.u8(..8) {
            0 | 1 => (own.start..own.start + 1, vec![EDGE_BYTES[random.usize(..EDGE_BYTES.len())]]),
            2 => (own.clone(), vec![if random.bool() { 0 } else { 0xff }; own.len()]),
            3 => (own.start..own.start + 1, self.edge(random)),
            4 => (own.clone(), input[own].repeat(1 << random.u8(1..11))),
            5 => (own, Vec::new()),
            _ => (own.start..own.start, seed[random_range(seed, 64, random)].to_vec()),
        }
    }

    fn edge(&self, random: &mut Rng) -> Vec<u8> {
        self.edges[random.usize(..self.edges.len())].into()
    }
}

/// Splits a seed file at its empty lines.
pub fn split_seeds(text: &str) -> impl Iterator<Item = String> {
    text.split("\n\n").map(|paragraph| format!("{}\n", paragraph.trim_end()))
}

fn random_range(bytes: &[u8], longest: usize, random: &mut Rng) -> Range<usize> {
    let start = random.usize(..bytes.len());
    start..bytes.len().min(start + random.usize(1..=longest))
}

fn word(bytes: &[u8], random: &mut Rng) -> Range<usize> {
    // Choose by index rather than by byte position, or short words such as counts would seldom be chosen.
    let words: Vec<_> = bytes.split(u8::is_ascii_whitespace).map(<[u8]>::len).collect();
    let chosen = random.usize(..words.len());
    let start = words[..chosen].iter().sum::<usize>() + chosen;
    start..start + words[chosen]
}

/// A random line, including its line ending.
fn line(bytes: &[u8], random: &mut Rng) -> Range<usize> {
    let (before, after) = bytes.split_at(random.usize(..bytes.len()));
    let end = memchr::memchr(b'\n', after).map_or(bytes.len(), |at| before.len() + at + 1);
    memchr::memrchr(b'\n', before).map_or(0, |at| at + 1)..end
}
