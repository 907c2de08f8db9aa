//! Executes a pipeline with the checks around each request that replication or a pause calls for. Most need none.

use super::execution::{Environment, Pipeline, RequestSource, StopReason, execute_any, refuse};
use super::held_writes::HeldWrites;
use super::request::{DataUse, Protocol, Request};
use crate::clients::Dialect;
use crate::keyspace::Conditions;

#[inline(always)]
pub fn is_needed(env: &Environment) -> bool {
    is_synchronous(env) | is_restricted(env)
}

#[inline(always)]
fn is_synchronous(env: &Environment) -> bool {
    env.instance.replication.sync_policy.replicas() > 0
}

/// Redis commands are left to `dispatch`, which knows of transactions and scripts.
#[inline(always)]
fn is_restricted(env: &Environment) -> bool {
    let keyspace = &env.instance.keyspace;
    let may_refuse = keyspace.conditions().intersects(Conditions::REFUSES_WRITES);
    (may_refuse | keyspace.pause.is_active(env.executor.instant())) & (env.client.connection.dialect != Dialect::Resp)
}

/// The connection's unsent replies start at `own_start` in the output.
#[inline(never)]
pub fn execute(
    pipeline: Pipeline,
    protocol: &mut dyn Protocol,
    (held, own_start): (&mut HeldWrites, usize),
    env: &mut Environment,
) -> Option<StopReason> {
    let first_reply = env.out.len();
    let stop_reason = pipeline.execute(env, |request, source, env| {
        // Held replies are copied out of the worker's buffer, which cannot wait for memory.
        let is_memory_scarce = env.out.len() > first_reply && !env.executor.budget().has_spare_quota();
        let is_synchronous = is_synchronous(env);
        if held.is_full() || !held.is_empty() && is_memory_scarce {
            return Some(StopReason::Yield);
        } else if is_synchronous && env.executor.with_room(|| held.reserve()).is_err() {
            return Some(StopReason::Memory);
        }
        let (reply_start, before) = (env.out.len(), env.executor.last_write().in_stream);
        let stop_reason = execute_if_allowed(protocol, request, source, env);
        let must_hold = is_synchronous && matches!(stop_reason, None | Some(StopReason::Close));
        if let Some(position) = env.executor.last_write().in_stream.filter(|&it| must_hold && Some(it) != before) {
            let reply = reply_start - own_start..env.out.len() - own_start;
            held.push(position, reply, protocol.write_tag(request), env.instance.clock.instant());
        }
        stop_reason
    });
    held.trim();
    stop_reason
}

fn execute_if_allowed(
    protocol: &mut dyn Protocol,
    request: &Request,
    source: RequestSource,
    env: &mut Environment,
) -> Option<StopReason> {
    if is_restricted(env) {
        // A client that has not authenticated reaches no key, and in memcached's text protocol it authenticates by `set`.
        let data_use = if env.client.is_authenticated() { protocol.data_use(request) } else { DataUse::None };
        let (keyspace, is_write) = (&env.instance.keyspace, data_use == DataUse::Write);
        if let Some(refusal) = keyspace.conditions().refusal(is_write).filter(|_| data_use != DataUse::None) {
            return refuse(protocol, request, refusal, env);
        } else if let Some(end) = keyspace.pause.paused_until(is_write, env.executor.instant()) {
            return Some(StopReason::Wait(end));
        }
    }
    execute_any(protocol, request, source, env)
}
