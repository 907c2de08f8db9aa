//! Redis's glob patterns: `*`, `?`, classes such as `[a-c]` and `[^x]`, and `\` to escape the next byte.

use crate::error::{Error, Result};

/// A step examines one byte of a pattern. A request gets this many, plus `STEPS_PER_BYTE` for each byte of text.
const FREE_STEPS: usize = 1 << 22;
const STEPS_PER_BYTE: usize = 16;

/// When many patterns are tried on one name, only this many bytes of the name earn more steps for each pattern.
const USUAL_NAME: usize = 256;

const TOO_COSTLY: Error =
    Error::fixed("ERR the pattern backtracks too much. Simplify it, or scan fewer names at once.");

/// Matches for one request, within a limit on steps: backtracking could otherwise hold shards for quadratic time.
pub struct Matcher {
    steps_left: usize,
    /// How many bytes of each text earn steps.
    credited: usize,
    ignore_case: bool,
}

impl Matcher {
    pub fn exact() -> Matcher {
        Matcher { steps_left: FREE_STEPS, credited: usize::MAX, ignore_case: false }
    }

    /// A matcher for trying many patterns on one `name`. The name's full length earns steps only once.
    pub fn for_name(name: &[u8]) -> Matcher {
        Matcher { steps_left: FREE_STEPS + name.len() * STEPS_PER_BYTE, credited: USUAL_NAME, ignore_case: false }
    }

    pub fn ignoring_case() -> Matcher {
        Matcher { ignore_case: true, ..Matcher::exact() }
    }

    /// As in Redis, every pattern is valid, and empty text matches only the empty pattern.
    pub fn matches(&mut self, mut pattern: &[u8], mut text: &[u8]) -> Result<bool> {
        if text.is_empty() {
            return Ok(pattern.is_empty());
        }
        self.steps_left = self.steps_left.saturating_add(text.len().min(self.credited).saturating_mul(STEPS_PER_BYTE));
        // Backtracking returns only to the latest star, since it can match whatever an earlier star could.
        let mut after_star = None;
        while let [byte, later @ ..] = text {
            let (is_accepted, rest) = step(pattern, *byte, self.ignore_case);
            self.spend(pattern.len() - rest.len())?;
            if let [b'*', ..] = pattern {
                if rest.is_empty() {
                    return Ok(true);
                }
                pattern = rest;
                after_star = Some((rest, later));
            } else if is_accepted {
                (pattern, text) = (rest, later);
            } else if let Some(resumed) = after_star {
                (pattern, text) = resumed;
                after_star = text.get(1..).map(|later| (pattern, later));
            } else {
                return Ok(false);
            }
        }
        let stars = pattern.iter().take_while(|&&byte| byte == b'*').count();
        self.spend(stars).map(|()| stars == pattern.len())
    }

    fn spend(&mut self, steps: usize) -> Result<()> {
        self.steps_left = self.steps_left.saturating_sub(steps);
        if self.steps_left > 0 { Ok(()) } else { Err(TOO_COSTLY) }
    }
}

/// Returns whether the first element of `pattern` accepts `byte`, and the rest of the pattern.
fn step(pattern: &[u8], byte: u8, ignore_case: bool) -> (bool, &[u8]) {
    match pattern {
        [] => (false, pattern),
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (is_member, rest) = search_class(class, byte, ignore_case);
            (!is_member, rest)
        }
        [b'[', class @ ..] => search_class(class, byte, ignore_case),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => {
            (fold(*literal, ignore_case) == fold(byte, ignore_case), rest)
        }
    }
}

/// Returns whether `byte` is in the class, and the rest of the pattern. A class without `]` runs to the end.
fn search_class(mut class: &[u8], byte: u8, ignore_case: bool) -> (bool, &[u8]) {
    let (folded, mut is_member) = (fold(byte, ignore_case), false);
    loop {
        let (is_hit, rest) = match class {
            [] => return (is_member, class),
            [b']', rest @ ..] => return (is_member, rest),
            [b'\\', escaped, rest @ ..] => (*escaped == byte, rest),
            [from, b'-', to, rest @ ..] => {
                let [low, high] = [from.min(to), from.max(to)].map(|&end| fold(end, ignore_case));
                ((low..=high).contains(&folded), rest)
            }
            [member, rest @ ..] => (fold(*member, ignore_case) == folded, rest),
        };
        is_member |= is_hit;
        class = rest;
    }
}

fn fold(byte: u8, ignore_case: bool) -> u8 {
    if ignore_case { byte.to_ascii_lowercase() } else { byte }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn matches(pattern: &[u8], text: &[u8]) -> bool {
        Matcher::exact().matches(pattern, text).unwrap()
    }

    #[test]
    fn each_element_accepts_what_it_does_in_redis() {
        for (pattern, accepted, refused) in [
            ("", "", "a"),
            ("*", "a", ""),
            ("user:*:name**", "user:1:2:name", "user:name"),
            ("*ab", "aaab", "aaba"),
            ("a?c", "abc", "ac"),
            ("[c-a]x", "bx", "dx"),
            ("[^a-c]", "d", "b"),
            ("[\\]]", "]", "\\"),
            ("[ab", "b", "["),
            ("\\*", "*", "a"),
            ("a\\", "a\\", "a"),
        ] {
            assert!(matches(pattern.as_bytes(), accepted.as_bytes()), "{pattern} {accepted}");
            assert!(!matches(pattern.as_bytes(), refused.as_bytes()), "{pattern} {refused}");
        }
    }

    #[test]
    fn case_is_ignored_only_on_request() {
        assert_eq!(Matcher::ignoring_case().matches(b"MAX[L-N]*", b"maxmemory"), Ok(true));
        assert!(!matches(b"MAX[L-N]*", b"maxmemory"));
    }

    #[test]
    fn many_patterns_do_not_multiply_what_a_long_name_may_cost() {
        let name = [b'a'; 100_000];
        let mut matcher = Matcher::for_name(&name);
        assert!((1..100).contains(&(0..200).take_while(|_| matcher.matches(b"*b", &name).is_ok()).count()));
        assert_eq!(matcher.matches(b"a*", &name), Ok(true));
    }

    #[test]
    fn many_stars_do_not_multiply_the_work() {
        let pattern = "a*".repeat(50_000) + "b";
        assert!(!matches(pattern.as_bytes(), "a".repeat(100_000).as_bytes()));
    }

    #[test]
    fn a_pattern_that_costs_far_more_than_its_text_is_given_up_and_others_still_match() {
        let (long, mut matcher) = ("a".repeat(4000), Matcher::exact());
        for pattern in [format!("*{}b", &long[..2000]), format!("*[{long}]b")] {
            assert_eq!(matcher.matches(pattern.as_bytes(), long.repeat(2).as_bytes()), Err(TOO_COSTLY));
            assert_eq!(matcher.matches(b"*a?a", long.as_bytes()), Ok(true));
        }
    }
}
