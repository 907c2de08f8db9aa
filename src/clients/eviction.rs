//! Choosing the clients to drop when others need the memory that they hold.
//!
//! While a client waits for memory, all clients get a look at intervals. IoMode is counted in looks, and a look counts
//! only if the client's worker has served all that was ready since the one before. So a server that is slow, busy or
//! suspended does not blame its clients for the time that it lost itself.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::{Client, Clients};
use crate::memory::Budget;
use crate::time::Instant;

const LOOK_INTERVAL: Duration = Duration::from_millis(10);

/// For how many looks a client may hold a buffer and move no byte: less when many wait, since they may all be like it.
const STALLED: (u32, u32) = (10, 50);

/// For how many looks a client that does move may keep others waiting.
const SLOW: u32 = 300;

/// Both of those after `CLIENT NO-EVICT`.
const SPARED: u32 = 6000;

/// A client with less than this is dropped for its memory only as one of a crowd.
const TRIFLE: usize = 1024;

/// Whose move it is on a connection.
#[derive(Clone, Copy, PartialEq)]
pub enum Stance {
    /// The client's: the server has read all that it sent, or waits for it to read.
    Owes,
    /// The server's.
    Served,
    /// Nobody's, until other clients give memory back.
    Waits,
}

#[derive(Default)]
pub struct Conduct {
    stance: AtomicU8,
    /// Whether what it holds is the beginning of one request, rather than a pipeline that it has run ahead with.
    pub awaits_rest_of_request: AtomicBool,
    /// Looks since it moved a byte, or began or ceased to wait.
    silent: AtomicU32,
    /// Looks at which it owed a move, since it last waited or held nothing.
    holding: AtomicU32,
    /// Its worker's round at the last look.
    round: AtomicU32,
}

impl Conduct {
    /// For its worker, at the start and the end of a turn.
    #[inline]
    pub fn set_stance(&self, stance: Stance) {
        self.stance.store(stance as u8, Relaxed);
    }

    /// Forgets its silence.
    #[inline]
    pub fn note_progress(&self) {
        self.silent.store(0, Relaxed);
    }

    fn is(&self, stance: Stance) -> bool {
        self.stance.load(Relaxed) == stance as u8
    }

    fn silent(&self) -> u32 {
        self.silent.load(Relaxed)
    }
}

#[derive(Default)]
pub(super) struct Lookout {
    last_look: AtomicU64,
    /// Looks since a client that waited last got on.
    standstill: AtomicU32,
}

impl Client {
    fn undergo_look(&self) {
        let Conduct { silent, holding, round, .. } = &self.conduct;
        let (waits, owes) = (self.conduct.is(Stance::Waits), self.conduct.is(Stance::Owes));
        let holds = self.total_bytes() >= TRIFLE || self.session_bytes.load(Relaxed) > 0;
        if waits || !holds {
            holding.store(0, Relaxed);
        }
        if waits || holds {
            let present = self.notifier.ask_for_round();
            let counts = round.swap(present, Relaxed) != present;
            silent.fetch_add(u32::from(counts && (waits || owes && self.buffer_bytes() >= TRIFLE)), Relaxed);
            holding.fetch_add(u32::from(counts && owes), Relaxed);
        }
    }

    fn is_spared(&self) -> bool {
        self.status.no_evict.load(Relaxed)
    }

    fn patience(&self, usual: u32) -> u32 {
        if self.is_spared() { SPARED } else { usual }
    }
}

impl Clients {
    /// Notes that a client which waited for memory has got some.
    pub fn note_relief(&self) {
        self.lookout.standstill.store(0, Relaxed);
    }

    /// Whether others take so much that `client` should wait for the `bytes` it lacks, unless it has done so for long enough.
    pub fn should_wait_for_others(&self, client: &Client, bytes: usize, budget: &Budget) -> bool {
        let first_tier = budget.limits().first_tier();
        if budget.client_bytes() <= first_tier / 4 || client.conduct.silent() >= 2 * SLOW {
            return false;
        }
        let by_id = self.by_id.lock();
        let others = by_id.values().filter(|other| other.id != client.id);
        let held = |other: &Arc<Client>| other.buffer_bytes();
        let total: usize = others.clone().map(held).sum();
        // This fits once the values that they are using have left memory, even beside a crowd that was thinned out.
        if bytes <= first_tier + first_tier / 4 {
            return total > first_tier / 4;
        }
        // Those that wait too may keep the first tier, so waiting for that part would be a deadlock.
        let owing = others.filter(|other| other.conduct.is(Stance::Owes));
        total > first_tier || owing.map(held).sum::<usize>() > first_tier / 2
    }

    /// Call this while a client waits for memory. Those that have been in the way for too long are killed and returned.
    pub fn look(&self, budget: &Budget, now: Instant) -> Vec<Arc<Client>> {
        let culprits = self.find_culprits(budget, now).unwrap_or_default();
        culprits.iter().for_each(|culprit| culprit.kill());
        culprits
    }

    fn find_culprits(&self, budget: &Budget, now: Instant) -> Option<Vec<Arc<Client>>> {
        let is_due = |last: u64| now.since(Instant(last)) >= LOOK_INTERVAL;
        self.lookout.last_look.fetch_update(Relaxed, Relaxed, |last| is_due(last).then_some(now.0)).ok()?;
        let by_id = self.by_id.lock();
        if by_id.values().any(|client| client.is_killed() && client.total_bytes() >= TRIFLE) {
            return None;
        }
        by_id.values().for_each(|client| client.undergo_look());
        let waits = by_id.values().filter(|client| client.conduct.is(Stance::Waits));
        let (waiting, longest) =
            waits.fold((0, 0), |(count, longest), client| (count + 1, client.conduct.silent().max(longest)));
        let standstill = longest.min(self.lookout.standstill.fetch_add(1, Relaxed));
        let holders = by_id.values().filter(|client| client.total_bytes() >= TRIFLE);
        let mut crowd = if longest >= STALLED.1 { idle_crowd(by_id.values(), budget) } else { Vec::new() };
        if crowd.is_empty() && longest >= SLOW {
            crowd = pipelining_crowd(holders.clone(), budget);
        }
        if !crowd.is_empty() {
            return Some(crowd);
        }
        let culprit = stalled(holders.clone(), waiting)
            .or_else(|| slow(holders, budget, standstill).filter(|_| longest >= SLOW))?;
        Some(vec![Arc::clone(culprit)])
    }

    /// Kills clients until the overdraft on the clients' share is on its way back. That cannot wait for looks.
    pub fn recall_overdraft(&self, budget: &Budget, now: Instant) -> Vec<Arc<Client>> {
        let by_id = self.by_id.lock();
        let (killed, mut holders): (Vec<_>, Vec<_>) =
            by_id.values().filter(|client| client.total_bytes() >= TRIFLE).partition(|client| client.is_killed());
        let mut due = budget.quota_overrun().saturating_sub(killed.iter().map(|client| client.total_bytes()).sum());
        // The overdraft is not the doing of the client whose turn it is, nor of a large transfer that is moving.
        let (favoured, sizeable) = (budget.priority_client(), budget.limits().worker_buffer());
        holders.sort_by_cached_key(|client| {
            let harm = client.total_bytes().min(sizeable) as u128 * (1 + client.idle(now).as_micros());
            let is_sending = client.input_bytes.load(Relaxed) > 0
                && client.conduct.awaits_rest_of_request.load(Relaxed)
                && client.output_bytes.load(Relaxed) == 0
                && (client.idle(now) < LOOK_INTERVAL * STALLED.0 || !client.conduct.is(Stance::Owes));
            (
                client.is_spared(),
                Some(client.id) == favoured,
                is_sending,
                !client.conduct.is(Stance::Owes),
                Reverse(harm),
            )
        });
        let needed = holders.into_iter().take_while(|client| {
            let rest = due.saturating_sub(client.total_bytes());
            std::mem::replace(&mut due, rest) > 0
        });
        needed.inspect(|client| client.kill()).cloned().collect()
    }
}

/// The worst of those that have stopped halfway. A subscriber or a blocked client is idle by right, so tabs do not count.
fn stalled<'a>(holders: impl Iterator<Item = &'a Arc<Client>>, waiting: u32) -> Option<&'a Arc<Client>> {
    let usual = (SLOW / waiting.max(1)).clamp(STALLED.0, STALLED.1);
    holders
        .filter(|client| client.conduct.is(Stance::Owes) && client.conduct.silent() >= client.patience(usual))
        .max_by_key(|client| client.buffer_bytes() as u64 * u64::from(client.conduct.silent()))
}

/// Watchers and the like may together keep half of the first tier, which leaves room for the largest request. If they have long
/// kept more, the largest go all at once: dropped one by one, each would let a waiting request only a little further.
fn idle_crowd<'a>(clients: impl Iterator<Item = &'a Arc<Client>>, budget: &Budget) -> Vec<Arc<Client>> {
    let kept = |client: &Client| client.session_bytes.load(Relaxed);
    let is_idle = |client: &&Arc<Client>| client.conduct.holding.load(Relaxed) >= client.patience(SLOW);
    largest_of(clients.filter(is_idle).filter(|client| !client.is_killed()).collect(), kept, budget)
}

/// The same for those that each hold a short backlog of requests. They may never be at a standstill, since one of them
/// always gets a little further, and yet leave no room for a large request.
fn pipelining_crowd<'a>(holders: impl Iterator<Item = &'a Arc<Client>>, budget: &Budget) -> Vec<Arc<Client>> {
    let held = |client: &Client| client.buffer_bytes();
    let has_backlog = |client: &&Arc<Client>| {
        (TRIFLE..=budget.limits().worker_buffer()).contains(&held(client))
            && !client.conduct.awaits_rest_of_request.load(Relaxed)
            && !client.is_spared()
    };
    largest_of(holders.filter(has_backlog).collect(), held, budget)
}

/// As many as have to go for the rest to hold half of the first tier.
fn largest_of(mut crowd: Vec<&Arc<Client>>, held: impl Fn(&Client) -> usize, budget: &Budget) -> Vec<Arc<Client>> {
    crowd.sort_by_cached_key(|client| Reverse(held(client)));
    let mut total: usize = crowd.iter().map(|client| held(client)).sum();
    let is_too_much = |client: &&Arc<Client>| {
        let rest = total.saturating_sub(held(client));
        std::mem::replace(&mut total, rest) > budget.limits().first_tier() / 2
    };
    crowd.into_iter().take_while(is_too_much).cloned().collect()
}

/// The client that is most in the way, if it has been so for too long.
fn slow<'a>(
    holders: impl Iterator<Item = &'a Arc<Client>>,
    budget: &Budget,
    standstill: u32,
) -> Option<&'a Arc<Client>> {
    let has_turn = |client: &Client| Some(client.id) == budget.priority_client();
    let worst = holders.max_by_key(|client| {
        let waits = client.conduct.is(Stance::Waits);
        let is_last = waits && (has_turn(client) || client.is_spared());
        (has_turn(client) && !waits, !is_last, client.total_bytes())
    })?;
    let (patience, first_tier) = (worst.patience(SLOW), budget.limits().first_tier());
    let is_guilty = if worst.conduct.is(Stance::Waits) {
        // Those that wait hold so much that none of them can finish.
        standstill >= patience && budget.client_bytes() > first_tier
    } else {
        let is_in_the_way = has_turn(worst) || worst.total_bytes() > first_tier || standstill >= SLOW;
        is_in_the_way && worst.conduct.holding.load(Relaxed) >= patience
    };
    is_guilty.then_some(worst)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clients::{ConnectionInfo, Dialect, Notifier};
    use crate::config::Settings;
    use crate::memory::{BufferQuota, Limits, set_quota_owner};
    use crate::time::Clock;

    const MB: usize = 1 << 20;

    /// One worker's clients, with 64 MB to share.
    struct Scene {
        clients: Clients,
        budget: Arc<Budget>,
        notifier: Arc<Notifier>,
        clock: Clock,
        loans: Vec<BufferQuota>,
    }

    impl Scene {
        fn new() -> Scene {
            let (budget, mut limits) = (Arc::new(Budget::new(1, 1)), Limits::of(&Settings::default()));
            limits.memory = 256 * MB;
            budget.set_limit(limits, true);
            let notifier = Arc::new(Notifier::new(|| ()));
            Scene { clients: Clients::default(), budget, notifier, clock: Clock::manual(), loans: Vec::new() }
        }

        fn client(&mut self, stance: Stance, bytes: usize) -> Arc<Client> {
            let connection =
                ConnectionInfo { dialect: Dialect::Resp, peer: String::new(), local: String::new(), descriptor: 0 };
            let client = self.clients.add(connection, Arc::clone(&self.notifier), self.clock.instant());
            let mut quota = BufferQuota::new(&self.budget);
            set_quota_owner(client.id, 0);
            assert!(quota.acquire(bytes).is_ok() || quota.force_acquire(bytes));
            self.loans.push(quota);
            client.input_bytes.store(bytes, Relaxed);
            client.conduct.set_stance(stance);
            client
        }

        fn look(&self, after: Duration) -> Option<u64> {
            self.clock.advance(after);
            self.clients.look(&self.budget, self.clock.instant()).first().map(|client| client.id)
        }

        /// Who is dropped first and at which look, if the worker keeps running and does `meanwhile`.
        fn first_dropped(&self, meanwhile: impl Fn()) -> Option<(u64, u32)> {
            (1..2 * SPARED).find_map(|look| {
                meanwhile();
                self.notifier.end_round();
                Some((self.look(LOOK_INTERVAL)?, look))
            })
        }
    }

    #[test]
    fn time_that_the_server_lost_is_not_held_against_a_client() {
        let mut scene = Scene::new();
        let (holder, _waiter) = (scene.client(Stance::Owes, 20 * MB), scene.client(Stance::Waits, 0));
        assert!((0..1000).all(|_| scene.look(Duration::from_secs(60)).is_none()));
        holder.conduct.set_stance(Stance::Served);
        assert_eq!(scene.first_dropped(|| ()), None);
        holder.conduct.set_stance(Stance::Owes);
        assert_eq!(scene.first_dropped(|| ()), Some((holder.id, STALLED.1)));
    }

    #[test]
    fn a_client_gets_its_whole_turn_however_long_others_have_waited() {
        let mut scene = Scene::new();
        let holder = scene.client(Stance::Served, 20 * MB);
        (0..300).for_each(|_| drop(scene.client(Stance::Waits, 2000)));
        assert_eq!(scene.first_dropped(|| ()), None);
        holder.conduct.set_stance(Stance::Owes);
        assert_eq!(scene.first_dropped(|| holder.conduct.note_progress()), Some((holder.id, SLOW)));
    }

    #[test]
    fn a_stall_is_borne_less_long_in_a_crowd_and_longer_after_no_evict() {
        for (is_spared, looks) in [(false, STALLED.0), (true, SPARED)] {
            let mut scene = Scene::new();
            let holder = scene.client(Stance::Owes, 20 * MB);
            holder.status.no_evict.store(is_spared, Relaxed);
            (0..100).for_each(|_| drop(scene.client(Stance::Waits, 0)));
            assert_eq!(scene.first_dropped(|| ()), Some((holder.id, looks)));
        }
    }

    #[test]
    fn clients_that_wait_are_dropped_only_when_none_can_go_on() {
        let mut scene = Scene::new();
        let [_has_turn, larger, _smaller] = [30, 12, 11].map(|size| scene.client(Stance::Waits, size * MB));
        assert_eq!(scene.first_dropped(|| scene.clients.note_relief()), None);
        assert_eq!(scene.first_dropped(|| ()), Some((larger.id, SLOW)));
    }

    #[test]
    fn a_request_waits_only_for_memory_that_others_will_give_back_or_be_dropped_for() {
        for (stance, megabytes, waits) in
            [(Stance::Owes, 4, false), (Stance::Owes, 12, true), (Stance::Waits, 12, false), (Stance::Waits, 20, true)]
        {
            let mut scene = Scene::new();
            let [_other, asking] = [megabytes * MB, 0].map(|bytes| scene.client(stance, bytes));
            asking.conduct.set_stance(Stance::Waits);
            let should_wait = |bytes| scene.clients.should_wait_for_others(&asking, bytes, &scene.budget);
            assert_eq!((should_wait(32 * MB), should_wait(16 * MB)), (waits, megabytes > 4), "{megabytes} MB");
            assert!(!waits || scene.first_dropped(|| ()).is_some(), "{megabytes} MB");
        }
    }

    #[test]
    fn a_crowd_with_backlogs_makes_way_for_a_request_that_starves_although_they_get_on() {
        for (count, survivors) in [(64, 64), (200, 64)] {
            let mut scene = Scene::new();
            let waiter = scene.client(Stance::Waits, MB);
            let crowd: Vec<_> = (0..count).map(|_| scene.client(Stance::Served, MB / 8)).collect();
            let dropped = scene.first_dropped(|| scene.clients.note_relief());
            assert_eq!(dropped.map(|(_, look)| look), (survivors < count).then_some(SLOW));
            assert_eq!(crowd.iter().filter(|client| !client.is_killed()).count(), survivors);
            assert!(!waiter.is_killed());
        }
    }

    #[test]
    fn a_crowd_of_watchers_makes_way_at_once_although_the_waiting_request_gains_a_little_now_and_then() {
        let mut scene = Scene::new();
        let watchers: Vec<_> = (0..100).map(|_| scene.client(Stance::Owes, 0)).collect();
        watchers.iter().for_each(|watcher| watcher.session_bytes.store(MB / 2, Relaxed));
        let (waiter, looks) = (scene.client(Stance::Waits, MB), std::cell::Cell::new(0));
        let creep = || {
            if looks.replace(looks.get() + 1) % 100 == 0 {
                waiter.conduct.note_progress();
            }
        };
        assert_eq!(scene.first_dropped(creep), Some((watchers[0].id, SLOW)));
        assert_eq!(watchers.iter().filter(|watcher| !watcher.is_killed()).count(), 16);
    }

    #[test]
    fn an_overdraft_is_recalled_from_the_silent_rather_than_from_a_large_transfer() {
        let mut scene = Scene::new();
        let silent = [(); 3].map(|()| scene.client(Stance::Owes, MB));
        scene.clock.advance(Duration::from_millis(5));
        scene.client(Stance::Owes, 55 * MB);
        scene.clock.advance(Duration::from_millis(1));
        let recall = || scene.clients.recall_overdraft(&scene.budget, scene.clock.instant());
        assert!(recall().iter().map(|client| client.id).eq([silent[0].id, silent[1].id]));
        assert!(recall().is_empty());
    }
}
