//! `DEBUG PROTOCOL`: Redis's sample of each RESP3 type, with which client libraries test their parsers.

use crate::clients::Version;
use crate::commands::prelude::*;

const THREE_NUMBERS: &str = "*3\r\n:0\r\n:1\r\n:2\r\n";
const AFTER_ATTRIBUTE: &str = "$39\r\nSome real reply following the attribute\r\n";

/// Each type's name, and its sample in RESP2 and in RESP3. No other command replies with some of these types.
const SAMPLES: &[(&str, &str, &[&str])] = &[
    ("string", "$11\r\nHello World\r\n", &["$11\r\nHello World\r\n"]),
    ("integer", ":12345\r\n", &[":12345\r\n"]),
    ("double", "$5\r\n3.141\r\n", &[",3.141\r\n"]),
    ("bignum", "$37\r\n1234567999999999999999999999999999999\r\n", &["(1234567999999999999999999999999999999\r\n"]),
    ("null", "$-1\r\n", &["_\r\n"]),
    ("array", THREE_NUMBERS, &[THREE_NUMBERS]),
    ("set", THREE_NUMBERS, &["~3\r\n:0\r\n:1\r\n:2\r\n"]),
    ("map", "*6\r\n:0\r\n:0\r\n:1\r\n:1\r\n:2\r\n:0\r\n", &["%3\r\n:0\r\n#f\r\n:1\r\n#t\r\n:2\r\n#f\r\n"]),
    ("attrib", AFTER_ATTRIBUTE, &["|1\r\n$14\r\nkey-popularity\r\n*2\r\n$7\r\nkey:123\r\n:90\r\n", AFTER_ATTRIBUTE]),
    ("push", "", &["$40\r\nSome real reply following the push reply\r\n", ">2\r\n$16\r\nserver-cpu-usage\r\n:42\r\n"]),
    ("verbatim", "$25\r\nThis is a verbatim\nstring\r\n", &["=29\r\ntxt:This is a verbatim\nstring\r\n"]),
    ("true", ":1\r\n", &["#t\r\n"]),
    ("false", ":0\r\n", &["#f\r\n"]),
];

/// A push message cannot be an element of an array, so it is left out of the reply of a command that `is_nested`.
pub fn sample(reply: &mut Reply, name: &[u8], is_nested: bool) -> Outcome {
    let Some(&(_, resp2, resp3)) = SAMPLES.iter().find(|(known, ..)| is(name, known)) else {
        let names = Vec::from_iter(SAMPLES.iter().map(|&(name, ..)| name)).join("|");
        return Err(format!("ERR Wrong protocol type name. Please use one of the following: {names}").into());
    };
    match reply.version {
        Version::Resp2 if resp2.is_empty() => Err(Error::fixed("ERR RESP2 is not supported by this command")),
        Version::Resp2 => reply.encoded(resp2.as_bytes()),
        Version::Resp3 => {
            let mut parts = resp3.iter().filter(|part| !(is_nested && part.starts_with('>')));
            parts.try_for_each(|part| reply.encoded(part.as_bytes()))
        }
    }
}
