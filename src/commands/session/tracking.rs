//! `CLIENT TRACKING` and its relatives, for clients that keep a cache of their own, and the RESP form of an invalidation.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use crate::clients::{Client, Dialect, Invalidation, Message, SessionQuota, TrackingMode, TrackingOptions, Version};
use crate::commands::engine::session::Tracking;
use crate::commands::prelude::*;
use crate::keyspace::TrackingGuard;

/// Each new prefix is compared with all of the client's others.
const MAX_PREFIXES: usize = 1024;
const MAX_PREFIX: usize = 1024;
const TOO_MANY_PREFIXES: Error = Error::fixed("ERR a client may track at most 1024 prefixes, of up to 1024 bytes each");

const RESTART: &str = "before disabling tracking for this client, and then re-enabling it with a different mode.";

#[derive(Default)]
struct Request<'a> {
    target: Option<Arc<Client>>,
    prefixes: Vec<&'a [u8]>,
    bcast: bool,
    optin: bool,
    optout: bool,
    noloop: bool,
}

impl<'a> Request<'a> {
    fn parse(call: &ServerCall<'a, '_>) -> Result<Request<'a>> {
        let (mut request, mut args) = (Request::default(), &call.args[3..]);
        while let Some(option) = args.split_off_first() {
            let Request { bcast, optin, optout, noloop, .. } = &mut request;
            let switches = [("bcast", bcast), ("optin", optin), ("optout", optout), ("noloop", noloop)];
            if let Some(switch) = one_of(option, switches) {
                *switch = true;
                continue;
            }
            match next_arg(&mut args)? {
                prefix if is(option, "prefix") && request.prefixes.len() <= MAX_PREFIXES => {
                    request.prefixes.push(prefix)
                }
                _ if is(option, "prefix") => return Err(TOO_MANY_PREFIXES),
                _ if !is(option, "redirect") => return Err(SYNTAX),
                _ if request.target.is_some() => {
                    return Err(Error::fixed("ERR A client can only redirect to a single other client"));
                }
                id => request.target = Some(redirect_target(call, id)?),
            }
        }
        Ok(request)
    }

    /// The checks come in Redis's order. `current` is the mode that the connection is in, if it tracks already.
    fn mode(&self, current: Option<TrackingMode>) -> Result<TrackingMode> {
        use TrackingMode::{Broadcast, EveryRead, OptIn, OptOut};
        if !self.bcast && !self.prefixes.is_empty() {
            return Err(Error::fixed("ERR PREFIX option requires BCAST mode to be enabled"));
        }
        if current.is_some_and(|mode| (mode == Broadcast) != self.bcast) {
            return Err(format!("ERR You can't switch BCAST mode on/off {RESTART}").into());
        }
        match (self.bcast, self.optin, self.optout, current) {
            (true, false, false, _) => Ok(Broadcast),
            (true, ..) => Err(Error::fixed("ERR OPTIN and OPTOUT are not compatible with BCAST")),
            (_, true, true, _) => Err(Error::fixed("ERR You can't specify both OPTIN mode and OPTOUT mode")),
            (_, true, _, Some(OptOut)) | (_, _, true, Some(OptIn)) => {
                Err(format!("ERR You can't switch OPTIN/OPTOUT mode {RESTART}").into())
            }
            (_, true, ..) => Ok(OptIn),
            (_, _, true, _) => Ok(OptOut),
            _ => Ok(EveryRead),
        }
    }
}

fn redirect_target(call: &ServerCall, id: &[u8]) -> Result<Arc<Client>> {
    let target = u64::try_from(integer(id)?).ok().and_then(|id| call.instance.clients.get(id));
    // No other protocol has push messages.
    let target = target.filter(|target| target.connection.dialect == Dialect::Resp);
    target.ok_or(Error::fixed("ERR The client ID you want redirect to does not exist"))
}

fn check_prefixes(new: &[&[u8]], existing: &[&[u8]]) -> Result<()> {
    if new.len() + existing.len() > MAX_PREFIXES && !new.is_empty() || new.iter().any(|it| it.len() > MAX_PREFIX) {
        return Err(TOO_MANY_PREFIXES);
    }
    for (at, prefix) in new.iter().enumerate() {
        for (others, which) in [(existing, "an existing"), (&new[at + 1..], "another provided")] {
            if let Some(other) = others.iter().find(|other| other.starts_with(prefix) || prefix.starts_with(other)) {
                let [prefix, other] = [prefix, other].map(|text| quoted(text, MAX_PREFIX));
                let rule = "Prefixes for a single client must not overlap.";
                return Err(format!("ERR Prefix '{prefix}' overlaps with {which} prefix '{other}'. {rule}").into());
            }
        }
    }
    Ok(())
}

pub fn tracking(call: &mut ServerCall) -> Outcome {
    let request = Request::parse(call)?;
    if one_of(call.args[2], [("on", true), ("off", false)]).ok_or(SYNTAX)? {
        turn_on(call, request)?;
    } else {
        call.session.modes.tracking = None;
    }
    call.reply.ok()
}

fn turn_on(call: &mut ServerCall, request: Request) -> Outcome {
    let (slot, budget) = (&mut call.session.modes.tracking, call.txn.budget());
    let mode = request.mode(slot.as_ref().map(|tracking| tracking.options.mode))?;
    check_prefixes(&request.prefixes, &Vec::from_iter(slot.iter().flat_map(|tracking| tracking.guard.prefixes())))?;
    let prefixes = if request.bcast && request.prefixes.is_empty() { &[&[][..]] } else { &request.prefixes[..] };
    let redirect = request.target.as_ref().map(|target| target.id);
    let options = TrackingOptions { mode, redirect, skips_own_changes: request.noloop };
    let route = (options, request.target.as_ref().map_or_else(Weak::new, Arc::downgrade));
    if let Some(tracking) = slot {
        tracking.guard.configure(route, prefixes, budget)?;
        tracking.options = options;
    } else {
        let mut guard = TrackingGuard::new(call.instance.keyspace.tracking(), SessionQuota::new(call.client, budget));
        guard.configure(route, prefixes, budget)?;
        *slot = Some(Box::new(Tracking { guard, options, has_exception: false }));
    }
    Ok(())
}

pub fn caching(call: &mut ServerCall) -> Outcome {
    let tracking = call.session.modes.tracking.as_mut().ok_or(Error::fixed(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
    ))?;
    let answers = [("yes", ("YES", "OPTIN", TrackingMode::OptIn)), ("no", ("NO", "OPTOUT", TrackingMode::OptOut))];
    let (answer, option, mode) = one_of(call.args[2], answers).ok_or(SYNTAX)?;
    if tracking.options.mode != mode {
        return Err(
            format!("ERR CLIENT CACHING {answer} is only valid when tracking is enabled in {option} mode.").into()
        );
    }
    tracking.has_exception = true;
    call.reply.ok()
}

pub fn getredir(call: &mut ServerCall) -> Outcome {
    call.reply.integer(call.client.status.redirect())
}

pub fn trackinginfo(call: &mut ServerCall) -> Outcome {
    let (tracking, status, reply) = (call.session.modes.tracking.as_deref(), &call.client.status, &mut call.reply);
    let is_in = |mode| tracking.is_some_and(|tracking| tracking.options.mode == mode);
    let has_exception = tracking.is_some_and(|tracking| tracking.has_exception);
    let flags = [
        (if tracking.is_some() { "on" } else { "off" }, true),
        ("bcast", is_in(TrackingMode::Broadcast)),
        ("optin", is_in(TrackingMode::OptIn)),
        ("caching-yes", is_in(TrackingMode::OptIn) && has_exception),
        ("optout", is_in(TrackingMode::OptOut)),
        ("caching-no", is_in(TrackingMode::OptOut) && has_exception),
        ("noloop", tracking.is_some_and(|tracking| tracking.options.skips_own_changes)),
        ("broken_redirect", status.is_redirect_broken.load(Relaxed)),
    ];
    let names = flags.iter().filter_map(|&(name, is_set)| is_set.then_some(name));
    reply.map(3)?;
    reply.field("flags")?.set(names.clone().count())?;
    names.into_iter().try_for_each(|name| reply.bulk(name))?;
    reply.field("redirect")?.integer(status.redirect())?;
    let prefixes = tracking.into_iter().flat_map(|tracking| tracking.guard.prefixes());
    reply.field("prefixes")?.array_of(prefixes, |reply, prefix| reply.bulk(prefix)).map(drop)
}

/// RESP2 has no push messages, so there an invalidation is written only if it may pass `as_message` on a channel.
pub fn write_invalidation(reply: &mut Reply, message: &Message, as_message: bool) -> Outcome {
    let heading: &[&str] = match reply.version {
        Version::Resp3 => &["invalidate"],
        Version::Resp2 if as_message => &["message", "__redis__:invalidate"],
        Version::Resp2 => return Ok(()),
    };
    reply.push(heading.len() + 1)?;
    heading.iter().try_for_each(|word| reply.bulk(word))?;
    let mut keys = Invalidation::keys_in(message);
    match keys.clone().count() {
        0 => reply.null(),
        count => reply.array(count).and_then(|()| keys.try_for_each(|key| reply.bulk(key))),
    }
}

pub fn write_broken_redirect(reply: &mut Reply, target: u64) -> Outcome {
    if reply.version == Version::Resp2 {
        return Ok(());
    }
    reply.push(2)?;
    reply.field("tracking-redir-broken")?.integer(target)
}
