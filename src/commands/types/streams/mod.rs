//! The stream commands' rows of the command table.

mod access;
mod arguments;
mod deletion;
mod entries;
mod groups;
mod idempotence;
mod info;
mod pending;
mod read;
mod read_group;
mod release;

use crate::commands::prelude::*;

pub const COMMANDS: &[Command] = &[
    command("xadd", -5, &[GROW, FAST], Keys::FIRST, entries::xadd).uses([UPDATE]),
    command("xlen", 2, &[READ, FAST], Keys::FIRST, entries::xlen).uses([INSPECT]),
    command("xrange", -4, &[READ], Keys::FIRST, entries::xrange),
    command("xrevrange", -4, &[READ], Keys::FIRST, entries::xrevrange),
    command("xdel", -3, &[WRITE, FAST], Keys::FIRST, entries::xdel).uses([DELETE]),
    command("xdelex", -5, &[WRITE, FAST], Keys::FIRST, deletion::xdelex).uses([DELETE]),
    command("xackdel", -6, &[WRITE, FAST], Keys::FIRST, deletion::xackdel).uses([UPDATE.union(DELETE)]),
    command("xtrim", -4, &[WRITE, LENGTHY], Keys::FIRST, entries::xtrim).uses([DELETE]),
    command("xsetid", -3, &[GROW, FAST], Keys::FIRST, entries::xsetid).uses([UPDATE]),
    command("xcfgset", -2, &[WRITE, FAST], Keys::FIRST, idempotence::xcfgset).uses([UPDATE]),
    command("xidmprecord", 5, &[GROW, FAST], Keys::FIRST, idempotence::xidmprecord).uses([UPDATE]),
    command("xread", -4, &[READ, Flags::BLOCKING], Keys::Found(read::keys), read::xread),
    command("xreadgroup", -7, &[WRITE, Flags::BLOCKING], Keys::Found(read::keys), read_group::xreadgroup)
        .uses([ACCESS]),
    command("xack", -4, &[WRITE, FAST], Keys::FIRST, pending::xack).uses([UPDATE]),
    command("xnack", -7, &[WRITE, FAST], Keys::FIRST, release::xnack).uses([UPDATE]),
    command("xpending", -3, &[READ, LENGTHY], Keys::FIRST, pending::xpending),
    command("xclaim", -6, &[WRITE, FAST], Keys::FIRST, pending::xclaim).uses([UPDATE]),
    command("xautoclaim", -6, &[WRITE, FAST], Keys::FIRST, pending::xautoclaim).uses([DELETE]),
    container("xgroup"),
    command("xgroup|create", -5, &[GROW], Keys::SECOND, groups::create).uses([INSERT]),
    command("xgroup|setid", -5, &[WRITE], Keys::SECOND, groups::setid).uses([UPDATE]),
    command("xgroup|destroy", 4, &[WRITE], Keys::SECOND, groups::destroy).uses([DELETE]),
    command("xgroup|createconsumer", 5, &[GROW], Keys::SECOND, groups::createconsumer).uses([INSERT]),
    command("xgroup|delconsumer", 5, &[WRITE], Keys::SECOND, groups::delconsumer).uses([DELETE]),
    command("xgroup|help", 2, &[ANY_TIME], Keys::None, |call| call.reply.help("XGROUP", groups::HELP)),
    container("xinfo"),
    command("xinfo|stream", -3, &[READ], Keys::SECOND, info::stream),
    command("xinfo|groups", 3, &[READ], Keys::SECOND, info::groups),
    command("xinfo|consumers", 4, &[READ], Keys::SECOND, info::consumers),
    command("xinfo|help", 2, &[ANY_TIME], Keys::None, |call| call.reply.help("XINFO", info::HELP)),
];
