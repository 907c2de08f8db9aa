//! Generates random writes of every family, those that depend on the time or on chance included.
//! `tests/process/replication/` shares this file.

use fastrand::Rng;

use super::encode;

const TEMPLATES: &str = include_str!("workload.txt");
const KEY_LETTERS: &str = "snphlezgx";

/// Runs the commands in `ARGV`, each preceded by the number of its words. With `call`, an error ends it halfway.
const SCRIPT: &str = "local at = 2
    while ARGV[at] do
      redis[ARGV[1]](unpack(ARGV, at + 1, at + ARGV[at]))
      at = at + ARGV[at] + 1
    end";

/// A deadline is at most this many milliseconds away, or else later than any test ends.
pub const SHORT_LIFE: u64 = 200;

pub struct Workload {
    pub random: Rng,
    templates: Vec<&'static str>,
    /// The current time in milliseconds.
    pub now: u64,
}

impl Workload {
    pub fn new(seed: u64) -> Workload {
        let templates = TEMPLATES.lines().filter(|line| !line.is_empty() && !line.starts_with('#')).collect();
        Workload { random: Rng::with_seed(seed), templates, now: 0 }
    }

    /// A command, a transaction or a script for databases 0 and 1, and the number of replies that it gets.
    pub fn request(&mut self, now: u64) -> (Vec<u8>, usize) {
        self.now = now;
        let (form, count) = (self.random.u8(..16), self.random.usize(2..7));
        let commands = Vec::from_iter((0..if form < 5 { count } else { 1 }).map(|_| self.command()));
        match form {
            0..3 => {
                let queued = commands.iter().flat_map(|command| encode(command)).collect();
                ([encode(&["MULTI"]), queued, encode(&["EXEC"])].concat(), count + 2)
            }
            3..5 => {
                let counted = commands.into_iter().flat_map(|words| [vec![words.len().to_string()], words].concat());
                let start = ["EVAL", SCRIPT, "0", self.pick(&["call", "pcall"])].map(String::from);
                (encode(&Vec::from_iter(start.into_iter().chain(counted))), 1)
            }
            _ => (encode(&commands[0]), 1),
        }
    }

    fn command(&mut self) -> Vec<String> {
        let template = match self.random.u16(..600) {
            0 => "FLUSHDB",
            1..6 => "SWAPDB @d @d",
            _ => self.templates[self.random.usize(..self.templates.len())],
        };
        self.expand(template).split(' ').map(String::from).collect()
    }

    /// Makes the choices in a line of the form that `workload.txt` describes.
    pub fn expand(&mut self, template: &str) -> String {
        let chosen = Vec::from_iter(template.split(' ').map(|word| self.pick(&Vec::from_iter(word.split('|')))));
        let words = chosen.iter().flat_map(|choice| choice.split('+')).filter(|word| !word.is_empty());
        let words = words.map(|word| match word.strip_prefix('@') {
            Some(rest) => self.fill(&rest[..1]) + &rest[1..],
            None => word.into(),
        });
        Vec::from_iter(words).join(" ")
    }

    fn fill(&mut self, letter: &str) -> String {
        match letter {
            "k" => {
                let at = self.random.usize(..KEY_LETTERS.len());
                self.fill(&KEY_LETTERS[at..=at])
            }
            "v" => {
                let len = match self.random.u16(..200) {
                    0..3 => 70_000,
                    3..8 => 18_000,
                    8..30 => 600,
                    _ => 8,
                };
                format!("{:08x}", self.random.u32(..)).repeat(len / 8)
            }
            "m" => {
                let most = self.pick(&[4, 4, 30, 3000]);
                self.random.u16(..most).to_string()
            }
            "M" => self.several("@m"),
            "P" => self.several("@i @m"),
            "i" => self.random.i8(-5..6).to_string(),
            "u" => self.random.u8(..6).to_string(),
            "t" => self.pick(&[1, 5, 30, SHORT_LIFE, 100_000_000, 200_000_000]).to_string(),
            "T" => (self.now - 1 + self.pick(&[0, 1, 30, SHORT_LIFE, 100_000_000])).to_string(),
            "d" => self.pick(&["0", "0", "1"]).into(),
            "L" => {
                let [library, function, step] = ["u", "u", "i"].map(|letter| self.fill(letter));
                let callback = format!("function(keys)return(redis.call('incrby',keys[1],{step}))end");
                format!("#!lua\tname={library}\nredis.register_function('{function}',{callback})--{}", self.fill("v"))
            }
            "o" => format!("{} {}", 10.0 * self.random.f32(), 10.0 * self.random.f32()),
            _ => format!("k:{letter}{}", self.random.u8(..3)),
        }
    }

    /// Now and then there are enough to make a collection outgrow its packed form.
    fn several(&mut self, template: &str) -> String {
        let count = self.pick(&[1, 1, 1, 1, 2, 2, 2, 5, 5, 5, 5, 300]);
        Vec::from_iter((0..count).map(|_| self.expand(template))).join(" ")
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }
}
