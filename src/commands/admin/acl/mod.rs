//! `ACL`: managing users, and seeing what they may do and what they were denied.

mod files;
mod reports;

use ring::rand::{SecureRandom, SystemRandom};

pub use files::{configured_users, rewrite_config};

use crate::acl::{DEFAULT_USER, Policy, User};
use crate::commands::prelude::*;

const ANY_USER: &[Flags] = &[Flags::NOSCRIPT, ANY_TIME];
const ADMIN: &[Flags] = &[ADMINISTRATIVE, LENGTHY];

pub const COMMANDS: &[Command] = &[
    container("acl"),
    server_command("acl|cat", -2, ANY_USER, Keys::None, reports::cat),
    server_command("acl|deluser", -3, ADMIN, Keys::None, deluser),
    server_command("acl|dryrun", -4, ADMIN, Keys::None, reports::dryrun),
    command("acl|genpass", -2, ANY_USER, Keys::None, genpass),
    server_command("acl|getuser", 3, ADMIN, Keys::None, reports::getuser),
    command("acl|help", 2, &[ANY_TIME], Keys::None, |call| call.reply.help("ACL", HELP)),
    server_command("acl|list", 2, ADMIN, Keys::None, |call| reports::each_user(call, User::describe)),
    server_command("acl|load", 2, ADMIN, Keys::None, files::load),
    server_command("acl|log", -2, ADMIN, Keys::None, reports::log),
    server_command("acl|save", 2, ADMIN, Keys::None, files::save),
    server_command("acl|setuser", -3, ADMIN, Keys::None, setuser),
    server_command("acl|users", 2, ADMIN, Keys::None, |call| reports::each_user(call, |user| user.name().into())),
    server_command("acl|whoami", 2, ANY_USER, Keys::None, |call| call.reply.bulk(call.client.login.user_name())),
];

const HELP: Help = &[
    ("CAT [<category>]", "The categories, or the commands in one."),
    ("DELUSER <user> ...", "Remove these users, and close their connections."),
    ("DRYRUN <user> <command> [<argument> ...]", "Whether the user's rules allow this call. It is not run."),
    ("GENPASS [<bits>]", "A random password, of 256 bits unless told otherwise."),
    ("GETUSER <user>", "The user's flags, password hashes and rules."),
    ("LIST", "A line for each user, as in an ACL file."),
    ("LOAD", "Replace all users by those in aclfile."),
    ("LOG [<count> | RESET]", "The latest denials, or forget them."),
    ("SAVE", "Write all users to aclfile."),
    ("SETUSER <user> [<rule> ...]", "Apply all of these rules, or none. A new user starts with no rights."),
    ("USERS", "The names of the users."),
    ("WHOAMI", "The name of this connection's user."),
];

const MAX_PASSWORD_BITS: usize = 4096;

fn setuser(call: &mut ServerCall) -> Outcome {
    let (name, rules, settings) = (call.args[2], &call.args[3..], call.instance.settings().clone());
    let (policy, exposure) = (Policy::new(&settings, &**call.commands), call.instance.exposure());
    let old_size = call.instance.access.users().get(name).map_or(0, |user| user.footprint());
    let given = call.args[2..].iter().map(|arg| arg.len() + 1).sum();
    call.txn.reserve(2 * old_size + name.len() + User::working_memory(given))?;
    let (outcome, affected) = call.instance.change_users(|users| {
        let user = users.with_rules(name, rules, &policy).map_err(|error| error.for_client())?;
        settings.check_certificate_users(!user.is_default() && !users.default_user().needs_authentication())?;
        settings.check_access(user.is_default() && user.needs_authentication()).map(|()| users.insert(user))
    });
    call.revoke(affected);
    call.instance.warn_if_exposed_since(exposure);
    outcome.map_err(|why| format!("ERR {why}"))?;
    call.reply.ok()
}

fn deluser(call: &mut ServerCall) -> Outcome {
    let names = &call.args[2..];
    if names.contains(&DEFAULT_USER) {
        return Err(Error::fixed("ERR The 'default' user cannot be removed"));
    }
    let (count, affected) = call.instance.change_users(|users| names.iter().filter(|name| users.remove(name)).count());
    call.revoke(affected);
    call.reply.integer(count)
}

fn genpass(call: &mut Call) -> Outcome {
    const BAD_BITS: Error = Error::fixed(
        "ERR ACL GENPASS argument must be the number of bits for the output password, a positive number up to 4096",
    );
    let bits = match call.args[2..] {
        [] => 256,
        [bits] => count_or_zero(bits)?,
        _ => return Err(subcommand_misused(call.args)),
    };
    let mut digits = vec![0; Some(bits).filter(|it| (1..=MAX_PASSWORD_BITS).contains(it)).ok_or(BAD_BITS)?.div_ceil(4)];
    SystemRandom::new().fill(&mut digits).or(Err(Error::fixed("ERR the system has no source of randomness")))?;
    digits.iter_mut().for_each(|digit| *digit = b"0123456789abcdef"[usize::from(*digit % 16)]);
    call.reply.bulk(digits)
}
