//! Who may see the metrics and the status page's data. They show what `INFO` does, so they need the right to it.

use std::net::{IpAddr, SocketAddr};

use crate::acl::{Event, Place, Reason, User};
use crate::clients::Client;
use crate::commands::{TABLE, log_denial, may_run};
use crate::instance::Instance;
use crate::net::http::Request;

/// While the default user may run `INFO`, this port asks for no password, even if that user has one.
pub fn is_allowed(instance: &Instance, request: &Request) -> bool {
    let users = instance.access.users();
    let may_run_info = |user: &User| user.is_on() && may_run(&TABLE, user, &[b"info"]);
    if may_run_info(users.default_user()) {
        return true;
    }
    // A browser asks without a password first, so that is not logged.
    let Some(given) = &request.credentials else { return false };
    let (reason, object) = match users.get(&given.user).filter(|user| user.accepts(&given.password)) {
        Some(user) if may_run_info(user) => return true,
        Some(_) => (Reason::Command, b"info"),
        None => (Reason::Auth, b"auth"),
    };
    drop(users);
    let event = Event::new(reason, Place::TopLevel, object, &given.user);
    log_denial(&TABLE, instance, &as_client(instance, request.peer), event);
    false
}

/// Tools expect each entry of the ACL log to have all the fields of a client.
fn as_client(instance: &Instance, peer: IpAddr) -> Client {
    let mut client = Client::default();
    client.connection.peer = SocketAddr::new(peer, 0).to_string();
    client.connected_at = instance.clock.instant();
    client.set_active(client.connected_at);
    client.labels.get_mut().name = b"metrics-port"[..].into();
    instance.access.log_out(&client);
    client
}
