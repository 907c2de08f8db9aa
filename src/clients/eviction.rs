//! Client eviction: choosing the connections to close when others need the buffer memory that they hold.
//!
//! While any client waits for memory, all clients are checked at intervals. Time limits are counted in checks, and a
//! check counts for a client only if its worker has finished a round since the last check. So a server that is slow,
//! busy or stopped does not blame its clients for time that it lost itself.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::stall::StallTracker;
use super::{Client, Clients, WaitsFor};
use crate::memory::Budget;
use crate::time::Instant;

const CHECK_INTERVAL: Duration = Duration::from_millis(10);

/// For how many checks a client may hold a buffer and move no byte. The limit falls towards the minimum when many
/// clients wait, since each of them may stall in turn.
const STALL_LIMIT: u32 = 50;
const MIN_STALL_LIMIT: u32 = 10;

/// For how many checks a client that does move bytes may keep others waiting.
const SLOW_LIMIT: u32 = 300;

/// Replaces both the stall limit and the slow limit after `CLIENT NO-EVICT`.
const NO_EVICT_LIMIT: u32 = 6000;

/// A client that holds fewer bytes than this is evicted only as part of an idle group.
const MIN_HELD: usize = 1024;

impl Client {
    fn count_check(&self) {
        let StallTracker { silent, holding, round, .. } = &self.stall;
        let (waits, is_awaited) = (self.stall.is(WaitsFor::Memory), self.stall.is(WaitsFor::Client));
        let holds = self.total_bytes() >= MIN_HELD || self.session_bytes.load(Relaxed) > 0;
        if waits || !holds {
            holding.store(0, Relaxed);
        }
        if waits || holds {
            let current_round = self.notifier.ask_for_round();
            let counts = round.swap(current_round, Relaxed) != current_round;
            silent.fetch_add(u32::from(counts && (waits || is_awaited && self.buffer_bytes() >= MIN_HELD)), Relaxed);
            holding.fetch_add(u32::from(counts && is_awaited), Relaxed);
        }
    }

    fn no_evict(&self) -> bool {
        self.status.no_evict.load(Relaxed)
    }

    fn limit(&self, usual: u32) -> u32 {
        if self.no_evict() { NO_EVICT_LIMIT } else { usual }
    }
}

impl Clients {
    /// Call this when a client that waited for memory has got some.
    pub fn note_waiter_progress(&self) {
        self.stuck_checks.store(0, Relaxed);
    }

    /// Whether other clients hold so much that `client` should wait for the `bytes` that it lacks, rather than be
    /// refused. A client that has already waited for long is refused.
    pub fn should_wait_for_others(&self, client: &Client, bytes: usize, budget: &Budget) -> bool {
        let first_tier = budget.limits().first_tier();
        if budget.client_bytes() <= first_tier / 4 || client.stall.silent() >= 2 * SLOW_LIMIT {
            return false;
        }
        let by_id = self.by_id.lock();
        let others = by_id.values().filter(|other| other.id != client.id);
        let held = |other: &Arc<Client>| other.buffer_bytes();
        let total: usize = others.clone().map(held).sum();
        // A request of this size fits once the values that the others use have left memory, even beside what remains of
        // an evicted group.
        if bytes <= first_tier + first_tier / 4 {
            return total > first_tier / 4;
        }
        // Clients that also wait for memory may keep the share's first tier, so waiting for that part would deadlock.
        let awaited = others.filter(|other| other.stall.is(WaitsFor::Client));
        total > first_tier || awaited.map(held).sum::<usize>() > first_tier / 2
    }

    /// Kills and returns the clients that have blocked others for too long. Call it while a client waits for memory.
    pub fn evict_slow(&self, budget: &Budget, now: Instant) -> Vec<Arc<Client>> {
        let victims = self.find_victims(budget, now).unwrap_or_default();
        victims.iter().for_each(|victim| victim.kill());
        victims
    }

    fn find_victims(&self, budget: &Budget, now: Instant) -> Option<Vec<Arc<Client>>> {
        let is_due = |last: u64| now.since(Instant(last)) >= CHECK_INTERVAL;
        self.last_check.fetch_update(Relaxed, Relaxed, |last| is_due(last).then_some(now.0)).ok()?;
        let by_id = self.by_id.lock();
        if by_id.values().any(|client| client.is_killed() && client.total_bytes() >= MIN_HELD) {
            return None;
        }
        by_id.values().for_each(|client| client.count_check());
        let waits = by_id.values().filter(|client| client.stall.is(WaitsFor::Memory));
        let (waiting, longest) =
            waits.fold((0, 0), |(count, longest), client| (count + 1, client.stall.silent().max(longest)));
        let stuck_checks = longest.min(self.stuck_checks.fetch_add(1, Relaxed));
        let holders = by_id.values().filter(|client| client.total_bytes() >= MIN_HELD);
        let mut group = if longest >= STALL_LIMIT { idle_group(by_id.values(), budget) } else { Vec::new() };
        if group.is_empty() && longest >= SLOW_LIMIT {
            group = pipelining_group(holders.clone(), budget);
        }
        if !group.is_empty() {
            return Some(group);
        }
        let victim = worst_stalled(holders.clone(), waiting)
            .or_else(|| worst_slow(holders, budget, stuck_checks).filter(|_| longest >= SLOW_LIMIT))?;
        Some(vec![Arc::clone(victim)])
    }

    /// Kills and returns enough clients to cover the overrun of the clients' share, without waiting for checks.
    pub fn evict_for_overrun(&self, budget: &Budget, now: Instant) -> Vec<Arc<Client>> {
        let by_id = self.by_id.lock();
        let (killed, mut holders): (Vec<_>, Vec<_>) =
            by_id.values().filter(|client| client.total_bytes() >= MIN_HELD).partition(|client| client.is_killed());
        let mut due = budget.quota_overrun().saturating_sub(killed.iter().map(|client| client.total_bytes()).sum());
        // Evict the priority client and large transfers that are moving last, since they did not cause the overrun.
        let (priority_client, sizeable) = (budget.priority_client(), budget.limits().worker_buffer());
        holders.sort_by_cached_key(|client| {
            let harm = client.total_bytes().min(sizeable) as u128 * (1 + client.idle(now).as_micros());
            let is_awaited = client.stall.is(WaitsFor::Client);
            let is_sending = client.input_bytes.load(Relaxed) > 0
                && client.stall.awaits_rest_of_request.load(Relaxed)
                && client.output_bytes.load(Relaxed) == 0
                && (client.idle(now) < CHECK_INTERVAL * MIN_STALL_LIMIT || !is_awaited);
            (client.no_evict(), Some(client.id) == priority_client, is_sending, !is_awaited, Reverse(harm))
        });
        let needed = holders.into_iter().take_while(|client| {
            let rest = due.saturating_sub(client.total_bytes());
            std::mem::replace(&mut due, rest) > 0
        });
        needed.inspect(|client| client.kill()).cloned().collect()
    }
}

/// The worst of the clients that stopped in mid-transfer. Session quotas do not count, since subscribers and blocked
/// clients are expected to be idle.
fn worst_stalled<'a>(holders: impl Iterator<Item = &'a Arc<Client>>, waiting: u32) -> Option<&'a Arc<Client>> {
    let usual = (SLOW_LIMIT / waiting.max(1)).clamp(MIN_STALL_LIMIT, STALL_LIMIT);
    holders
        .filter(|client| client.stall.is(WaitsFor::Client) && client.stall.silent() >= client.limit(usual))
        .max_by_key(|client| client.buffer_bytes() as u64 * u64::from(client.stall.silent()))
}

/// Idle clients' session quotas may together take half of the first tier, which leaves room for the largest request. If
/// they have long taken more, the largest go at once: evicted singly, each would help a waiting request only a little.
fn idle_group<'a>(clients: impl Iterator<Item = &'a Arc<Client>>, budget: &Budget) -> Vec<Arc<Client>> {
    let session_bytes = |client: &Client| client.session_bytes.load(Relaxed);
    let is_idle = |client: &&Arc<Client>| client.stall.holding.load(Relaxed) >= client.limit(SLOW_LIMIT);
    largest_of(clients.filter(is_idle).filter(|client| !client.is_killed()).collect(), session_bytes, budget)
}

/// As `idle_group`, for clients that each hold a short backlog of requests. One of them may always be making progress,
/// and yet together they leave no room for a large request.
fn pipelining_group<'a>(holders: impl Iterator<Item = &'a Arc<Client>>, budget: &Budget) -> Vec<Arc<Client>> {
    let has_backlog = |client: &&Arc<Client>| {
        (MIN_HELD..=budget.limits().worker_buffer()).contains(&client.buffer_bytes())
            && !client.stall.awaits_rest_of_request.load(Relaxed)
            && !client.no_evict()
    };
    largest_of(holders.filter(has_backlog).collect(), Client::buffer_bytes, budget)
}

/// The largest clients of `group`: as many as must go for the rest to hold at most half of the first tier.
fn largest_of(mut group: Vec<&Arc<Client>>, held: impl Fn(&Client) -> usize, budget: &Budget) -> Vec<Arc<Client>> {
    group.sort_by_cached_key(|client| Reverse(held(client)));
    let mut total: usize = group.iter().map(|client| held(client)).sum();
    let is_too_much = |client: &&Arc<Client>| {
        let rest = total.saturating_sub(held(client));
        std::mem::replace(&mut total, rest) > budget.limits().first_tier() / 2
    };
    group.into_iter().take_while(is_too_much).cloned().collect()
}

/// The client that blocks the others most, if it has done so for too long.
fn worst_slow<'a>(
    holders: impl Iterator<Item = &'a Arc<Client>>,
    budget: &Budget,
    stuck_checks: u32,
) -> Option<&'a Arc<Client>> {
    let has_priority = |client: &Client| Some(client.id) == budget.priority_client();
    let worst = holders.max_by_key(|client| {
        let waits = client.stall.is(WaitsFor::Memory);
        let is_last = waits && (has_priority(client) || client.no_evict());
        (has_priority(client) && !waits, !is_last, client.total_bytes())
    })?;
    let (limit, first_tier) = (worst.limit(SLOW_LIMIT), budget.limits().first_tier());
    let must_go = if worst.stall.is(WaitsFor::Memory) {
        // The waiting clients hold so much that none of them can finish.
        stuck_checks >= limit && budget.client_bytes() > first_tier
    } else {
        let is_in_the_way = has_priority(worst) || worst.total_bytes() > first_tier || stuck_checks >= SLOW_LIMIT;
        is_in_the_way && worst.stall.holding.load(Relaxed) >= limit
    };
    must_go.then_some(worst)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clients::{ConnectionInfo, Notifier};
    use crate::memory::{BufferQuota, set_quota_owner};
    use crate::time::Clock;

    const MB: usize = 1 << 20;

    /// One worker's clients, with 64 MB to share.
    struct Fixture {
        clients: Clients,
        budget: Arc<Budget>,
        notifier: Arc<Notifier>,
        clock: Clock,
        quotas: Vec<BufferQuota>,
    }

    impl Fixture {
        fn new() -> Fixture {
            let budget = Budget::with_limit(256 * MB);
            let notifier = Arc::default();
            Fixture { clients: Clients::default(), budget, notifier, clock: Clock::manual(), quotas: Vec::new() }
        }

        fn client(&mut self, waits_for: WaitsFor, bytes: usize) -> Arc<Client> {
            let client = self.clients.add(ConnectionInfo::default(), Arc::clone(&self.notifier), self.clock.instant());
            let mut quota = BufferQuota::new(&self.budget);
            set_quota_owner(client.id, 0);
            assert!(quota.acquire(bytes).is_ok() || quota.force_acquire(bytes));
            self.quotas.push(quota);
            client.input_bytes.store(bytes, Relaxed);
            client.stall.set(waits_for);
            client
        }

        fn check(&self, after: Duration) -> Option<u64> {
            self.clock.advance(after);
            self.clients.evict_slow(&self.budget, self.clock.instant()).first().map(|client| client.id)
        }

        /// Returns the first client to be evicted and the number of that check. `meanwhile` runs before each check.
        fn first_evicted(&self, meanwhile: impl Fn()) -> Option<(u64, u32)> {
            (1..2 * NO_EVICT_LIMIT).find_map(|check| {
                meanwhile();
                self.notifier.end_round();
                Some((self.check(CHECK_INTERVAL)?, check))
            })
        }
    }

    #[test]
    fn time_that_the_server_lost_does_not_count_as_a_stall() {
        let mut fixture = Fixture::new();
        let (holder, _waiter) = (fixture.client(WaitsFor::Client, 20 * MB), fixture.client(WaitsFor::Memory, 0));
        assert!((0..1000).all(|_| fixture.check(Duration::from_secs(60)).is_none()));
        holder.stall.set(WaitsFor::Server);
        assert_eq!(fixture.first_evicted(|| ()), None);
        holder.stall.set(WaitsFor::Client);
        assert_eq!(fixture.first_evicted(|| ()), Some((holder.id, STALL_LIMIT)));
    }

    #[test]
    fn a_client_gets_its_whole_turn_however_long_others_have_waited() {
        let mut fixture = Fixture::new();
        let holder = fixture.client(WaitsFor::Server, 20 * MB);
        (0..300).for_each(|_| drop(fixture.client(WaitsFor::Memory, 2000)));
        assert_eq!(fixture.first_evicted(|| ()), None);
        holder.stall.set(WaitsFor::Client);
        assert_eq!(fixture.first_evicted(|| holder.stall.note_progress()), Some((holder.id, SLOW_LIMIT)));
    }

    #[test]
    fn the_stall_limit_is_shorter_when_many_wait_and_longer_after_no_evict() {
        for (no_evict, checks) in [(false, MIN_STALL_LIMIT), (true, NO_EVICT_LIMIT)] {
            let mut fixture = Fixture::new();
            let holder = fixture.client(WaitsFor::Client, 20 * MB);
            holder.status.no_evict.store(no_evict, Relaxed);
            (0..100).for_each(|_| drop(fixture.client(WaitsFor::Memory, 0)));
            assert_eq!(fixture.first_evicted(|| ()), Some((holder.id, checks)));
        }
    }

    #[test]
    fn clients_that_wait_are_dropped_only_when_none_can_go_on() {
        let mut fixture = Fixture::new();
        let [_has_priority, larger, _smaller] = [30, 12, 11].map(|size| fixture.client(WaitsFor::Memory, size * MB));
        assert_eq!(fixture.first_evicted(|| fixture.clients.note_waiter_progress()), None);
        assert_eq!(fixture.first_evicted(|| ()), Some((larger.id, SLOW_LIMIT)));
    }

    #[test]
    fn a_request_waits_only_for_memory_that_others_will_give_back_or_be_dropped_for() {
        for (waits_for, megabytes, waits) in [
            (WaitsFor::Client, 4, false),
            (WaitsFor::Client, 12, true),
            (WaitsFor::Memory, 12, false),
            (WaitsFor::Memory, 20, true),
        ] {
            let mut fixture = Fixture::new();
            let [_other, asking] = [megabytes * MB, 0].map(|bytes| fixture.client(waits_for, bytes));
            asking.stall.set(WaitsFor::Memory);
            let should_wait = |bytes| fixture.clients.should_wait_for_others(&asking, bytes, &fixture.budget);
            assert_eq!((should_wait(32 * MB), should_wait(16 * MB)), (waits, megabytes > 4), "{megabytes} MB");
            assert!(!waits || fixture.first_evicted(|| ()).is_some(), "{megabytes} MB");
        }
    }

    #[test]
    fn pipelining_clients_that_make_progress_are_evicted_if_they_starve_a_large_request() {
        for (count, survivors) in [(64, 64), (200, 64)] {
            let mut fixture = Fixture::new();
            let waiter = fixture.client(WaitsFor::Memory, MB);
            let group: Vec<_> = (0..count).map(|_| fixture.client(WaitsFor::Server, MB / 8)).collect();
            let dropped = fixture.first_evicted(|| fixture.clients.note_waiter_progress());
            assert_eq!(dropped.map(|(_, check)| check), (survivors < count).then_some(SLOW_LIMIT));
            assert_eq!(group.iter().filter(|client| !client.is_killed()).count(), survivors);
            assert!(!waiter.is_killed());
        }
    }

    #[test]
    fn idle_watchers_are_evicted_together_even_if_the_waiting_request_sometimes_progresses() {
        let mut fixture = Fixture::new();
        let watchers: Vec<_> = (0..100).map(|_| fixture.client(WaitsFor::Client, 0)).collect();
        watchers.iter().for_each(|watcher| watcher.session_bytes.store(MB / 2, Relaxed));
        let (waiter, checks) = (fixture.client(WaitsFor::Memory, MB), std::cell::Cell::new(0));
        let progress_rarely = || {
            if checks.replace(checks.get() + 1) % 100 == 0 {
                waiter.stall.note_progress();
            }
        };
        assert_eq!(fixture.first_evicted(progress_rarely), Some((watchers[0].id, SLOW_LIMIT)));
        assert_eq!(watchers.iter().filter(|watcher| !watcher.is_killed()).count(), 16);
    }

    #[test]
    fn an_overrun_evicts_silent_clients_rather_than_a_large_transfer() {
        let mut fixture = Fixture::new();
        let silent = [(); 3].map(|()| fixture.client(WaitsFor::Client, MB));
        fixture.clock.advance(Duration::from_millis(5));
        fixture.client(WaitsFor::Client, 55 * MB);
        fixture.clock.advance(Duration::from_millis(1));
        let evict = || fixture.clients.evict_for_overrun(&fixture.budget, fixture.clock.instant());
        assert!(evict().iter().map(|client| client.id).eq([silent[0].id, silent[1].id]));
        assert!(evict().is_empty());
    }
}
