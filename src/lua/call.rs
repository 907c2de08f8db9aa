//! `redis.call` and `redis.pcall`: running a command for a script, and handing it the result.

use mlua::{Function, Lua, Result, Value};
use smallvec::SmallVec;

use super::heap::{self, Buffer};
use super::{errors, from_reply, stack, state};
use crate::number::{InlineBytes, decimal, double};

pub const NO_WORDS: &str = "ERR Please specify at least one argument for this redis lib call";
pub const NOT_WORDS: &str = "ERR Lua redis lib command arguments must be strings or integers";

const LONGEST_QUICK_TEXT: usize = 120;

pub enum Word<'a> {
    Text(&'a [u8]),
    Number(double::Text),
    Other,
}

impl Word<'_> {
    /// With all its digits, of which Lua itself would give only 14.
    pub fn number(number: f64) -> Self {
        Word::Number(double::format(number))
    }
}

/// A reply that is small and plain enough to be put on Lua's stack directly.
pub enum Quick {
    Number(f64),
    Null,
    Text(InlineBytes<LONGEST_QUICK_TEXT>),
    Status(InlineBytes<LONGEST_QUICK_TEXT>),
}

impl Quick {
    #[inline]
    fn of(reply: &[u8]) -> Option<Quick> {
        let short = |text: &[u8]| {
            let mut short = InlineBytes::new();
            (text.len() <= LONGEST_QUICK_TEXT).then(|| short.extend_from_slice(text)).map(|()| short)
        };
        match reply.strip_suffix(b"\r\n")? {
            [b':', digits @ ..] => decimal::parse_canonical(digits).map(|number| Quick::Number(number as f64)),
            b"$-1" => Some(Quick::Null),
            [b'$', rest @ ..] => short(rest.splitn(2, |&byte| byte == b'\n').nth(1)?).map(Quick::Text),
            [b'+', text @ ..] => short(text).map(Quick::Status),
            _ => None,
        }
    }
}

/// How any other call ended.
pub enum Answer {
    Reply(Vec<u8>),
    Refusal(String),
    /// The script may not go on.
    Failure(mlua::Error),
}

/// A function that runs a command, and gives an error reply to `on_refusal`.
pub fn function(lua: &Lua, on_refusal: fn(&Lua, &str) -> Result<Value>) -> Result<Function> {
    let finish = move |lua: &Lua, ()| {
        let answer = state::with(|state| state.answer.take()).expect("`begin` has left an answer");
        let reply = match answer {
            Answer::Failure(error) => return Err(error),
            Answer::Refusal(text) => return state::check_depth(lua).and_then(|()| on_refusal(lua, &text)),
            Answer::Reply(reply) => state::check_depth(lua).and_then(|()| Buffer::adopt(lua, reply))?,
        };
        if reply.len() <= heap::SMALL {
            heap::prepaid(lua, || from_reply::decode(lua, &reply))
        } else {
            from_reply::decode(lua, &reply)
        }
    };
    stack::command_function(lua, lua.create_function(finish)?)
}

pub fn raise(_: &Lua, text: &str) -> Result<Value> {
    Err(errors::reply(text))
}

/// Runs a command without touching Lua. Unless the reply is a quick one, the answer is left in the state.
#[inline]
pub fn begin(words: &[Word]) -> Option<Quick> {
    run(words).map_err(|answer| state::with(|state| state.answer.set(Some(answer)))).ok()
}

#[inline]
fn run(words: &[Word]) -> std::result::Result<Quick, Answer> {
    state::check_stack().and_then(|()| state::tick()).map_err(Answer::Failure)?;
    let mut command = SmallVec::<[&[u8]; 8]>::new();
    for word in words {
        command.push(match word {
            Word::Text(text) => text,
            Word::Number(digits) => digits,
            Word::Other => return Err(Answer::Refusal(NOT_WORDS.into())),
        });
    }
    if command.is_empty() {
        return Err(Answer::Refusal(NO_WORDS.into()));
    }
    let (protocol, mut reply) = (state::with(|state| state.protocol.get()), heap::spare());
    state::host(|host| host.call(&command, protocol, &mut reply))
        .map_err(|error| Answer::Refusal(error.to_string()))?;
    let Some(quick) = Quick::of(&reply) else { return Err(Answer::Reply(reply)) };
    heap::recycle(reply);
    Ok(quick)
}
