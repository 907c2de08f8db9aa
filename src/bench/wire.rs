//! The client side of each protocol: encoding requests and decoding replies.

use super::workload::Operation;

const FRAME_FIELD: usize = 256;
const MAX_TEXT_LINE: usize = 2048;
/// No valid reply line is nearly this long, so a longer one is malformed.
const MAX_REPLY_LINE: usize = 8192;
pub const MAX_VALUE_LEN: usize = 512 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    Redis,
    Memcached,
    Text,
    Binary,
    Frame,
}

#[derive(Debug, PartialEq)]
pub enum Reply<'a> {
    /// The key was stored or deleted.
    Done,
    /// The key, if the protocol repeats it, and the value.
    Value(Option<&'a [u8]>, &'a [u8]),
    Miss,
    Refused(&'a [u8]),
}

#[derive(Debug, PartialEq)]
pub enum DecodeError {
    Incomplete,
    /// The bytes are not a valid reply to this request in this protocol.
    Malformed,
}

impl Protocol {
    pub const ALL: [Self; 5] = [Self::Redis, Self::Memcached, Self::Text, Self::Binary, Self::Frame];

    pub fn scheme(self) -> &'static str {
        ["redis", "memcached", "text", "binary", "frame"][self as usize]
    }

    pub fn default_port(self) -> u16 {
        [6379, 11211, 888, 889, 12365][self as usize]
    }

    pub fn max_value_len(self, key_length: usize) -> usize {
        match self {
            Self::Text => MAX_TEXT_LINE - "PUT  \n".len() - key_length,
            Self::Frame => FRAME_FIELD,
            _ => MAX_VALUE_LEN,
        }
    }

    /// Appends a request to `out`. `value` must be empty except for a PUT.
    pub fn encode(self, operation: Operation, key: &[u8], value: &[u8], out: &mut Vec<u8>) {
        use Operation::{Del, Get, Put};
        match (self, operation) {
            (Self::Redis, Get) => resp_command(&[b"GET", key], out),
            (Self::Redis, Put) => resp_command(&[b"SET", key, value], out),
            (Self::Redis, Del) => resp_command(&[b"DEL", key], out),
            (Self::Memcached, Get) => append(&[b"get ", key, b"\r\n"], out),
            (Self::Memcached, Put) => {
                let mut digits = itoa::Buffer::new();
                append(&[b"set ", key, b" 0 0 ", digits.format(value.len()).as_bytes(), b"\r\n", value, b"\r\n"], out);
            }
            (Self::Memcached, Del) => append(&[b"delete ", key, b"\r\n"], out),
            (Self::Text, Get) => append(&[b"GET ", key, b"\n"], out),
            (Self::Text, Put) => append(&[b"PUT ", key, b" ", value, b"\n"], out),
            (Self::Text, Del) => append(&[b"DEL ", key, b"\n"], out),
            (Self::Binary, Get) => binary_request(13, &[key], out),
            (Self::Binary, Put) => binary_request(11, &[key, value], out),
            (Self::Binary, Del) => binary_request(12, &[key], out),
            (Self::Frame, Get) => frame(b'1', key, value, out),
            (Self::Frame, Put) => frame(b'2', key, value, out),
            (Self::Frame, Del) => frame(b'3', key, value, out),
        }
    }

    /// Returns the reply at the start of `input`, and the bytes after it.
    pub fn decode(self, operation: Operation, input: &[u8]) -> Result<(Reply<'_>, &[u8]), DecodeError> {
        let mut input = Input(input);
        let reply = match self {
            Self::Redis => resp_reply(operation, &mut input),
            Self::Memcached => memcached_reply(operation, &mut input),
            Self::Text => text_reply(operation, &mut input),
            Self::Binary => binary_reply(operation, &mut input),
            Self::Frame => frame_reply(operation, &mut input),
        };
        Ok((reply?, input.0))
    }
}

/// Returns the start of what a server sent, escaped so that it is safe to print.
pub fn quoted(bytes: &[u8]) -> String {
    format!("\"{}\"", bytes[..bytes.len().min(200)].trim_ascii_end().escape_ascii()).replace("\\'", "'")
}

#[inline]
pub fn append(pieces: &[&[u8]], out: &mut Vec<u8>) {
    for piece in pieces {
        out.extend_from_slice(piece);
    }
}

#[inline]
pub fn resp_command(words: &[&[u8]], out: &mut Vec<u8>) {
    let mut digits = itoa::Buffer::new();
    append(&[b"*", digits.format(words.len()).as_bytes(), b"\r\n"], out);
    for word in words {
        append(&[b"$", digits.format(word.len()).as_bytes(), b"\r\n", word, b"\r\n"], out);
    }
}

fn binary_request(code: u8, arguments: &[&[u8]], out: &mut Vec<u8>) {
    out.push(code);
    for argument in arguments {
        append(&[&(argument.len() as u32).to_be_bytes(), argument], out);
    }
}

fn frame(code: u8, key: &[u8], value: &[u8], out: &mut Vec<u8>) {
    out.push(code);
    for field in [key, value] {
        let end = out.len() + FRAME_FIELD;
        out.extend_from_slice(field);
        out.resize(end, b'.');
    }
}

struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn take(&mut self, count: usize) -> Result<&'a [u8], DecodeError> {
        if count > MAX_VALUE_LEN {
            return Err(DecodeError::Malformed);
        }
        self.0.split_off(..count).ok_or(DecodeError::Incomplete)
    }

    fn expect(&mut self, bytes: &[u8]) -> Result<(), DecodeError> {
        if self.take(bytes.len())? == bytes { Ok(()) } else { Err(DecodeError::Malformed) }
    }

    fn line(&mut self) -> Result<&'a [u8], DecodeError> {
        match memchr::memchr(b'\n', self.0) {
            Some(end) => {
                let line = &self.take(end + 1)?[..end];
                Ok(line.strip_suffix(b"\r").unwrap_or(line))
            }
            None if self.0.len() > MAX_REPLY_LINE => Err(DecodeError::Malformed),
            None => Err(DecodeError::Incomplete),
        }
    }

    /// Takes as many bytes as the number in `digits`, and checks that `ending` follows them.
    fn counted(&mut self, digits: &[u8], ending: &[u8]) -> Result<&'a [u8], DecodeError> {
        let length = str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok());
        let bytes = self.take(length.ok_or(DecodeError::Malformed)?)?;
        self.expect(ending)?;
        Ok(bytes)
    }
}

fn resp_reply<'a>(operation: Operation, input: &mut Input<'a>) -> Result<Reply<'a>, DecodeError> {
    Ok(match (operation, input.line()?) {
        (Operation::Get, b"$-1") | (Operation::Del, b":0") => Reply::Miss,
        (Operation::Get, [b'$', length @ ..]) => Reply::Value(None, input.counted(length, b"\r\n")?),
        (Operation::Put, b"+OK") | (Operation::Del, b":1") => Reply::Done,
        (_, [b'-', cause @ ..]) => Reply::Refused(cause),
        _ => return Err(DecodeError::Malformed),
    })
}

fn memcached_reply<'a>(operation: Operation, input: &mut Input<'a>) -> Result<Reply<'a>, DecodeError> {
    let line = input.line()?;
    let mut words = line.split(|&byte| byte == b' ');
    Ok(match (operation, words.next().unwrap_or_default()) {
        (Operation::Get, b"END") | (Operation::Del, b"NOT_FOUND") => Reply::Miss,
        (Operation::Get, b"VALUE") => {
            Reply::Value(words.next(), input.counted(words.nth(1).unwrap_or_default(), b"\r\nEND\r\n")?)
        }
        (Operation::Put, b"STORED") | (Operation::Del, b"DELETED") => Reply::Done,
        (_, b"SERVER_ERROR" | b"CLIENT_ERROR" | b"NOT_STORED") => Reply::Refused(line),
        _ => return Err(DecodeError::Malformed),
    })
}

fn text_reply<'a>(operation: Operation, input: &mut Input<'a>) -> Result<Reply<'a>, DecodeError> {
    Ok(match (operation, input.line()?) {
        (Operation::Get | Operation::Del, b"ENOTFOUND") => Reply::Miss,
        (Operation::Get, [b'O', b'K', b' ', value @ ..]) => Reply::Value(None, value),
        (Operation::Put | Operation::Del, b"OK") => Reply::Done,
        (_, cause @ (b"EINVAL" | b"EBINARY" | b"EBIG" | b"EOOM" | b"EUNK")) => Reply::Refused(cause),
        _ => return Err(DecodeError::Malformed),
    })
}

fn binary_reply<'a>(operation: Operation, input: &mut Input<'a>) -> Result<Reply<'a>, DecodeError> {
    const ERRORS: [&str; 6] = ["EINVAL", "ENOTFOUND", "EBINARY", "EBIG", "EUNK", "out of memory"];
    Ok(match (operation, input.take(1)?[0]) {
        (Operation::Get, 101) => {
            let length = input.take(4)?.iter().fold(0, |length, &byte| length << 8 | usize::from(byte));
            Reply::Value(None, input.take(length)?)
        }
        (_, 101) => Reply::Done,
        (Operation::Get | Operation::Del, 112) => Reply::Miss,
        (_, code @ 111..=116) => Reply::Refused(ERRORS[usize::from(code - 111)].as_bytes()),
        _ => return Err(DecodeError::Malformed),
    })
}

fn frame_reply<'a>(operation: Operation, input: &mut Input<'a>) -> Result<Reply<'a>, DecodeError> {
    let succeeded = match input.take(1)? {
        [200] => true,
        [240] => false,
        _ => return Err(DecodeError::Malformed),
    };
    let (key, value) = (unpadded(input.take(FRAME_FIELD)?), unpadded(input.take(FRAME_FIELD)?));
    Ok(match operation {
        Operation::Del if succeeded => Reply::Done,
        _ if succeeded => Reply::Value(Some(key), value),
        Operation::Get | Operation::Del if value.ends_with(b"key not found") => Reply::Miss,
        _ => Reply::Refused(value),
    })
}

fn unpadded(field: &[u8]) -> &[u8] {
    &field[..field.iter().rposition(|&byte| byte != b'.').map_or(0, |last| last + 1)]
}

#[cfg(test)]
mod tests {
    use super::*;
    use Operation::{Del, Get, Put};
    use Protocol::{Binary, Frame, Memcached, Redis, Text};

    fn framed(code: u8, value: &str) -> Vec<u8> {
        [&[code], format!("{:.<256}{value:.<256}", "k").as_bytes()].concat()
    }

    #[test]
    fn a_put_is_encoded_as_each_protocol_defines() {
        let expected: [&[u8]; 5] = [
            b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$2\r\nhi\r\n",
            b"set k 0 0 2\r\nhi\r\n",
            b"PUT k hi\n",
            b"\x0b\0\0\0\x01k\0\0\0\x02hi",
            &framed(b'2', "hi"),
        ];
        for (protocol, expected) in Protocol::ALL.into_iter().zip(expected) {
            let mut request = Vec::new();
            protocol.encode(Put, b"k", b"hi", &mut request);
            assert_eq!(request, expected);
        }
    }

    #[test]
    fn a_reply_is_read_only_once_it_is_whole() {
        let cases: [(_, _, &[u8], _); 14] = [
            (Redis, Get, b"$2\r\nhi\r\n", Reply::Value(None, b"hi")),
            (Redis, Del, b":0\r\n", Reply::Miss),
            (Redis, Put, b"-OOM full\r\n", Reply::Refused(b"OOM full")),
            (Memcached, Get, b"VALUE k 0 2\r\nhi\r\nEND\r\n", Reply::Value(Some(b"k"), b"hi")),
            (Memcached, Get, b"END\r\n", Reply::Miss),
            (Memcached, Del, b"DELETED\r\n", Reply::Done),
            (Text, Get, b"OK hi\n", Reply::Value(None, b"hi")),
            (Text, Put, b"EOOM\n", Reply::Refused(b"EOOM")),
            (Binary, Get, b"\x65\0\0\0\x02hi", Reply::Value(None, b"hi")),
            (Binary, Del, b"\x70", Reply::Miss),
            (Binary, Put, b"\x72", Reply::Refused(b"EBIG")),
            (Frame, Put, &framed(200, "h.i"), Reply::Value(Some(b"k"), b"h.i")),
            (Frame, Get, &framed(240, "ERROR: GET key not found"), Reply::Miss),
            (Frame, Get, &framed(240, "Error: disk"), Reply::Refused(b"Error: disk")),
        ];
        for (protocol, operation, bytes, reply) in cases {
            for cut in 0..bytes.len() {
                assert_eq!(protocol.decode(operation, &bytes[..cut]), Err(DecodeError::Incomplete));
            }
            assert_eq!(protocol.decode(operation, &[bytes, b"next"].concat()), Ok((reply, &b"next"[..])));
        }
    }

    #[test]
    fn another_protocol_or_an_absurd_length_is_malformed() {
        for protocol in Protocol::ALL {
            assert_eq!(protocol.decode(Get, b"HTTP/1.1 400 Bad Request\r\n"), Err(DecodeError::Malformed));
        }
        assert_eq!(Redis.decode(Get, b"$99999999999\r\n"), Err(DecodeError::Malformed));
        assert_eq!(Binary.decode(Get, b"\x65\xff\xff\xff\xff"), Err(DecodeError::Malformed));
    }
}
