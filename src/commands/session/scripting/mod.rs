//! `EVAL` and `SCRIPT`. Scripts run one at a time, and lock keys as they touch them.

mod errors;
mod host;

use self::host::ScriptHost;
use crate::commands::engine::redirect::{redirect, slot_of};
use crate::commands::prelude::*;
use crate::instance::scripts::{BusyScript, ScriptEngine, ScriptMemory};
use crate::keyspace::Conditions;
use crate::lua::{Digest, Footprint, Interpreter, LoadedBy, Script, Writes};

const NOSCRIPT: Flags = Flags::NOSCRIPT;
const USES_LUA: Flags = NOSCRIPT.union(Flags::ANY_KEY);
const RUNS_LUA: Flags = USES_LUA.union(Flags::STALE);
const KEYS: Keys = Keys::Counted { at: 2, after_target: false };

/// The commands that compile are `LENGTHY`. `EVALSHA` is not, because a script that runs long reports that itself.
pub const COMMANDS: &[Command] = &[
    server_command("eval", -3, &[RUNS_LUA, LENGTHY], KEYS, |call| eval(call, compile, Writes::Allowed)),
    server_command("eval_ro", -3, &[RUNS_LUA, LENGTHY, READ], KEYS, |call| eval(call, compile, Writes::Forbidden)),
    server_command("evalsha", -3, &[RUNS_LUA], KEYS, |call| eval(call, find, Writes::Allowed)),
    server_command("evalsha_ro", -3, &[RUNS_LUA, READ], KEYS, |call| eval(call, find, Writes::Forbidden)),
    container("script"),
    command("script|debug", 3, &[NOSCRIPT], Keys::None, debug),
    server_command("script|exists", -3, &[USES_LUA], Keys::None, exists),
    server_command("script|flush", -2, &[USES_LUA], Keys::None, flush),
    command("script|help", 2, &[ANY_TIME], Keys::None, |call| call.reply.help("SCRIPT", HELP)),
    server_command("script|kill", 2, &[NOSCRIPT, Flags::ALLOW_BUSY], Keys::None, kill),
    server_command("script|load", 3, &[USES_LUA, Flags::STALE, LENGTHY], Keys::None, load),
    command("function", -2, &[NOSCRIPT], Keys::None, function),
    command("fcall", -3, &[NOSCRIPT], Keys::None, no_functions),
    command("fcall_ro", -3, &[NOSCRIPT], Keys::None, no_functions),
];

const HELP: Help = &[
    ("DEBUG NO", "Has no effect: there is no debugger."),
    ("EXISTS <sha1> ...", "Which of these scripts are cached."),
    ("FLUSH [ASYNC|SYNC]", "Forget every script."),
    ("KILL", "End the script that has made the server busy, unless it has written."),
    ("LOAD <script>", "Cache a script without running it."),
];

const NO_SUCH_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script. Please use EVAL.");
const NOT_BUSY: Error = Error::fixed("NOTBUSY No scripts in execution right now.");
const UNKILLABLE: Error = Error::fixed(
    "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either wait the script \
     termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
);

fn with_interpreter<T>(
    call: &mut ServerCall,
    act: impl FnOnce(&mut Interpreter, &mut ScriptHost) -> Result<T>,
) -> Result<T> {
    let scripts = &call.instance.scripts;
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
    let (args, version) = (call.args, call.reply.version);
    let key_count = integer(args[2])?;
    let key_count = usize::try_from(key_count).map_err(|_| Error::fixed("ERR Number of keys can't be negative"))?;
    let Some((keys, arguments)) = args[3..].split_at_checked(key_count) else {
        return Err(Error::fixed("ERR Number of keys can't be greater than number of args"));
    };
    call.txn.refresh_time();
    call.txn.prepare_disk(writes == Writes::Allowed)?;
    call.txn.enable_undo();
    let (instance, client) = (call.instance, call.client);
    let routed_key = keys.first().filter(|_| instance.is_cluster() && !call.txn.is_from_primary());
    // As for any nested command, the server's role no longer matters once the request has changed something.
    let is_exempt = call.txn.has_nested_changes() || call.txn.is_from_primary();
    let conditions = if is_exempt { Conditions::empty() } else { call.instance.keyspace.conditions() };
    with_interpreter(call, |interpreter, host| {
        let script = look_up(interpreter, host, args[1])?;
        let declared = script.shebang.map(|shebang| shebang.writes);
        if declared == Some(Writes::Allowed) {
            redirect(routed_key.map(|key| slot_of(key)), instance, client)?;
        }
        check_role(&script, conditions)?;
        host.writes = match (declared, writes) {
            (Some(Writes::Allowed), Writes::Forbidden) => {
                return Err(Error::fixed("ERR Can not execute a script with write flag using *_ro command."));
            }
            (declared, _) => declared.unwrap_or(writes),
        };
        interpreter.run(script, [keys, arguments], host, version)
    })
}

/// Refuses a script by what its shebang line declares. Each command that it calls is checked too.
fn check_role(script: &Script, conditions: Conditions) -> Outcome {
    let declares_writes = script.shebang.is_some_and(|shebang| shebang.writes == Writes::Allowed);
    let allows_stale = script.shebang.is_some_and(|shebang| shebang.allows_stale);
    let ignored = if allows_stale { Conditions::PRIMARY_DOWN | Conditions::TOO_SMALL } else { Conditions::empty() };
    conditions.difference(ignored).refusal(declares_writes).map_or(Ok(()), |refusal| Err(refusal.into()))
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

fn kill(call: &mut ServerCall) -> Outcome {
    // Only a script that has made the server busy may be killed, so wait until the running one ends or does that.
    if !call.txn.is_nested() && !call.instance.keyspace.is_busy() {
        call.txn.lock_interpreter().or_else(|error| if error == Error::Busy { Ok(()) } else { Err(error) })?;
    }
    match call.instance.scripts.busy_script.lock().as_mut().ok_or(NOT_BUSY)? {
        BusyScript::Unkillable => return Err(UNKILLABLE),
        busy => *busy = BusyScript::Killed,
    }
    call.reply.ok()
}

fn debug(call: &mut Call) -> Outcome {
    match call.args[2] {
        mode if is(mode, "no") => call.reply.ok(),
        mode if is(mode, "yes") || is(mode, "sync") => Err(Error::fixed("ERR Larder has no Lua debugger")),
        _ => Err(Error::fixed("ERR Use SCRIPT DEBUG YES/SYNC/NO")),
    }
}

/// `FLUSH` succeeds, because no function is left afterwards. A primary passes it on even if it had none.
fn function(call: &mut Call) -> Outcome {
    match call.args[1..] {
        [name] if is(name, "flush") => call.reply.ok(),
        [name, mode] if is(name, "flush") && (is(mode, "sync") || is(mode, "async")) => call.reply.ok(),
        _ => no_functions(call),
    }
}

fn no_functions(_: &mut Call) -> Outcome {
    Err(Error::fixed("ERR Larder does not support FUNCTION or FCALL. Use EVAL, or SCRIPT LOAD and EVALSHA."))
}
