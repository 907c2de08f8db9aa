//! `redis.call` and `redis.pcall`: runs a command for a script, and converts the result.

use mlua::{Function, Lua, Result, Value};
use smallvec::SmallVec;

use super::from_reply;
use super::heap::{self, Buffer};
use super::state::{self, CallResult};
use crate::number::{InlineBytes, decimal, double};

pub const NO_ARGUMENTS: &str = "ERR Please specify at least one argument for this redis lib call";
pub const BAD_ARGUMENT_TYPE: &str = "ERR Lua redis lib command arguments must be strings or integers";

const MAX_SMALL_TEXT: usize = 120;

pub enum Argument<'a> {
    Text(&'a [u8]),
    Number(double::Text),
    Other,
}

/// A reply that is small and simple enough to be pushed on Lua's stack directly, without going through mlua.
pub enum SmallReply {
    Number(f64),
    Null,
    Text(InlineBytes<MAX_SMALL_TEXT>),
    Status(InlineBytes<MAX_SMALL_TEXT>),
}

impl SmallReply {
    #[inline]
    fn parse(reply: &[u8]) -> Option<SmallReply> {
        let short = |text: &[u8]| {
            let mut short = InlineBytes::new();
            (text.len() <= MAX_SMALL_TEXT).then(|| short.extend_from_slice(text)).map(|()| short)
        };
        match reply.strip_suffix(b"\r\n")? {
            [b':', digits @ ..] => decimal::parse_canonical(digits).map(|number| SmallReply::Number(number as f64)),
            b"$-1" => Some(SmallReply::Null),
            [b'$', rest @ ..] => short(rest.splitn(2, |&byte| byte == b'\n').nth(1)?).map(SmallReply::Text),
            [b'+', text @ ..] => short(text).map(SmallReply::Status),
            _ => None,
        }
    }
}

/// Turns a command's error reply into the result of `redis.call` or `redis.pcall`.
pub type OnErrorReply = fn(&Lua, &str) -> Result<Value>;

/// Creates the Lua function that converts the result which `begin` left in the state.
pub fn finish_function(lua: &Lua, on_error_reply: OnErrorReply) -> Result<Function> {
    lua.create_function(move |lua: &Lua, ()| {
        let call_result = state::with(|state| state.call_result.take()).expect("`begin` has left a result");
        let reply = match call_result {
            CallResult::Failure(error) => return Err(error),
            CallResult::ErrorReply(text) => return state::check_depth(lua).and_then(|()| on_error_reply(lua, &text)),
            CallResult::Reply(reply) => state::check_depth(lua).and_then(|()| Buffer::adopt(lua, reply))?,
        };
        if reply.len() <= heap::SMALL {
            heap::without_limit(lua, || from_reply::decode(lua, &reply))
        } else {
            from_reply::decode(lua, &reply)
        }
    })
}

/// Runs a command without touching Lua. Returns a small reply, or else leaves the result in the state.
#[inline]
pub fn begin(arguments: &[Argument]) -> Option<SmallReply> {
    run(arguments).map_err(|call_result| state::with(|state| state.call_result.set(Some(call_result)))).ok()
}

#[inline]
fn run(arguments: &[Argument]) -> std::result::Result<SmallReply, CallResult> {
    state::check_stack().and_then(|()| state::tick()).map_err(CallResult::Failure)?;
    let mut command = SmallVec::<[&[u8]; 8]>::new();
    for argument in arguments {
        command.push(match argument {
            Argument::Text(text) => text,
            Argument::Number(digits) => digits,
            Argument::Other => return Err(CallResult::ErrorReply(BAD_ARGUMENT_TYPE.into())),
        });
    }
    if command.is_empty() {
        return Err(CallResult::ErrorReply(NO_ARGUMENTS.into()));
    }
    let (version, mut reply) = (state::with(|state| state.version.get()), heap::take_spare());
    state::host(|host| host.call(&command, version, &mut reply))
        .map_err(|error| CallResult::ErrorReply(error.to_string()))?;
    let Some(parsed) = SmallReply::parse(&reply) else { return Err(CallResult::Reply(reply)) };
    heap::recycle(reply);
    Ok(parsed)
}
