//! The thread that starts a thread for each link, and runs the upkeep. It sleeps while the server stands alone.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, Scope};

use parking_lot::Mutex;

use super::link;
use super::sender::Sender;
use super::upkeep::Upkeep;
use crate::clients::Client;
use crate::config::PrimaryAddress;
use crate::instance::replication::Replica;
use crate::instance::{CloseReason, Instance};
use crate::memory::{Buffer, WORKER_STACK};
use crate::net::channel::Channel;
use crate::net::socket::Socket;

/// A connection that has asked for a sync, and the replies that it has not been sent yet.
pub struct NewReplica {
    pub socket: Socket,
    pub client: Arc<Client>,
    pub unsent: Buffer,
}

#[derive(Default)]
pub struct Supervisor {
    arrivals: Mutex<Vec<NewReplica>>,
    /// Only one thread at a time may apply a primary's commands.
    is_following: AtomicBool,
    has_stream_ended: AtomicBool,
}

impl Supervisor {
    /// Gives the server its first role. The error is a line for the operator.
    pub fn prepare(instance: &Instance) -> io::Result<()> {
        link::finish_interrupted_sync(instance);
        instance.take_initial_role().map_err(|error| io::Error::other(error.cause()))
    }

    pub fn adopt(&self, instance: &Instance, replica: NewReplica) {
        self.arrivals.lock().push(replica);
        instance.replication.wake_supervisor();
    }

    /// Call this once the workers have stopped. Replicas are still sent what they lack.
    pub fn stop(&self, instance: &Instance) {
        instance.replication.link().inspect(|link| link.cancel());
        instance.keyspace.backlog().request_acks();
        self.has_stream_ended.store(true, Relaxed);
        instance.replication.wake_supervisor();
    }

    pub fn run(&self, instance: &Instance) {
        let mut upkeep = Upkeep::new(instance);
        thread::scope(|scope| {
            while !self.has_stream_ended.load(Relaxed) {
                let arrivals = std::mem::take(&mut *self.arrivals.lock());
                arrivals.into_iter().for_each(|new| self.start_sender(scope, instance, new));
                self.start_link(scope, instance);
                instance.replication.wait_for_news(upkeep.run());
            }
            instance.replication.link().inspect(|link| link.cancel());
        });
    }

    fn start_link<'s>(&'s self, scope: &'s Scope<'s, '_>, instance: &'s Instance) {
        let Some(link) = instance.replication.link().filter(|link| !link.is_cancelled()) else { return };
        let follow = move || {
            link::follow(instance, &link);
            self.is_following.store(false, Relaxed);
            instance.replication.wake_supervisor();
        };
        if !self.is_following.swap(true, Relaxed) && !spawn(scope, instance, "primary link", follow) {
            self.is_following.store(false, Relaxed);
        }
    }

    fn start_sender<'s>(&'s self, scope: &'s Scope<'s, '_>, instance: &'s Instance, new: NewReplica) {
        let NewReplica { mut socket, client, unsent } = new;
        let options = *client.status.replica_options.lock().take().unwrap_or_default();
        let peer_host = client.connection.peer.rsplit_once(':').map_or("", |(host, _)| host).trim_matches(['[', ']']);
        let address =
            PrimaryAddress { host: options.host.clone().unwrap_or_else(|| peer_host.into()), port: options.port };
        let acknowledges = options.counts_offsets && !options.wants_dump_only;
        let mut replica = Replica::new(client, address, acknowledges, instance.clock.instant());
        replica.cluster_node = options.cluster_node.clone();
        let replica = Arc::new(replica);
        let (replicas, most) = (&instance.replication.replicas, instance.keyspace.budget().limits().max_replicas());
        let forget = |replica: &Arc<Replica>| {
            replicas.remove(replica, instance.clock.instant());
            instance.remove_client(&replica.client, CloseReason::Normal);
            instance.refresh_conditions();
        };
        if !replicas.add(&replica, most) {
            socket.write(&unsent);
            socket.write(format!("-ERR this maxmemory allows {most} replicas\r\n").as_bytes());
            return forget(&replica);
        }
        let served = Arc::clone(&replica);
        let serve = move || {
            let channel = Channel::new(socket, served.client.connection.descriptor).map_err(|error| error.to_string());
            let outcome = channel
                .and_then(|it| Sender::new(instance, &served, options, it, &self.has_stream_ended).run(&{ unsent }));
            outcome.inspect_err(|cause| tracing::warn!("lost the replica at {}: {cause}", served.address)).ok();
            forget(&served);
        };
        if !spawn(scope, instance, "replica link", serve) {
            forget(&replica);
        }
    }
}

/// Tells whether the thread could be started.
fn spawn<'s>(scope: &'s Scope<'s, '_>, instance: &'s Instance, name: &str, run: impl FnOnce() + Send + 's) -> bool {
    // A primary's stream may hold a script, which needs as much stack as on a worker.
    let builder = thread::Builder::new().name(name.into()).stack_size(WORKER_STACK);
    let spawned = builder.spawn_scoped(scope, || instance.keyspace.budget().with_thread_counted(run));
    spawned.inspect_err(|error| tracing::error!("cannot start a thread for a {name}: {error}")).is_ok()
}
