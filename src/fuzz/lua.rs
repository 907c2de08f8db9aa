//! Fuzzes the codecs and pattern matching that scripts can use. An input's first byte picks the script, and the rest
//! is its arguments, separated by the byte 0x1f.

use std::cell::RefCell;

use crate::clients::Version;
use crate::error::Result;
use crate::lua::{Host, Interpreter, LoadedBy};

const SEPARATOR: u8 = 0x1f;

/// Each script, and seeds for it in which `|` is the separator.
const SCRIPTS: [(&str, &[&[u8]]); 6] = [
    (
        "local value = cjson.decode(ARGV[1]) return {cjson.encode(value), cmsgpack.pack(value), value}",
        &[br#"{"a":[1,-2.5e3,true,null],"b":{"c":"\u00e9\ud83e\udd6b\n\/"}}"#, b"[0x1f,inf,nan,[],{\"err\":\"e\"}]"],
    ),
    (
        "local values = {cmsgpack.unpack(ARGV[1])} return {cmsgpack.pack(values), pcall(cjson.encode, values)}",
        &[
            b"\x93\x01\xa1a\x82\x01\xc3\xcb\x40\x09\0\0\0\0\0\0\xca\x3f\0\0\0\xff",
            b"\xdc\0\x02\xd9\x01a\xd3\xff\xff\xff\xff\0\0\0\0\xdf\0\0\0\x01\xce\0\0\x01\0\xc2\xc0",
        ],
    ),
    (
        "return {cmsgpack.unpack_limit(ARGV[1], ARGV[2], ARGV[3]), cmsgpack.unpack_one(ARGV[1], ARGV[3])}",
        &[b"\x01\xa1a\x91\x02|2|1"],
    ),
    (
        "pcall(struct.size, ARGV[1]) pcall(struct.pack, ARGV[1], unpack(ARGV, 2))
         return struct.pack(ARGV[1], struct.unpack(ARGV[1], ARGV[2], ARGV[3]))",
        &[
            b">bBhH<i3I2x!4lfd|0123456789012345678901234567890123456789|1|2|3|4|5|6|7|8",
            b"Bc0sc2T|\x02abcd\0ef12345678|1",
        ],
    ),
    (
        "local text, pattern, replacement, start = unpack(ARGV)
         local found = {{text:find(pattern, start)}, {text:find(pattern, start, true)}, {text:match(pattern, start)}}
         for part in text:gmatch(pattern) do found[4] = part end
         text:gsub(pattern, {a = 1, b = false}) text:gsub(pattern, string.upper)
         return {found, text:gsub(pattern, replacement, start)}",
        &[b"a (b c) 12 aa|(%a+)%s*%b()()|%2%0%%|1", b"one two-2|^.-%f[%w]([^%d%s-z]?)(w*)%1.+$|<%1>|-9"],
    ),
    (
        "pcall(string.rep, ARGV[2], ARGV[3]) pcall(bit.tohex, ARGV[3], ARGV[4]) pcall(math.random, ARGV[3], ARGV[4])
         pcall(cjson.encode_sparse_array, true, ARGV[3], ARGV[4]) pcall(cjson.encode_number_precision, ARGV[3])
         pcall(cjson.encode, {[tonumber(ARGV[4])] = tonumber(ARGV[3])})
         return string.format(unpack(ARGV))",
        &[b"%5s %d %-8.3f %q|ab|3|2|a\n"],
    ),
];

pub fn seeds() -> Vec<Vec<u8>> {
    let separated = |byte: &u8| if *byte == b'|' { SEPARATOR } else { *byte };
    let seeds = (0..).zip(SCRIPTS).flat_map(|(number, (_, seeds))| seeds.iter().map(move |seed| (number, seed)));
    seeds.map(|(number, seed)| [number].into_iter().chain(seed.iter().map(separated)).collect()).collect()
}

pub fn run(input: &[u8]) {
    // Reuse the interpreter, because creating one takes far longer than running most inputs.
    thread_local!(static INTERPRETER: RefCell<Option<Interpreter>> = const { RefCell::new(None) });
    let Some((&number, arguments)) = input.split_first() else { return };
    let (source, arguments) =
        (SCRIPTS[usize::from(number) % SCRIPTS.len()].0, Vec::from_iter(arguments.split(|&byte| byte == SEPARATOR)));
    let host = &mut LimitedHost { ticks_left: 2000 };
    let mut interpreter = INTERPRETER.take().unwrap_or_else(|| Interpreter::new(host).unwrap());
    let script = interpreter.load(source.as_bytes(), LoadedBy::Eval, host).unwrap();
    interpreter.run(script, [&[], &arguments], host, Version::Resp2).ok();
    INTERPRETER.set(Some(interpreter));
}

/// Kills a script that runs long, so that only a script that cannot be killed counts as a hang.
struct LimitedHost {
    ticks_left: u32,
}

impl Host for LimitedHost {
    fn call(&mut self, _: &[&[u8]], _: Version, _: &mut Vec<u8>) -> Result<()> {
        unreachable!("none of the scripts calls a command")
    }

    fn reply(&mut self, _: &[u8]) -> Result<()> {
        Ok(())
    }

    fn abort(&mut self) {}

    fn may_run(&self, _: &[&[u8]]) -> Result<bool> {
        Ok(false)
    }

    fn resize_quota(&mut self, bytes: usize) -> usize {
        bytes.min(self.max_quota())
    }

    fn max_quota(&self) -> usize {
        2 << 20
    }

    fn may_use_stack(&mut self, bytes: usize) -> bool {
        bytes <= 1 << 20
    }

    fn may_continue(&mut self) -> bool {
        self.ticks_left = self.ticks_left.saturating_sub(1);
        self.ticks_left > 0
    }
}
