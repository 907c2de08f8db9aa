//! Builds the messages of the binary protocols. The tests of the real program use this file too.

pub fn memcached_packet(magic: u8, opcode: u8, status: u8, [extras, key, value]: [&[u8]; 3]) -> Vec<u8> {
    let (lengths, body) = ([0, key.len() as u8, extras.len() as u8], [extras, key, value].concat());
    let body_len = (body.len() as u32).to_be_bytes();
    [&[magic, opcode][..], &lengths, &[0, 0, status], &body_len, b"opaq", &[0; 8], &body].concat()
}

pub fn frame(code: u8, key: &str, value: &str) -> Vec<u8> {
    [&[code], format!("{key:.<256}{value:.<256}").as_bytes()].concat()
}
