//! Making the TLS configuration from its files, at start-up and again on SIGHUP.

mod algorithms;
mod authorities;
mod exceptions;
mod fields;
mod pem;
mod private_key;
mod public_key;
mod refusal;
#[cfg(test)]
mod tests;
mod verifier;
mod x509;

use std::sync::Arc;

use rustls::ServerConfig;
use rustls::crypto::ring::Ticketer;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::NoServerSessionStorage;
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use crate::config::{ClientCertificates, Settings};
use authorities::Authorities;
use pem::PemFile;
use private_key::{KeyError, PrivateKey};
pub use verifier::take_cause_of_refusal;
use verifier::{Verifier, provider};
use x509::{Certificate, SERVER_PURPOSE};

/// The most warnings that are logged about the certificates in `tls-ca-cert-file`.
const MAX_WARNINGS: usize = 10;

/// The error is a line for the operator.
pub fn load(settings: &Settings) -> Result<Arc<ServerConfig>, String> {
    load_at(settings, UnixTime::now().as_secs())
}

/// `now` is in seconds since 1970.
fn load_at(settings: &Settings, now: u64) -> Result<Arc<ServerConfig>, String> {
    let (mut chain, key) = identity(settings, now)?;
    let authorities = match (authorities(settings, now), settings.tls_auth_clients) {
        // Without client certificates the file only completes the server's chain, so it may be missing.
        (Err(_), ClientCertificates::No) => Authorities::default(),
        (authorities, _) => authorities?,
    };
    // As in OpenSSL, a certificate that is alone in its file is sent with its intermediates from `tls-ca-cert-file`.
    if let [alone] = &chain[..]
        && let Some(own) = Certificate::parse(alone)
    {
        chain.extend(authorities.intermediates_of(&own, now));
    }
    let internal = |error| format!("cannot set up TLS: {error}");
    let builder = ServerConfig::builder_with_provider(provider().into());
    let builder = builder.with_safe_default_protocol_versions().map_err(internal)?;
    let builder = match settings.tls_auth_clients {
        ClientCertificates::No => builder.with_no_client_auth(),
        mode => {
            let verifier = Verifier::new(authorities, mode != ClientCertificates::Optional);
            let verifier = verifier.map_err(|error| format!("cannot use tls-ca-cert-file: {error}"))?;
            builder.with_client_cert_verifier(Arc::new(verifier))
        }
    };
    let mut config =
        builder.with_cert_resolver(Arc::new(SingleCertAndKey::from(CertifiedKey::new(chain, Arc::new(key)))));
    // Clients keep their sessions in tickets, so that resumption takes no memory on the server.
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.ticketer = Ticketer::new().map_err(internal)?;
    Ok(Arc::new(config))
}

/// Loads the server's chain and key. Clients decide whether to trust them, so bad dates or purposes are only logged.
fn identity(settings: &Settings, now: u64) -> Result<(Vec<CertificateDer<'static>>, PrivateKey), String> {
    let file = PemFile::named("tls-cert-file", &settings.tls_cert_file)?;
    let key_file = PemFile::named("tls-key-file", &settings.tls_key_file)?;
    let (chain, encoded_key) = (file.certificates()?, key_file.private_key()?);
    let own = Certificate::parse(&chain[0]).ok_or_else(|| file.fault("its first certificate is malformed"))?;
    let subject = own.label();
    let public_key = own.key().map_err(|fault| file.fault(format!("the certificate {subject} {fault}")))?;
    let key = PrivateKey::new(&encoded_key, &public_key).map_err(|why| match why {
        KeyError::Unsupported => key_file.fault(format!("it is damaged, or of a kind that cannot sign for {subject}")),
        KeyError::OfAnotherCertificate => key_file
            .fault(format!("it is not the key of {}, whose first certificate is {subject}", file.path.display())),
    })?;
    for certificate in chain.iter().filter_map(|encoded| Certificate::parse(encoded)) {
        let purpose = certificate.allows_purpose(SERVER_PURPOSE).then_some(());
        let purpose = purpose.ok_or_else(|| "has an extended key usage without serverAuth".into());
        if let Err(fault) = certificate.check_dates(now).and(purpose) {
            file.warn(&format!("the certificate {} {fault}. Clients may refuse it", certificate.label()));
        }
    }
    Ok((chain, key))
}

/// Loads `tls-ca-cert-file`. One faulty certificate in it does not keep the others from being used.
fn authorities(settings: &Settings, now: u64) -> Result<Authorities, String> {
    let file = PemFile::named("tls-ca-cert-file", &settings.tls_ca_cert_file)
        .map_err(|why| format!("{why} to check clients' certificates. Give it, or --tls-auth-clients no"))?;
    let (mut authorities, mut warnings) = (Authorities::default(), Vec::new());
    for (number, encoded) in (1..).zip(file.certificates()?) {
        let Some(certificate) = Certificate::parse(&encoded) else {
            warnings.push(format!("certificate number {number} is malformed or has trust settings. It is left out"));
            continue;
        };
        let subject = certificate.subject;
        authorities.add(subject, &encoded);
        if let Err(fault) = certificate.key() {
            warnings.push(format!("the certificate {subject} {fault}. Clients that depend on it will be refused"));
        } else if let Err(fault) = certificate.check_dates(now) {
            warnings.push(format!("the certificate {subject} {fault}. What it has issued is still trusted"));
        }
    }
    if authorities.subjects().next().is_none() {
        return Err(file.fault("every certificate in it is malformed or has trust settings"));
    }
    if settings.tls_auth_clients != ClientCertificates::No {
        warnings.iter().take(MAX_WARNINGS).for_each(|warning| file.warn(warning));
    }
    Ok(authorities)
}
