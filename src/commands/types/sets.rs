//! Commands on sets.

use super::algebra::{self, Aggregate, OperandTypes, Operation, add_all};
use super::members::{Members, count_members, random_members, read_or_empty, remove_members};
use super::scan::scan_members;
use crate::commands::prelude::*;
use crate::error::Purpose;
use crate::keyspace::CollectionBuilder;
use crate::values::Set;

pub const COMMANDS: &[Command] = &[
    command("sadd", -3, &[GROW, FAST], Keys::FIRST, sadd).uses([INSERT]),
    command("scard", 2, &[READ, FAST], Keys::FIRST, count_members::<Set>).uses([INSPECT]),
    command("sdiff", -2, &[READ, LENGTHY], Keys::ALL, sdiff),
    command("sdiffstore", -3, &[GROW, LENGTHY], Keys::ALL, |call| store(call, Operation::Difference))
        .uses([OVERWRITE, ACCESS]),
    command("sinter", -2, &[READ, LENGTHY], Keys::ALL, sinter),
    command("sintercard", -3, &[READ, LENGTHY], Keys::Counted { at: 1, after_target: false }, sintercard),
    command("sinterstore", -3, &[GROW, LENGTHY], Keys::ALL, |call| store(call, Operation::Intersection))
        .uses([OVERWRITE, ACCESS]),
    command("sismember", 3, &[READ, FAST], Keys::FIRST, sismember).uses([INSPECT]),
    command("smembers", 2, &[READ], Keys::FIRST, smembers),
    command("smismember", -3, &[READ, FAST], Keys::FIRST, smismember),
    command("smove", 4, &[WRITE, FAST], Keys::FIRST_TWO, smove).uses([TAKE, INSERT]),
    command("spop", -2, &[WRITE, FAST], Keys::FIRST, spop).uses([TAKE]),
    command("srandmember", -2, &[READ], Keys::FIRST, random_members::<Set>),
    command("srem", -3, &[WRITE, FAST], Keys::FIRST, remove_members::<Set>).uses([DELETE]),
    command("sscan", -3, &[READ, LENGTHY], Keys::FIRST, scan_members::<Set>),
    command("sunion", -2, &[READ, LENGTHY], Keys::ALL, sunion),
    command("sunionstore", -3, &[GROW, LENGTHY], Keys::ALL, |call| store(call, Operation::Union))
        .uses([OVERWRITE, ACCESS]),
];

const SADD: Event = Event("sadd");

impl Members for Set {
    const VALUES_OPTION: Option<&str> = None;
    const REMOVE_EVENT: Event = Event("srem");

    fn name<'a>(member: &Self::Element<'a>) -> &'a [u8] {
        member
    }

    fn write_value(_: &mut Reply, _: &Self::Element<'_>) -> Outcome {
        Ok(())
    }
}

fn sadd(call: &mut Call) -> Outcome {
    call.db.edit::<Set, _>(call.args[1], SADD, |set| {
        set.read_ahead(call.args[2..].iter().copied());
        call.reply.integer(call.args[2..].iter().filter(|member| set.add(member)).count())
    })
}

fn sismember(call: &mut Call) -> Outcome {
    call.reply.integer(read_or_empty::<Set>(call.db, call.args[1])?.contains(call.args[2]))
}

fn smismember(call: &mut Call) -> Outcome {
    let (set, members) = (read_or_empty::<Set>(call.db, call.args[1])?, &call.args[2..]);
    call.reply.array(members.len())?;
    members.iter().try_for_each(|member| call.reply.integer(set.contains(member)))
}

fn smembers(call: &mut Call) -> Outcome {
    let set = read_or_empty::<Set>(call.db, call.args[1])?;
    call.reply.set(set.len())?;
    set.iter().try_for_each(|member| call.reply.bulk(member))
}

fn smove(call: &mut Call) -> Outcome {
    let (source, target, member) = (call.args[1], call.args[2], call.args[3]);
    let Some(is_member) = call.db.read::<Set>(source)?.map(|set| set.contains(member)) else {
        // When the source does not exist, Redis does not check the target's type.
        return call.reply.integer(0);
    };
    let is_new = !read_or_empty::<Set>(call.db, target)?.contains(member);
    if is_member && source != target {
        if is_new {
            call.db.check_length(target.len())?;
            call.db.reserve(target.len() + member.len())?;
        }
        call.db.edit::<Set, _>(source, Set::REMOVE_EVENT, |set| Ok(set.remove(member)))?;
        call.db.edit::<Set, _>(target, SADD, |set| Ok(set.add(member)))?;
    }
    call.reply.integer(is_member)
}

fn spop(call: &mut Call) -> Outcome {
    let (key, count) = (call.args[1], optional_count(&call.args[2..])?);
    if let Some(count) = count {
        let picks = count.min(read_or_empty::<Set>(call.db, key)?.len());
        call.db.reserve(picks * size_of::<usize>())?;
        call.reply.set(picks)?;
    }
    call.db.edit::<Set, _>(key, Event("spop"), |set| match count {
        None if set.view().len() == 0 => call.reply.null(),
        _ => set.pop(count.unwrap_or(1), |member| call.reply.bulk(member)),
    })
}

fn sinter(call: &mut Call) -> Outcome {
    algebra::with_operands(call.db, &call.args[1..], OperandTypes::Sets, |operands| {
        write_set(&mut call.reply, algebra::intersection(operands, Aggregate::Sum).map(|(member, _)| member))
    })
}

fn sdiff(call: &mut Call) -> Outcome {
    let scratch = call.db.builder(Purpose::Serving);
    algebra::with_operands(call.db, &call.args[1..], OperandTypes::Sets, |operands| {
        write_set(&mut call.reply, algebra::difference(operands, scratch)?.map(|(member, _)| member))
    })
}

fn sunion(call: &mut Call) -> Outcome {
    let mut union = call.db.builder(Purpose::Serving);
    combine(call.db, &call.args[1..], Operation::Union, &mut union)?;
    call.db.run_yielding(|may_continue| write_set(&mut call.reply, union.view().iter().take_while(|_| may_continue())))
}

fn sintercard(call: &mut Call) -> Outcome {
    let count = key_count(call.args[1])?;
    let too_few = Error::fixed("ERR Number of keys can't be greater than number of args");
    let (keys, options) = call.args[2..].split_at_checked(count).ok_or(too_few)?;
    let limit = algebra::parse_limit(options)?;
    algebra::with_operands(call.db, keys, OperandTypes::Sets, |operands| {
        call.reply.integer(algebra::intersection(operands, Aggregate::Sum).take(limit).count())
    })
}

fn store(call: &mut Call, operation: Operation) -> Outcome {
    algebra::store(call, |call, result| combine(call.db, &call.args[2..], operation, result))
}

fn combine(db: &mut Db, keys: &[&[u8]], operation: Operation, result: &mut CollectionBuilder<Set>) -> Outcome {
    let scratch = db.builder(Purpose::Serving);
    algebra::with_operands(db, keys, OperandTypes::Sets, |operands| match operation {
        Operation::Union => add_all(result, operands.iter().flat_map(|operand| operand.iter())),
        Operation::Intersection => add_all(result, algebra::intersection(operands, Aggregate::Sum)),
        Operation::Difference => add_all(result, algebra::difference(operands, scratch)?),
    })
}

fn write_set<'a>(reply: &mut Reply, mut members: impl Iterator<Item = &'a [u8]>) -> Outcome {
    let start = reply.mark();
    let count = members.try_fold(0, |count, member| reply.bulk(member).map(|()| count + 1))?;
    reply.insert(start, |reply| reply.set(count))
}
