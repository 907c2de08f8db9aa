//! What any thread may know of each connection: its state, subscriptions, push messages and memory.

pub mod channels;
mod client;
mod dialect;
mod eviction;
mod feed;
mod login;
mod notifier;
mod push;
mod replica;
mod session_quota;
mod stall;
mod status;
mod tracker;
mod watchers;

pub use client::{Client, Clients, ConnectionInfo, Labels};
pub use dialect::{Dialect, Version};
pub use feed::Feed;
pub use login::Login;
pub use notifier::Notifier;
pub use push::{Message, PushKind, PushMessage, PushQueue, Subscription, Topic};
pub use replica::{DumpFilter, INTERLEAVED_CAPABILITY, PeerRole, ReplicaOptions};
pub use session_quota::SessionQuota;
pub use stall::WaitsFor;
pub use status::{BlockState, ClientStatus, TrackingMode, TrackingOptions};
pub use tracker::{Invalidation, Tracker};
pub use watchers::Watchers;
