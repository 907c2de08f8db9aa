//! Lua 5.1's patterns. Unlike the C matcher, this one can be interrupted and cannot overflow the stack.

use std::ops::Range;

use mlua::{Result, Value};

use crate::lua::args::Args;
use crate::lua::{heap, state};

const MAX_CAPTURES: usize = 32;
/// The recursion limit. Each capture, and each repeated item that may still backtrack, takes one level.
const MAX_DEPTH: usize = 200;
const STEPS_PER_TICK: usize = 1 << 14;

#[derive(Clone, Copy)]
enum Capture {
    Position(usize),
    Open(usize),
    Closed(usize, usize),
}

pub struct Matcher<'a> {
    pub args: &'a Args<'a>,
    pub text: &'a [u8],
    pattern: &'a [u8],
    captures: Vec<Capture>,
    steps: usize,
}

/// The offset at which a match ends, or `None` if there is no match.
type MatchEnd = Result<Option<usize>>;

impl<'a> Matcher<'a> {
    pub fn new(args: &'a Args, text: &'a [u8], pattern: &'a [u8]) -> Self {
        Self { args, text, pattern, captures: Vec::new(), steps: 0 }
    }

    /// The first match that starts within `starts`.
    pub fn search(&mut self, starts: impl Iterator<Item = usize>) -> Result<Option<Range<usize>>> {
        for start in starts {
            self.captures.clear();
            if let Some(end) = self.match_from(start, self.pattern, 0)? {
                return Ok(Some(start..end));
            }
        }
        Ok(None)
    }

    pub fn capture_count(&self) -> usize {
        self.captures.len()
    }

    /// Returns capture `index`. In a pattern without captures, the `whole` match counts as the first.
    pub fn capture(&self, index: usize, whole: &Range<usize>) -> Result<Value> {
        let range = match self.captures.get(index) {
            Some(&Capture::Position(at)) => return Ok(Value::Integer(at as i64 + 1)),
            Some(&Capture::Closed(start, end)) => start..end,
            Some(Capture::Open(_)) => return Err(self.args.error("unfinished capture")),
            None if index == 0 => whole.clone(),
            None => return Err(self.args.error("invalid capture index")),
        };
        heap::string(self.args.lua, &self.text[range]).map(Value::String)
    }

    pub fn count_steps(&mut self, steps: usize) -> Result<()> {
        self.steps += steps;
        if self.steps < STEPS_PER_TICK {
            return Ok(());
        }
        self.steps = 0;
        state::tick()
    }

    /// Matches what is left of the pattern against the text from `at`.
    fn match_from(&mut self, mut at: usize, mut pattern: &[u8], depth: usize) -> MatchEnd {
        if depth > MAX_DEPTH {
            return Err(self.args.error("pattern too complex"));
        }
        loop {
            self.count_steps(1)?;
            let (end, rest) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok((at == self.text.len()).then_some(at)),
                [b'(', b')', rest @ ..] => return self.open(Capture::Position(at), at, rest, depth),
                [b'(', rest @ ..] => return self.open(Capture::Open(at), at, rest, depth),
                [b')', rest @ ..] => return self.close(at, rest, depth),
                [b'%', b'b', opener, closer, rest @ ..] => (self.balanced(at, *opener, *closer)?, rest),
                [b'%', b'b', ..] => return Err(self.args.error("unbalanced pattern")),
                [b'%', b'f', rest @ ..] => self.frontier(at, rest)?,
                [b'%', digit @ b'0'..=b'9', rest @ ..] => (self.back_reference(at, *digit)?, rest),
                _ => match self.split_class(pattern)? {
                    (class, [b'*', rest @ ..]) => return self.match_greedy(at, class, 0, rest, depth),
                    (class, [b'+', rest @ ..]) => return self.match_greedy(at, class, 1, rest, depth),
                    (class, [b'-', rest @ ..]) => return self.match_lazy(at, class, rest, depth),
                    (class, [b'?', rest @ ..]) => {
                        if self.matches_at(at, class)?
                            && let Some(end) = self.match_from(at + 1, rest, depth + 1)?
                        {
                            return Ok(Some(end));
                        }
                        (Some(at), rest)
                    }
                    (class, rest) => (self.matches_at(at, class)?.then_some(at + 1), rest),
                },
            };
            let Some(end) = end else { return Ok(None) };
            (at, pattern) = (end, rest);
        }
    }

    /// Splits off the item that matches one byte: a literal, `.`, `%x` or a set.
    fn split_class<'p>(&mut self, pattern: &'p [u8]) -> Result<(&'p [u8], &'p [u8])> {
        let length = match pattern {
            [b'%'] => return Err(self.args.error("malformed pattern (ends with '%')")),
            [b'%', ..] => 2,
            [b'[', ..] => set_length(pattern).ok_or_else(|| self.args.error("malformed pattern (missing ']')"))?,
            _ => 1,
        };
        self.count_steps(length)?;
        Ok(pattern.split_at(length))
    }

    fn matches_at(&mut self, at: usize, class: &[u8]) -> Result<bool> {
        self.count_steps(class.len())?;
        Ok(self.text.get(at).is_some_and(|&byte| in_class(byte, class)))
    }

    fn match_greedy(&mut self, at: usize, class: &[u8], min: usize, rest: &[u8], depth: usize) -> MatchEnd {
        let mut max = 0;
        while self.matches_at(at + max, class)? {
            max += 1;
        }
        (min..=max).rev().find_map(|count| self.match_from(at + count, rest, depth + 1).transpose()).transpose()
    }

    fn match_lazy(&mut self, mut at: usize, class: &[u8], rest: &[u8], depth: usize) -> MatchEnd {
        loop {
            let end = self.match_from(at, rest, depth + 1)?;
            if end.is_some() || !self.matches_at(at, class)? {
                return Ok(end);
            }
            at += 1;
        }
    }

    fn open(&mut self, capture: Capture, at: usize, rest: &[u8], depth: usize) -> MatchEnd {
        if self.captures.len() == MAX_CAPTURES {
            return Err(self.args.error("too many captures"));
        }
        self.captures.push(capture);
        let end = self.match_from(at, rest, depth + 1)?;
        if end.is_none() {
            self.captures.pop();
        }
        Ok(end)
    }

    fn close(&mut self, at: usize, rest: &[u8], depth: usize) -> MatchEnd {
        let innermost = self.captures.iter().enumerate().rev().find_map(|(index, capture)| match *capture {
            Capture::Open(start) => Some((index, start)),
            _ => None,
        });
        let (index, start) = innermost.ok_or_else(|| self.args.error("invalid pattern capture"))?;
        self.captures[index] = Capture::Closed(start, at);
        let end = self.match_from(at, rest, depth + 1)?;
        if end.is_none() {
            self.captures[index] = Capture::Open(start);
        }
        Ok(end)
    }

    fn balanced(&mut self, at: usize, opener: u8, closer: u8) -> MatchEnd {
        if self.text.get(at) != Some(&opener) {
            return Ok(None);
        }
        let mut open = 1;
        let inside = self.text[at + 1..].iter().position(|&byte| {
            open += if byte == closer { -1 } else { i64::from(byte == opener) };
            open == 0
        });
        self.count_steps(inside.unwrap_or(self.text.len() - at))?;
        Ok(inside.map(|length| at + length + 2))
    }

    fn frontier<'p>(&mut self, at: usize, pattern: &'p [u8]) -> Result<(Option<usize>, &'p [u8])> {
        if !pattern.starts_with(b"[") {
            return Err(self.args.error("missing '[' after '%f' in pattern"));
        }
        let (set, rest) = self.split_class(pattern)?;
        let is_inside = |at: usize| in_class(self.text.get(at).copied().unwrap_or(0), set);
        Ok(((!is_inside(at.wrapping_sub(1)) && is_inside(at)).then_some(at), rest))
    }

    fn back_reference(&mut self, at: usize, digit: u8) -> MatchEnd {
        match self.captures.get(usize::from(digit.wrapping_sub(b'1'))) {
            Some(&Capture::Closed(start, end)) => {
                self.count_steps(end - start)?;
                Ok(self.text[at..].starts_with(&self.text[start..end]).then_some(at + end - start))
            }
            Some(Capture::Position(_)) => Ok(None),
            _ => Err(self.args.error("invalid capture index")),
        }
    }
}

/// The length of the `[...]` that `pattern` starts with. Its first member may be a `]`.
fn set_length(pattern: &[u8]) -> Option<usize> {
    let mut at = if pattern.get(1) == Some(&b'^') { 2 } else { 1 };
    loop {
        at += if *pattern.get(at)? == b'%' { 2 } else { 1 };
        if *pattern.get(at)? == b']' {
            return Some(at + 1);
        }
    }
}

fn in_class(byte: u8, class: &[u8]) -> bool {
    match class {
        [b'.'] => true,
        [b'%', letter] => in_named_class(byte, *letter),
        [b'[', b'^', members @ .., b']'] => !in_set(byte, members),
        [b'[', members @ .., b']'] => in_set(byte, members),
        literal => literal == [byte],
    }
}

fn in_set(byte: u8, mut members: &[u8]) -> bool {
    loop {
        let found;
        (found, members) = match members {
            [] => return false,
            [b'%', letter, rest @ ..] => (in_named_class(byte, *letter), rest),
            [low, b'-', high, rest @ ..] => ((*low..=*high).contains(&byte), rest),
            [member, rest @ ..] => (*member == byte, rest),
        };
        if found {
            return true;
        }
    }
}

fn in_named_class(byte: u8, letter: u8) -> bool {
    let found = match letter.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => matches!(byte, b' ' | b'\t'..=b'\r'),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return byte == letter,
    };
    found != letter.is_ascii_uppercase()
}
