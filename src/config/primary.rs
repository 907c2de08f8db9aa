//! The address of a replica's primary, and the host names that servers announce to each other.

use std::fmt;

use super::value::Value;

const MAX_HOST_LEN: usize = 255;

/// The host is kept as a name, since what it resolves to may change between connections.
#[derive(Clone, Debug, PartialEq)]
pub struct PrimaryAddress {
    pub host: String,
    pub port: u16,
}

impl PrimaryAddress {
    /// Reads the two words of `replicaof`. The error is the end of a sentence, as in [`Value::parse`].
    pub fn from_words(host: &str, port: &str) -> Result<Option<PrimaryAddress>, String> {
        if host.eq_ignore_ascii_case("no") && port.eq_ignore_ascii_case("one") {
            return Ok(None);
        }
        let port = port.parse().ok().filter(|&port| port != 0).ok_or("has no port from 1 to 65535")?;
        let host = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
        if host.is_empty() {
            return Err("has no host".into());
        }
        Ok(Some(PrimaryAddress { host: host_name(host.into())?, port }))
    }
}

impl fmt::Display for PrimaryAddress {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

impl Value for Option<PrimaryAddress> {
    const PLACEHOLDER: &'static str = "HOST:PORT";

    fn parse(text: &str) -> Result<Option<PrimaryAddress>, String> {
        // Without brackets, the last group of an IPv6 address would be taken for the port.
        let is_clear = |(host, _): &(&str, &str)| !host.contains(':') || host.starts_with('[');
        let words = match text.split_whitespace().collect::<Vec<_>>()[..] {
            [] => return Ok(None),
            [word] => word.rsplit_once(':').filter(is_clear),
            [host, port] => Some((host, port)),
            _ => None,
        };
        let (host, port) = words.ok_or("is not a host and a port. Write it like 10.0.0.5 6379")?;
        PrimaryAddress::from_words(host, port)
    }

    fn show(&self) -> String {
        self.as_ref().map(|primary| format!("{} {}", primary.host, primary.port)).unwrap_or_default()
    }
}

/// Refuses a name that would break the lines of `INFO` and `CLUSTER NODES`, in which it is shown.
pub fn host_name(name: String) -> Result<String, String> {
    if name.len() > MAX_HOST_LEN {
        Err(format!("is too long for a host name, which has up to {MAX_HOST_LEN} bytes"))
    } else if name.contains(|letter: char| letter.is_whitespace() || letter.is_control() || letter == ',') {
        Err("has a space, a comma or a control character in the host name".into())
    } else {
        Ok(name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(text: &str) -> Result<String, String> {
        Option::<PrimaryAddress>::parse(text).map(|primary| primary.show())
    }

    #[test]
    fn a_primary_is_a_host_and_a_port_in_one_word_or_two() {
        for (text, expected) in [("a 1", "a 1"), ("a:1", "a 1"), ("::1\t2", "::1 2"), ("[::1]:2", "::1 2")] {
            assert_eq!(shown(text).unwrap(), expected);
        }
        assert_eq!([shown(""), shown("No ONE")], [Ok(String::new()), Ok(String::new())]);
    }

    #[test]
    fn what_is_no_address_for_certain_is_refused() {
        for text in ["a", "a 0", "a 65536", "a b", ":1", "[]:1", "::1", "a 1 2", "a,b 1", &("a".repeat(256) + ":1")] {
            assert!(shown(text).is_err(), "{text}");
        }
    }
}
