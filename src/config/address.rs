//! The addresses to listen on, as Redis's `bind` and memcached's `-l` write them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};

use super::value::{Value, distinct};

const MAX_ADDRESSES: usize = 256;

#[derive(Clone, Copy, PartialEq)]
pub struct Endpoint {
    pub ip: IpAddr,
    pub port: Option<u16>,
}

impl Value for Vec<IpAddr> {
    const PLACEHOLDER: &'static str = "ADDRESSES";

    fn parse(text: &str) -> Result<Vec<IpAddr>, String> {
        // Redis uses one address for a host name, and prefers IPv4.
        let first = |host| Some(resolve(host)?.into_iter().min_by_key(IpAddr::is_ipv6));
        let addresses = items(text)?.map(first).collect::<Option<Vec<_>>>();
        let addresses = addresses.ok_or("is not a list of addresses. Write it like 127.0.0.1 or \"0.0.0.0 ::\"")?;
        Ok(distinct(addresses.into_iter().flatten()))
    }

    fn show(&self) -> String {
        self.iter().map(IpAddr::to_string).collect::<Vec<_>>().join(" ")
    }
}

impl Value for Vec<Endpoint> {
    const PLACEHOLDER: &'static str = "ADDRESSES";

    fn parse(text: &str) -> Result<Vec<Endpoint>, String> {
        let endpoints = items(text)?.map(endpoints_of).collect::<Option<Vec<_>>>();
        let endpoints = endpoints.ok_or("is not a list of addresses. Write it like 127.0.0.1,10.0.0.5:11212")?;
        Ok(distinct(endpoints.into_iter().flatten()))
    }

    fn show(&self) -> String {
        let show = |&Endpoint { ip, port }: &Endpoint| {
            port.map_or_else(|| ip.to_string(), |port| SocketAddr::new(ip, port).to_string())
        };
        self.iter().map(show).collect::<Vec<_>>().join(" ")
    }
}

/// Whether a listener on `wider` receives every connection that a listener on `ip` would.
pub fn covers(wider: IpAddr, ip: IpAddr) -> bool {
    wider == ip || wider.is_unspecified() && wider.is_ipv4() == ip.is_ipv4()
}

/// Whether `host` is an address that needs no DNS lookup.
pub fn is_literal(host: &str) -> bool {
    host == "localhost" || literal(host).is_some()
}

fn items(text: &str) -> Result<impl Iterator<Item = &str>, String> {
    let items = text.split([' ', '\t', ',', ';']).filter(|item| !item.is_empty());
    if items.clone().count() > MAX_ADDRESSES { Err(format!("has over {MAX_ADDRESSES} addresses")) } else { Ok(items) }
}

fn endpoints_of(item: &str) -> Option<Vec<Endpoint>> {
    let has_port = |_: &_| !item.ends_with(']') && !is_literal(item.trim_start_matches('-'));
    let (host, port) = match item.rsplit_once(':').filter(has_port) {
        Some((host, port)) => (host, Some(port.parse().ok()?)),
        None => (item, None),
    };
    Some(resolve(host.trim_matches(['[', ']']))?.into_iter().map(|ip| Endpoint { ip, port }).collect())
}

fn literal(host: &str) -> Option<IpAddr> {
    match host {
        "*" => Some(Ipv4Addr::UNSPECIFIED.into()),
        "::*" => Some(Ipv6Addr::UNSPECIFIED.into()),
        _ => host.parse().ok(),
    }
}

/// Resolves a host to its addresses. One that this machine lacks is left out if the host has a `-` prefix, as in Redis,
/// or if the host has another address that the machine does have.
fn resolve(host: &str) -> Option<Vec<IpAddr>> {
    let (host, is_optional) = host.strip_prefix('-').map_or((host, false), |host| (host, true));
    let all = literal(host).map(|ip| vec![ip]).or_else(|| look_up(host));
    let present: Vec<_> = all.iter().flatten().copied().filter(|&ip| UdpSocket::bind((ip, 0)).is_ok()).collect();
    // Keep a required address even if it is missing, so that binding it fails with a clear error.
    if is_optional || !present.is_empty() { Some(present) } else { all }
}

fn look_up(host: &str) -> Option<Vec<IpAddr>> {
    // A test must not ask a name server about the names that it makes up.
    if cfg!(any(test, fuzzing)) && host != "localhost" {
        return None;
    }
    Some((host, 0).to_socket_addrs().ok()?.map(|address| address.ip()).collect())
}
