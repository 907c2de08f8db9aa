//! Redis commands for features that Larder lacks. Each returns an error that says so, unless it has a true answer.

use crate::commands::prelude::*;

const ADMIN: &[Flags] = &[ADMINISTRATIVE];

pub const COMMANDS: &[Command] = &[
    container("module"),
    command("module|help", 2, &[ANY_TIME], Keys::None, |call| call.reply.help("MODULE", MODULE_HELP)),
    command("module|list", 2, ADMIN, Keys::None, |call| call.reply.array(0)),
    command("module|load", -3, ADMIN, Keys::None, |_| unsupported(MODULES)),
    command("module|loadex", -3, ADMIN, Keys::None, |_| unsupported(MODULES)),
    command("module|unload", 3, ADMIN, Keys::None, |_| unsupported(MODULES)),
    command("pfdebug", 3, ADMIN, Keys::SECOND, |_| unsupported(DEBUGGING))
        .uses([KeyFlags::RW.union(KeyFlags::ACCESS)])
        .category(Categories::HYPERLOGLOG)
        .category(Categories::WRITE),
    command("pfselftest", 1, ADMIN, Keys::None, |_| unsupported(DEBUGGING)).category(Categories::HYPERLOGLOG),
];

// Each of these is a feature's name, and what to do without it.
const DEBUGGING: (&str, &str) = ("Redis's debugging commands", "See INFO and OBJECT");
const MODULES: (&str, &str) = ("modules", "Use a Lua script");

const MODULE_HELP: Help = &[("LIST", "Nothing: there are no modules.")];

fn unsupported((feature, advice): (&str, &str)) -> Outcome {
    Err(format!("ERR Larder does not support {feature}. {advice}.").into())
}
