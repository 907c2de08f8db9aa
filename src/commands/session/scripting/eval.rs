//! `EVAL` and `SCRIPT`.

use super::admission::{self, Writes};
use super::host::ScriptHost;
use super::kill::kill;
use crate::commands::prelude::*;
use crate::error::ScriptKind;
use crate::instance::script_memory::ScriptMemory;
use crate::instance::scripts::ScriptEngine;
use crate::lua::{Digest, Footprint, Interpreter, LoadedBy, Script};
use crate::stats::Counter;

const NOSCRIPT: Flags = Flags::NOSCRIPT;
pub(super) const USES_LUA: Flags = NOSCRIPT.union(Flags::ANY_KEY);
pub(super) const RUNS_LUA: Flags = USES_LUA.union(Flags::STALE);
pub(super) const KEYS: Keys = Keys::Counted { at: 2, after_target: false };

/// The commands that compile are `LENGTHY`. `EVALSHA` is not, because a script that runs long reports that itself.
pub const COMMANDS: &[Command] = &[
    server_command("eval", -3, &[RUNS_LUA, LENGTHY], KEYS, |call| eval(call, compile, Writes::Allowed)),
    server_command("eval_ro", -3, &[RUNS_LUA, LENGTHY, READ], KEYS, |call| eval(call, compile, Writes::Forbidden)),
    server_command("evalsha", -3, &[RUNS_LUA], KEYS, |call| eval(call, find, Writes::Allowed)),
    server_command("evalsha_ro", -3, &[RUNS_LUA, READ], KEYS, |call| eval(call, find, Writes::Forbidden)),
    container("script"),
    server_command("script|debug", -3, &[NOSCRIPT], Keys::None, debug),
    server_command("script|exists", -3, &[USES_LUA], Keys::None, exists),
    server_command("script|flush", -2, &[USES_LUA], Keys::None, flush),
    command("script|help", 2, &[ANY_TIME], Keys::None, |call| call.reply.help("SCRIPT", HELP)),
    server_command("script|kill", 2, &[NOSCRIPT, Flags::ALLOW_BUSY], Keys::None, |call| kill(call, ScriptKind::Eval)),
    server_command("script|load", 3, &[USES_LUA, Flags::STALE, LENGTHY], Keys::None, load),
    server_command("script|show", 3, &[USES_LUA], Keys::None, show),
];

const HELP: Help = &[
    ("DEBUG NO", "There is no debugger. After YES or SYNC, the next script is refused unless this comes first."),
    ("EXISTS <sha1> ...", "Which of these scripts are cached."),
    ("FLUSH [ASYNC|SYNC]", "Forget every script."),
    ("KILL", "End the script that has made the server busy, unless it has written."),
    ("LOAD <script>", "Cache a script without running it."),
    ("SHOW <sha1>", "The text of a cached script."),
];

const NO_SUCH_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script. Please use EVAL.");

fn with_interpreter<T>(
    call: &mut ServerCall,
    act: impl FnOnce(&mut Interpreter, &mut ScriptHost) -> Result<T>,
) -> Result<T> {
    let (scripts, counters) = (&call.instance.scripts, call.txn.counters());
    let mut engine = scripts.engine.lock();
    let ScriptEngine { interpreter, memory } = match &mut *engine {
        Some(engine) => engine,
        None => {
            let mut memory = ScriptMemory::new(call.txn.budget())?;
            let interpreter = Interpreter::new(&mut ScriptHost::new(call, &mut memory))?;
            engine.insert(ScriptEngine { interpreter, memory })
        }
    };
    let mut host = ScriptHost::new(call, memory);
    let outcome = act(interpreter, &mut host);
    *scripts.footprint.lock() = interpreter.footprint();
    counters.add(Counter::EvictedScripts, interpreter.take_evictions() as u64);
    host.finish(outcome)
}

type Lookup = fn(&mut Interpreter, &mut ScriptHost, &[u8]) -> Result<Script>;

fn compile(interpreter: &mut Interpreter, host: &mut ScriptHost, source: &[u8]) -> Result<Script> {
    interpreter.load(source, LoadedBy::Eval, host)
}

fn find(interpreter: &mut Interpreter, _: &mut ScriptHost, digest: &[u8]) -> Result<Script> {
    Digest::parse(digest).and_then(|digest| interpreter.find(&digest)).ok_or(NO_SUCH_SCRIPT)
}

fn eval(call: &mut ServerCall, look_up: Lookup, writes: Writes) -> Outcome {
    if call.session.modes.expects_debugger {
        // A transaction may run again from its start, and has to be refused the script then too.
        call.session.modes.expects_debugger = call.txn.is_nested();
        return Err(Error::fixed("ERR Larder has no Lua debugger, so the script after SCRIPT DEBUG was not run"));
    }
    let (args, version) = (call.args, call.reply.version);
    let lists @ [keys, _] = admission::split_keys(args, integer(args[2])?)?;
    admission::prepare(call, writes)?;
    with_interpreter(call, |interpreter, host| {
        let script = look_up(interpreter, host, args[1])?;
        host.admit(script.flags, writes, keys)?;
        interpreter.run(script, lists, host, version)
    })
}

fn load(call: &mut ServerCall) -> Outcome {
    let source = call.args[2];
    let script = with_interpreter(call, |interpreter, host| interpreter.load(source, LoadedBy::ScriptLoad, host))?;
    call.reply.bulk(script.digest.as_bytes())
}

fn exists(call: &mut ServerCall) -> Outcome {
    let engine = call.instance.scripts.engine.lock();
    let is_cached = |digest| engine.as_ref().is_some_and(|engine| engine.interpreter.contains(&digest));
    call.reply.array(call.args.len() - 2)?;
    call.args[2..].iter().try_for_each(|digest| call.reply.integer(Digest::parse(digest).is_some_and(is_cached)))
}

/// This is Valkey's, and so is its error.
fn show(call: &mut ServerCall) -> Outcome {
    let engine = call.instance.scripts.engine.lock();
    let source = Digest::parse(call.args[2]).and_then(|digest| engine.as_ref()?.interpreter.source(&digest));
    call.reply.bulk(source.ok_or(Error::fixed("NOSCRIPT No matching script."))?)
}

fn flush(call: &mut ServerCall) -> Outcome {
    match call.args[2..] {
        [] => {}
        [mode] if is(mode, "sync") || is(mode, "async") => {}
        _ => return Err(Error::fixed("ERR SCRIPT FLUSH only support SYNC|ASYNC option")),
    }
    *call.instance.scripts.engine.lock() = None;
    *call.instance.scripts.footprint.lock() = Footprint::default();
    call.reply.ok()
}

/// `redis-cli --ldb` ignores the error and sends its script, whose writes the user expects to be undone.
fn debug(call: &mut ServerCall) -> Outcome {
    // Valkey's clients name the scripting engine.
    if call.args.len() > 4 || call.args.get(3).is_some_and(|engine| !is(engine, "lua")) {
        return Err(wrong_arity("script|debug"));
    }
    let is_on = one_of(call.args[2], [("yes", true), ("sync", true), ("no", false)]);
    call.session.modes.expects_debugger = is_on.ok_or(Error::fixed("ERR Use SCRIPT DEBUG YES/SYNC/NO"))?;
    if call.session.modes.expects_debugger {
        return Err(Error::fixed("ERR Larder has no Lua debugger"));
    }
    call.reply.ok()
}
