//! `WAIT` and `WAITAOF`: waiting until a connection's writes have reached replicas or disks.

use std::time::Duration;

use crate::clients::BlockState;
use crate::commands::prelude::*;
use crate::error::Obstacle;
use crate::history::Offset;
use crate::instance::replication::Acknowledgements;
use crate::keyspace::{Conditions, StreamPosition};
use crate::time::Instant;

pub const COMMANDS: &[Command] = &[
    server_command("wait", 3, &[Flags::BLOCKING], Keys::None, wait),
    server_command("waitaof", 4, &[Flags::BLOCKING], Keys::None, waitaof),
];

/// How often a client looks whether the log has been synced. The thread that syncs it wakes nobody.
const SYNC_RECHECK: Duration = Duration::from_millis(10);

fn wait(call: &mut ServerCall) -> Outcome {
    check_is_primary(call, "WAIT")?;
    let (wanted, timeout) = (integer(call.args[1])?, Timeout::millis(call.args[2])?);
    let replicas = await_replicas(call, wanted, timeout, Acknowledgements::applied)?;
    call.reply.integer(replicas)
}

fn waitaof(call: &mut ServerCall) -> Outcome {
    let wants_local = integer_within(call.args[1], 0, 1)? == 1;
    let wanted = integer(call.args[2]).ok().filter(|&wanted| wanted >= 0);
    let wanted = wanted.ok_or(Error::fixed("ERR value is out of range, must be positive"))?;
    let timeout = Timeout::millis(call.args[3])?;
    check_is_primary(call, "WAITAOF")?;
    // Under `lazy` a write may stay out of the log for good.
    let tier = call.instance.keyspace.tier().filter(|tier| !tier.is_lazy());
    if wants_local && tier.is_none() {
        return Err(Error::fixed("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled."));
    }
    let is_synced = tier.is_some_and(|tier| tier.log.synced() >= call.txn.last_write().in_log);
    if wants_local && !is_synced {
        call.sleep(timeout, call.txn.instant() + SYNC_RECHECK)?;
    }
    let replicas = await_replicas(call, wanted, timeout, Acknowledgements::on_disk)?;
    call.reply.array(2)?;
    call.reply.integer(is_synced)?;
    call.reply.integer(replicas)
}

fn check_is_primary(call: &ServerCall, name: &str) -> Outcome {
    if !call.instance.keyspace.conditions().contains(Conditions::REPLICA) {
        return Ok(());
    }
    end_if_blocked(call)?;
    Err(format!("ERR {name} cannot be used with replica instances. Their writes are not passed on.").into())
}

/// These commands lock nothing, so a blocked one may see a demotion before it is told of it. It then ends the same way.
fn end_if_blocked(call: &ServerCall) -> Outcome {
    if call.client.unblock(BlockState::Demoted) || *call.client.status.block_state.lock() == BlockState::Demoted {
        return Err(Obstacle::Wait(call.txn.instant()).into());
    }
    Ok(())
}

/// Blocks until `count` finds the connection's last write on `wanted` replicas, or the time is up. Returns the count.
fn await_replicas(
    call: &mut ServerCall,
    wanted: i64,
    timeout: Timeout,
    count: fn(&Acknowledgements, Offset) -> usize,
) -> Result<usize> {
    let (instance, backlog) = (call.instance, call.instance.keyspace.backlog());
    // A write from before the stream began is in every replica's snapshot.
    let start = StreamPosition { epoch: backlog.epoch(), offset: 0 };
    let StreamPosition { epoch, offset } = call.txn.last_write().in_stream.unwrap_or(start);
    if wanted > 0 && !call.txn.is_nested() {
        instance.replication.replicas.wake_on_ack(call.client);
    }
    let acks = instance.acknowledgements(epoch);
    let replicas = count(&acks, offset);
    if acks.is_final() {
        end_if_blocked(call)?;
    } else if (replicas as i64) < wanted {
        backlog.request_acks_up_to(offset);
        call.sleep(timeout, Instant::NEVER)?;
    }
    Ok(replicas)
}
