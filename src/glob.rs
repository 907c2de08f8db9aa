//! Redis's patterns: `*`, `?`, classes such as `[a-c]` and `[^x]`, and `\` before a byte that stands for itself.

/// As in Redis, every pattern is valid, and empty text matches the empty pattern alone.
pub fn matches(mut pattern: &[u8], mut text: &[u8], ignore_case: bool) -> bool {
    if text.is_empty() {
        return pattern.is_empty();
    }
    // Only the latest star is ever tried again: whatever an earlier one could take, it can take too.
    let mut after_star = None;
    while let [byte, later @ ..] = text {
        if let [b'*', rest @ ..] = pattern {
            if rest.is_empty() {
                return true;
            }
            pattern = rest;
            after_star = Some((rest, later));
        } else if let Some(rest) = step(pattern, *byte, ignore_case) {
            (pattern, text) = (rest, later);
        } else if let Some(resumed) = after_star {
            (pattern, text) = resumed;
            after_star = text.get(1..).map(|later| (pattern, later));
        } else {
            return false;
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// The rest of `pattern`, if its first element accepts `byte`.
fn step(pattern: &[u8], byte: u8, ignore_case: bool) -> Option<&[u8]> {
    let (is_accepted, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (is_member, rest) = search_class(class, byte, ignore_case);
            (!is_member, rest)
        }
        [b'[', class @ ..] => search_class(class, byte, ignore_case),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => {
            (fold(*literal, ignore_case) == fold(byte, ignore_case), rest)
        }
    };
    is_accepted.then_some(rest)
}

/// Whether `byte` is in the class, and what follows the class. One that is not closed runs to the end.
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
    use super::matches;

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
            assert!(matches(pattern.as_bytes(), accepted.as_bytes(), false), "{pattern} {accepted}");
            assert!(!matches(pattern.as_bytes(), refused.as_bytes(), false), "{pattern} {refused}");
        }
    }

    #[test]
    fn case_is_ignored_only_on_request() {
        assert!(matches(b"MAX[L-N]*", b"maxmemory", true));
        assert!(!matches(b"MAX[L-N]*", b"maxmemory", false));
    }

    #[test]
    fn many_stars_do_not_multiply_the_work() {
        let pattern = "a*".repeat(50_000) + "b";
        assert!(!matches(pattern.as_bytes(), "a".repeat(100_000).as_bytes(), false));
    }
}
