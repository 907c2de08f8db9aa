//! Reads `client_config.txt`, the file in which users of the frame protocol describe a load.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use super::flags::{MAX_CLIENTS, MAX_COUNT, number_in};
use super::target::Target;
use super::wire::Protocol;
use super::workload::Mix;
use crate::config::lines::Line;

const NAMES: [&str; 7] =
    ["SERVER_IP", "SERVER_PORT", "NO_OF_GET", "NO_OF_PUT", "NO_OF_DEL", "NO_OF_CLIENTS", "NO_OF_INITIAL_ENTRIES"];

#[derive(Debug, PartialEq)]
pub struct ClientConfig {
    pub target: Target,
    /// How many requests of each operation every client sends.
    pub mix: Mix,
    pub clients: u64,
    pub initial_entries: u64,
}

impl ClientConfig {
    pub fn new(lines: &[Line], file: &str) -> Result<Self, String> {
        let mut given: HashMap<&str, &Line> = HashMap::new();
        for line in lines {
            let name = line.name_among(&NAMES)?;
            if line.value.is_empty() {
                return Err(line.error(format_args!("{name} has no value")));
            }
            if let Some(earlier) = given.insert(name, line).filter(|earlier| earlier.value != line.value) {
                return Err(line.error(format_args!("{name} has another value in {}. Keep one", earlier.place)));
            }
        }
        let number = |name, default, range: RangeInclusive<u64>| {
            given.get(name).map_or(Ok(default), |line| {
                number_in(range)(&line.value).map_err(|fix| line.error(format_args!("{name} {:?}: {fix}", line.value)))
            })
        };
        let count = |name| number(name, 0, 0..=u32::MAX.into()).map(|count| count as u32);
        let mix = Mix::new([count("NO_OF_GET")?, count("NO_OF_PUT")?, count("NO_OF_DEL")?]);
        let host = given.get("SERVER_IP").map_or("127.0.0.1", |line| &line.value);
        let port = number("SERVER_PORT", Protocol::Frame.default_port().into(), 1..=u16::MAX.into())?;
        Ok(Self {
            target: Target::new(Protocol::Frame, &host.to_lowercase(), port as u16),
            mix: mix.ok_or_else(|| format!("{file} asks for no requests. Set NO_OF_GET, NO_OF_PUT or NO_OF_DEL"))?,
            clients: number("NO_OF_CLIENTS", 1, 1..=MAX_CLIENTS)?,
            initial_entries: number("NO_OF_INITIAL_ENTRIES", 0, 0..=MAX_COUNT)?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::lines::parse_settings;

    fn read(text: &str) -> Result<ClientConfig, String> {
        ClientConfig::new(&parse_settings(text.as_bytes(), "c.txt")?, "c.txt")
    }

    #[test]
    fn every_name_is_read_in_any_letter_case() {
        let text = "SERVER_PORT=7\r\nserver_ip = ::1 # here\r\nNO_OF_GET=3\r\nNo_Of_Put=2\r\nNO_OF_DEL=50\r\n\
                    NO_OF_CLIENTS=4\r\nNO_OF_INITIAL_ENTRIES=10";
        let (target, mix) = (Target::new(Protocol::Frame, "::1", 7), Mix::new([3, 2, 50]).unwrap());
        assert_eq!(read(text), Ok(ClientConfig { target, mix, clients: 4, initial_entries: 10 }));
    }

    #[test]
    fn a_wrong_line_is_named() {
        for (text, message) in [
            ("\nNO_OF_GETS=1", "c.txt line 2: \"NO_OF_GETS\" is not a known setting. The nearest is NO_OF_GET"),
            ("SERVER_PORT=0", "c.txt line 1: SERVER_PORT \"0\": give a whole number from 1 to 65535"),
            ("NO_OF_GET=1\nNO_OF_GET=2", "c.txt line 2: NO_OF_GET has another value in c.txt line 1. Keep one"),
            ("SERVER_IP=", "c.txt line 1: SERVER_IP has no value"),
            ("", "c.txt asks for no requests. Set NO_OF_GET, NO_OF_PUT or NO_OF_DEL"),
        ] {
            assert_eq!(read(text).unwrap_err(), message);
        }
    }
}
