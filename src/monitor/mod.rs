//! The metrics port: Prometheus metrics, a health check and a status page, served by threads of their own.

mod access;
mod history;
mod metrics;
mod replication;
mod sampler;

use std::sync::OnceLock;
use std::{io, thread};

use mio::net::TcpListener;
use parking_lot::Mutex;

use crate::error::Refusal;
use crate::instance::Instance;
use crate::net::http::{Request, Response, Server, UNAUTHORIZED};
use history::History;
use sampler::Sampler;

const STACK: usize = 256 << 10;

const READY: &str = "ready";
const PROTECTED: &str = "Larder is running in protected mode: it has no password, so it serves only its own host. \
    To let other hosts in, set a password, or set protected-mode to no if the network is trusted.";
const DENIED: &str = "The default user may not run INFO. Give the name and password of a user that may.";

#[derive(Default)]
pub struct Monitor {
    /// Empty while the data is being recovered.
    instance: OnceLock<&'static Instance>,
    history: Mutex<History>,
}

impl Monitor {
    /// Starts no thread if there are no listeners.
    pub fn start(listeners: Vec<TcpListener>) -> io::Result<&'static Monitor> {
        // The monitor is leaked, since its threads run until the process exits.
        let monitor: &Monitor = Box::leak(Box::default());
        if !listeners.is_empty() {
            for listener in &listeners {
                let address = listener.local_addr()?;
                tracing::info!("status page and metrics at http://{address}/");
            }
            let handler = |request: Request| respond(&request, monitor.instance.get().copied(), &monitor.history);
            let server = Server::new(listeners, handler)?;
            let builder = |name: &str| thread::Builder::new().name(name.into()).stack_size(STACK);
            builder("monitor").spawn(move || {
                let error = server.run();
                tracing::warn!("the metrics port has closed: {error}");
            })?;
            // Sampling has its own thread: it may wait for a shard, and a health check must not wait with it.
            builder("history").spawn(|| record(monitor.instance.wait(), &monitor.history))?;
        }
        Ok(monitor)
    }

    /// Call this once the server is ready for clients.
    pub fn attach(&self, instance: &'static Instance) {
        self.instance.get_or_init(|| instance);
    }
}

fn record(instance: &Instance, history: &Mutex<History>) {
    let mut sampler = Sampler::default();
    while !instance.is_stopping() {
        let (time, sample) = sampler.take(instance);
        history.lock().add(time, &sample);
        thread::sleep(history::INTERVAL);
    }
}

fn respond(request: &Request, instance: Option<&Instance>, history: &Mutex<History>) -> Response {
    let found = |media_type, body: String| Response { status: "200 OK", media_type, body };
    let is_protected = |instance: &Instance| {
        let has_password = instance.access.needs_authentication();
        instance.settings().protects_from(request.peer, has_password)
    };
    let is_denied = |instance| !access::is_allowed(instance, request);
    match request.path {
        "/healthz" => match state(instance) {
            READY => Response::plain("200 OK", READY),
            state => Response::plain("503 Service Unavailable", state),
        },
        "/metrics" | "/status.json" if instance.is_some_and(is_protected) => {
            Response::plain("403 Forbidden", PROTECTED)
        }
        "/metrics" | "/status.json" if instance.is_some_and(is_denied) => Response::plain(UNAUTHORIZED, DENIED),
        "/metrics" => found("text/plain; version=0.0.4", metrics::render(instance)),
        "/status.json" => found("application/json", status(instance, history)),
        "/" => found("text/html", include_str!("page/index.html").into()),
        "/status.css" => found("text/css", include_str!("page/status.css").into()),
        "/status.js" => found("text/javascript", include_str!("page/status.js").into()),
        _ => Response::plain("404 Not Found", "This port has /, /metrics and /healthz."),
    }
}

fn state(instance: Option<&Instance>) -> &'static str {
    match instance {
        None => "recovering",
        Some(instance) if instance.is_stopping() => "stopping",
        Some(instance) => match instance.keyspace.conditions().refusal(false) {
            None => READY,
            Some(Refusal::TooSmall) => "too small",
            Some(Refusal::PrimaryDown) => "primary down",
            Some(_) => "syncing",
        },
    }
}

/// The JSON that the status page draws.
fn status(instance: Option<&Instance>, history: &Mutex<History>) -> String {
    let (state, version) = (state(instance), env!("CARGO_PKG_VERSION"));
    let running = instance.map(|instance| {
        let history = history.lock().json(instance.clock.instant());
        let (uptime, replication) = (instance.uptime().as_secs(), replication::json(instance));
        format!(r#","uptime_seconds":{uptime},"replication":{replication},"history":{history}"#)
    });
    format!(r#"{{"state":"{state}","version":"{version}"{}}}"#, running.unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keyspace::Conditions;
    use crate::tests::harness::settings;
    use crate::time::Clock;

    fn get(path: &str, instance: Option<&Instance>) -> String {
        let response =
            respond(&Request { path, peer: [127, 0, 0, 1].into(), credentials: None }, instance, &Mutex::default());
        format!("{} {}", &response.status[..3], response.body)
    }

    #[test]
    fn protected_mode_keeps_the_metrics_from_other_hosts_but_not_the_health_check() {
        for (flags, expected) in [("", "403"), ("protected-mode no", "200"), ("requirepass secret", "200")] {
            let instance = Instance::new(settings(flags), Clock::manual(), [0; 4]);
            let (peer, history) = ([192, 0, 2, 1].into(), Mutex::default());
            let status =
                |path| &respond(&Request { path, peer, credentials: None }, Some(&instance), &history).status[..3];
            assert_eq!(["/metrics", "/status.json", "/healthz"].map(status), [expected, expected, "200"]);
        }
    }

    #[test]
    fn the_server_is_unhealthy_while_it_refuses_reads() {
        let instance = Instance::new(settings(""), Clock::manual(), [0; 4]);
        instance.keyspace.set_conditions(Conditions::READ_ONLY, true);
        assert_eq!(get("/healthz", Some(&instance)), "200 ready\n");
        instance.keyspace.set_conditions(Conditions::PARTIAL_COPY, true);
        assert_eq!(get("/healthz", Some(&instance)), "503 syncing\n");
        assert!(get("/metrics", Some(&instance)).contains("\nlarder_ready 0\n"));
    }

    #[test]
    fn the_server_is_healthy_only_between_recovering_and_stopping() {
        assert_eq!(get("/healthz", None), "503 recovering\n");
        assert!(get("/metrics", None).ends_with("\nlarder_ready 0\n"));
        assert!(get("/status.json", None).starts_with(r#"200 {"state":"recovering","version":"#));
        let instance = Instance::new(settings(""), Clock::manual(), [0; 4]);
        assert_eq!(get("/healthz", Some(&instance)), "200 ready\n");
        instance.stop();
        assert_eq!(get("/healthz", Some(&instance)), "503 stopping\n");
    }
}
