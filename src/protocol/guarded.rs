//! Executes a pipeline with the checks around each request that replication may call for. Most pipelines need none.

use super::execution::{Environment, Pipeline, StopReason, execute_any};
use super::held_writes::HeldWrites;
use super::request::Protocol;

#[inline(always)]
pub fn is_needed(env: &Environment) -> bool {
    env.instance.replication.sync_policy.replicas() > 0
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
        if held.is_full() || !held.is_empty() && is_memory_scarce {
            return Some(StopReason::Yield);
        } else if env.executor.with_room(|| held.reserve()).is_err() {
            return Some(StopReason::Memory);
        }
        let (reply_start, before) = (env.out.len(), env.executor.last_write().in_stream);
        let stop_reason = execute_any(protocol, request, source, env);
        let is_answered = matches!(stop_reason, None | Some(StopReason::Close));
        if let Some(position) = env.executor.last_write().in_stream.filter(|&it| is_answered && Some(it) != before) {
            let reply = reply_start - own_start..env.out.len() - own_start;
            held.push(position, reply, protocol.write_tag(request), env.instance.clock.instant());
        }
        stop_reason
    });
    held.trim();
    stop_reason
}
