//! The two cases in which a peer is accepted although webpki, which follows the public web's rules, refuses it.
//!
//! OpenSSL's commands make such certificates by default, and Redis accepts them. Neither case builds a chain or reads
//! anything that the peer sent but its own certificate.

use super::authorities::Authorities;
use super::x509::{Certificate, Purpose};

/// Whether `peer` is accepted as one of the exceptions. `now` is in seconds since 1970.
pub fn accept(peer: &Certificate, trusted: &Authorities, purpose: Purpose, now: u64) -> bool {
    peer.check_for(purpose, now).is_ok()
        && !is_only_for_issuing(peer)
        && (is_trusted_itself(peer, trusted) || has_unusual_form(peer) && has_trusted_issuer(peer, trusted))
}

/// Whether webpki refuses this as a peer certificate, whoever issued it.
pub fn has_unusual_form(peer: &Certificate) -> bool {
    peer.is_version_1 || peer.extensions.is_authority
}

/// An authority's key that may sign only certificates is not meant to stand for a peer.
pub fn is_only_for_issuing(peer: &Certificate) -> bool {
    peer.extensions.is_authority && peer.extensions.forbids_signing
}

fn is_trusted_itself(peer: &Certificate, trusted: &Authorities) -> bool {
    peer.is_self_issued() && trusted.named(peer.subject).any(|listed| listed.encoded == peer.encoded)
}

/// Only webpki can check names against constraints, so an issuer that has any does not count.
fn has_trusted_issuer(peer: &Certificate, trusted: &Authorities) -> bool {
    trusted.named(peer.issuer).any(|issuer| {
        let may_issue = issuer.extensions.is_authority || issuer.is_version_1 && issuer.is_self_issued();
        may_issue && !issuer.extensions.has_name_constraints && peer.is_signed_by(&issuer)
    })
}
