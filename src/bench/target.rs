//! A server to measure: its protocol, address and credentials, read from a URL.

use std::fmt;

use super::wire::Protocol;
use crate::quoting::percent_decode;

#[derive(Clone, Debug, PartialEq)]
pub struct Target {
    pub protocol: Protocol,
    pub host: String,
    pub port: u16,
    pub login: Option<Login>,
    pub database: u16,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Login {
    pub user: Vec<u8>,
    pub password: Vec<u8>,
}

impl Target {
    pub fn new(protocol: Protocol, host: &str, port: u16) -> Self {
        Self { protocol, host: host.to_owned(), port, login: None, database: 0 }
    }

    /// Parses `scheme://[[user:]password@]host[:port][/database]`. Errors never repeat the password.
    pub fn parse(url: &str) -> Result<Self, String> {
        let (scheme, rest) = url.split_once("://").unwrap_or(("", url));
        let (login, place) = rest.rsplit_once('@').map_or((None, rest), |(login, place)| (Some(login), place));
        let refuse = |cause: &str| format!("target {place:?}: {cause}");
        let protocol = Protocol::ALL.into_iter().find(|protocol| protocol.scheme().eq_ignore_ascii_case(scheme));
        let protocol =
            protocol.ok_or_else(|| refuse("start it with redis://, memcached://, text://, binary:// or frame://"))?;
        if login.is_some() && !matches!(protocol, Protocol::Redis | Protocol::Memcached) {
            return Err(refuse("this protocol has no passwords"));
        }
        let (address, path) = place.split_once('/').unwrap_or((place, ""));
        let database = match path {
            "" => 0,
            _ if protocol == Protocol::Redis => path.parse().map_err(|_| refuse("the database must be a number"))?,
            _ => return Err(refuse("only redis:// has databases")),
        };
        let (host, port) = split_address(address).map_err(refuse)?;
        let target = Self::new(protocol, host, port.unwrap_or(protocol.default_port()));
        let decode = |text| percent_decode(text, |_| true);
        let login = login.map(|text| text.split_once(':').unwrap_or(("", text)));
        let login = login.map(|(user, password)| Login { user: decode(user), password: decode(password) });
        Ok(Self { login, database, ..target })
    }
}

fn split_address(address: &str) -> Result<(&str, Option<u16>), &'static str> {
    let (host, port) = match address.strip_prefix('[') {
        Some(bracketed) => bracketed.split_once(']').ok_or("the closing ] is missing")?,
        None => address.split_at(address.find(':').unwrap_or(address.len())),
    };
    if host.is_empty() || host.contains(char::is_control) {
        return Err("give a host, like 127.0.0.1 or [::1]");
    }
    if port.is_empty() {
        return Ok((host, None));
    }
    let port = port.strip_prefix(':').and_then(|port| port.parse().ok()).filter(|&port| port > 0);
    Ok((host, Some(port.ok_or("the port must be a number from 1 to 65535")?)))
}

/// Shows the URL without its credentials, so that it is safe to put in reports.
impl fmt::Display for Target {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (open, close) = if self.host.contains(':') { ("[", "]") } else { ("", "") };
        write!(out, "{}://{open}{}{close}:{}", self.protocol.scheme(), self.host, self.port)?;
        if self.database > 0 { write!(out, "/{}", self.database) } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_may_leave_out_the_port() {
        let shown = |url| Target::parse(url).unwrap().to_string();
        assert_eq!(shown("memcached://cache"), "memcached://cache:11211");
        assert_eq!(shown("FRAME://[::1]/"), "frame://[::1]:12365");
        assert_eq!(shown("redis://[::1]:7000/3"), "redis://[::1]:7000/3");
    }

    #[test]
    fn a_password_is_decoded_and_never_shown() {
        let target = Target::parse("redis://ann:s%40c/r@t%@cache:1").unwrap();
        assert_eq!(target.login, Some(Login { user: b"ann".to_vec(), password: b"s@c/r@t%".to_vec() }));
        assert_eq!(target.to_string(), "redis://cache:1");
        for url in ["redis://:secret@cache:port", "rediss://:secret@cache", "text://secret@cache", "secret@cache"] {
            assert!(!Target::parse(url).unwrap_err().contains("secret"), "{url}");
        }
    }
}
