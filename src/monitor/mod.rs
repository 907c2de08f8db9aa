//! The metrics port: Prometheus metrics, a health check and a status page, served by a thread of their own.

mod metrics;

use std::sync::{Arc, OnceLock};
use std::{io, thread};

use mio::net::TcpListener;

use crate::instance::Instance;
use crate::net::http::{Request, Response, Server};

const STACK: usize = 256 << 10;

const PROTECTED: &str = "Larder is running in protected mode: it has no password, so it serves only its own host. \
    To let other hosts in, set a password, or set protected-mode to no if the network is trusted.";

pub struct Monitor {
    /// Empty while the data is being recovered.
    subject: Arc<OnceLock<&'static Instance>>,
}

impl Monitor {
    /// Starts no thread if there are no listeners.
    pub fn start(listeners: Vec<TcpListener>) -> io::Result<Monitor> {
        let monitor = Monitor { subject: Arc::default() };
        if !listeners.is_empty() {
            for listener in &listeners {
                let address = listener.local_addr()?;
                tracing::info!("status page and metrics at http://{address}/");
            }
            let subject = Arc::clone(&monitor.subject);
            let server = Server::new(listeners, move |request: Request| respond(&request, subject.get().copied()))?;
            thread::Builder::new().name("monitor".into()).stack_size(STACK).spawn(move || {
                let error = server.run();
                tracing::warn!("the metrics port has closed: {error}");
            })?;
        }
        Ok(monitor)
    }

    /// Call it once the server is ready for clients.
    pub fn watch(&self, instance: &'static Instance) {
        self.subject.get_or_init(|| instance);
    }
}

fn respond(request: &Request, instance: Option<&Instance>) -> Response {
    let found = |media_type, body: String| Response { status: "200 OK", media_type, body };
    match request.path {
        "/healthz" => health(instance),
        "/metrics" if instance.is_some_and(|instance| instance.settings().protects_from(request.peer, true)) => {
            Response::plain("403 Forbidden", PROTECTED)
        }
        "/metrics" => found("text/plain; version=0.0.4", metrics::render(instance)),
        "/" => found("text/html", include_str!("page/index.html").into()),
        "/status.css" => found("text/css", include_str!("page/status.css").into()),
        "/status.js" => found("text/javascript", include_str!("page/status.js").into()),
        _ => Response::plain("404 Not Found", "This port has /, /metrics and /healthz."),
    }
}

fn health(instance: Option<&Instance>) -> Response {
    const UNAVAILABLE: &str = "503 Service Unavailable";
    match instance {
        None => Response::plain(UNAVAILABLE, "recovering"),
        Some(instance) if instance.is_stopping() => Response::plain(UNAVAILABLE, "stopping"),
        Some(_) => Response::plain("200 OK", "ready"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tests::harness::settings;
    use crate::time::Clock;

    fn get(path: &str, instance: Option<&Instance>) -> String {
        let response = respond(&Request { path, peer: [127, 0, 0, 1].into() }, instance);
        format!("{} {}", &response.status[..3], response.body)
    }

    #[test]
    fn protected_mode_keeps_the_metrics_from_other_hosts_but_not_the_health_check() {
        for (flags, expected) in [("", "403"), ("protected-mode no", "200"), ("requirepass secret", "200")] {
            let instance = Instance::new(settings(flags), Clock::manual(), [0; 4]);
            let status = |path| &respond(&Request { path, peer: [192, 0, 2, 1].into() }, Some(&instance)).status[..3];
            assert_eq!([status("/metrics"), status("/healthz")], [expected, "200"]);
        }
    }

    #[test]
    fn the_server_is_healthy_only_between_recovering_and_stopping() {
        assert_eq!(get("/healthz", None), "503 recovering\n");
        assert!(get("/metrics", None).ends_with("\nlarder_ready 0\n"));
        let instance = Instance::new(settings(""), Clock::manual(), [0; 4]);
        assert_eq!(get("/healthz", Some(&instance)), "200 ready\n");
        instance.stop();
        assert_eq!(get("/healthz", Some(&instance)), "503 stopping\n");
    }
}
