//! Finding out which certificate got a peer refused, and why. webpki's errors do not name the certificate.
//!
//! This runs only after the decision, and cannot change it.

use rustls::{CertificateError, Error};

use super::authorities::{Authorities, MAX_INTERMEDIATES};
use super::exceptions;
use super::x509::{Certificate, Purpose};

pub struct CertRefusal {
    /// This decides which TLS alert the peer gets.
    pub error: Error,
    /// A sentence for the log.
    pub cause: String,
}

impl CertRefusal {
    pub fn of(certificate: &Certificate, error: impl Into<Error>, fault: impl AsRef<str>) -> CertRefusal {
        let cause = format!("the certificate {} {}", certificate.label(), fault.as_ref());
        CertRefusal { error: error.into(), cause }
    }

    /// Finds the cause of webpki's `error`. `chain` starts with the peer's own certificate.
    pub fn explain(error: Error, chain: &[Certificate], trusted: &Authorities, purpose: Purpose, now: u64) -> Self {
        let peer = &chain[0];
        if let Err(refusal) = check_each(chain, purpose, now).and_then(|()| check_links(chain, trusted)) {
            return refusal;
        }
        let fault = match &error {
            _ if exceptions::is_only_for_issuing(peer) => "has a key usage without digitalSignature".into(),
            _ if exceptions::has_unusual_form(peer) => format!(
                "is {}, so its issuer must be an authority in tls-ca-cert-file that has no name constraints",
                if peer.is_version_1 { "of X.509 version 1" } else { "marked as an authority's" }
            ),
            Error::InvalidCertificate(CertificateError::Other(rule)) => format!("fails the check of its chain: {rule}"),
            Error::InvalidCertificate(CertificateError::BadEncoding) => "or one sent with it is malformed".into(),
            _ => "has a chain with a signature or a date that is not accepted".into(),
        };
        CertRefusal::of(peer, error, fault)
    }
}

fn check_each(chain: &[Certificate], purpose: Purpose, now: u64) -> Result<(), CertRefusal> {
    for (position, certificate) in chain.iter().enumerate() {
        certificate.check_for(purpose, now).map_err(|(error, fault)| CertRefusal::of(certificate, error, fault))?;
        if position > 0 && !certificate.is_self_issued() && !certificate.extensions.is_authority {
            let fault = "has issued another, but is not marked as an authority's";
            return Err(CertRefusal::of(certificate, CertificateError::InvalidPurpose, fault));
        }
    }
    Ok(())
}

/// Checks the signatures from the trusted end, so that no work is done with a key that an untrusted peer chose.
fn check_links(chain: &[Certificate], trusted: &Authorities) -> Result<(), CertRefusal> {
    let last = &chain[chain.len() - 1];
    let outcome = trusted.named(last.issuer).map(|issuer| check_link(last, &issuer)).reduce(Result::or);
    outcome.unwrap_or_else(|| {
        let fault = match chain.len() {
            _ if last.is_self_issued() => "is self-signed, and is not in tls-ca-cert-file".into(),
            ..=MAX_INTERMEDIATES => format!("was issued by {}, which is not in tls-ca-cert-file", last.issuer),
            _ => format!("ends {MAX_INTERMEDIATES} intermediates that do not reach tls-ca-cert-file"),
        };
        Err(CertRefusal::of(last, CertificateError::UnknownIssuer, fault))
    })?;
    chain.windows(2).rev().try_for_each(|pair| check_link(&pair[0], &pair[1]))
}

fn check_link(certificate: &Certificate, issuer: &Certificate) -> Result<(), CertRefusal> {
    let blame = |culprit, fault| CertRefusal::of(culprit, CertificateError::BadSignature, fault);
    let key = issuer.key().map_err(|fault| blame(issuer, fault))?;
    certificate.check_signature(&key).map_err(|fault| blame(certificate, fault))
}
