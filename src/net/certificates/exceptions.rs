//! The two cases in which a client is accepted although webpki, which follows the public web's rules, refuses it.
//!
//! OpenSSL's commands make such certificates by default, and Redis accepts them. Neither case builds a chain or reads
//! anything that the client sent but its own certificate.

use super::authorities::Authorities;
use super::x509::Certificate;

/// Whether `client` is accepted as one of the exceptions. `now` is in seconds since 1970.
pub fn accept(client: &Certificate, trusted: &Authorities, now: u64) -> bool {
    client.check_for_client(now).is_ok()
        && !is_only_for_issuing(client)
        && (is_trusted_itself(client, trusted) || has_unusual_form(client) && has_trusted_issuer(client, trusted))
}

/// Whether webpki refuses this as a client certificate, whoever issued it.
pub fn has_unusual_form(client: &Certificate) -> bool {
    client.is_version_1 || client.extensions.is_authority
}

/// An authority's key that may sign only certificates is not meant to stand for a client.
pub fn is_only_for_issuing(client: &Certificate) -> bool {
    client.extensions.is_authority && client.extensions.forbids_signing
}

fn is_trusted_itself(client: &Certificate, trusted: &Authorities) -> bool {
    client.is_self_issued() && trusted.named(client.subject).any(|listed| listed.encoded == client.encoded)
}

/// Only webpki can check names against constraints, so an issuer that has any does not count.
fn has_trusted_issuer(client: &Certificate, trusted: &Authorities) -> bool {
    trusted.named(client.issuer).any(|issuer| {
        let may_issue = issuer.extensions.is_authority || issuer.is_version_1 && issuer.is_self_issued();
        may_issue && !issuer.extensions.has_name_constraints && client.is_signed_by(&issuer)
    })
}
