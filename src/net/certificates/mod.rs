//! Making the TLS configuration from its files, at start-up, on SIGHUP, and for a replica's link to its primary.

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

use rustls::client::Resumption;
use rustls::crypto::ring::Ticketer;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::NoServerSessionStorage;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ServerConfig};

use crate::config::{ClientCertificates, Settings};
use authorities::Authorities;
use pem::PemFile;
use private_key::{KeyError, PrivateKey};
pub use verifier::take_cause_of_refusal;
use verifier::{PrimaryVerifier, Verifier, provider};
use x509::{Certificate, Purpose};

/// The most warnings that are logged about the certificates in `tls-ca-cert-file`.
const MAX_WARNINGS: usize = 10;

type Chain = Vec<CertificateDer<'static>>;

/// The error is a line for the operator.
pub fn load(settings: &Settings) -> Result<Arc<ServerConfig>, String> {
    load_at(settings, UnixTime::now().as_secs())
}

/// `now` is in seconds since 1970.
fn load_at(settings: &Settings, now: u64) -> Result<Arc<ServerConfig>, String> {
    let file = PemFile::named("tls-cert-file", &settings.tls_cert_file)?;
    let (chain, key) = identity(&file, &PemFile::named("tls-key-file", &settings.tls_key_file)?)?;
    warn_about_chain(&file, &chain, now);
    let authorities = PemFile::named("tls-ca-cert-file", &settings.tls_ca_cert_file)
        .map_err(|why| format!("{why} to check clients' certificates. Give it, or --tls-auth-clients no"))
        .and_then(|file| authorities(&file, settings.tls_auth_clients != ClientCertificates::No, now));
    let authorities = match (authorities, settings.tls_auth_clients) {
        // Without client certificates the file only completes the server's chain, so it may be missing.
        (Err(_), ClientCertificates::No) => Authorities::default(),
        (authorities, _) => authorities?,
    };
    let resolver = resolver(chain, key, &authorities, now);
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
    let mut config = builder.with_cert_resolver(resolver);
    // Clients keep their sessions in tickets, so that resumption takes no memory on the server.
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.ticketer = Ticketer::new().map_err(internal)?;
    Ok(Arc::new(config))
}

/// The configuration for a replica's link to its primary. It logs nothing, so each attempt to connect may call it.
pub fn load_client(settings: &Settings) -> Result<Arc<ClientConfig>, String> {
    load_client_at(settings, UnixTime::now().as_secs())
}

fn load_client_at(settings: &Settings, now: u64) -> Result<Arc<ClientConfig>, String> {
    let file = PemFile::named("tls-ca-cert-file", &settings.tls_ca_cert_file)
        .map_err(|why| format!("{why} to check the primary's certificate"))?;
    let authorities = authorities(&file, false, now)?;
    let pairs = [
        [
            ("tls-client-cert-file", &settings.tls_client_cert_file),
            ("tls-client-key-file", &settings.tls_client_key_file),
        ],
        [("tls-cert-file", &settings.tls_cert_file), ("tls-key-file", &settings.tls_key_file)],
    ];
    let resolver = match pairs.into_iter().find(|pair| pair.iter().any(|(_, path)| path.is_some())) {
        Some(pair) => {
            let [file, key_file] = pair.map(|(setting, path)| PemFile::named(setting, path));
            let (chain, key) = identity(&file?, &key_file?)?;
            Some(resolver(chain, key, &authorities, now))
        }
        None => None,
    };
    let builder = ClientConfig::builder_with_provider(provider().into());
    let builder = builder.with_safe_default_protocol_versions().map_err(internal)?;
    let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(PrimaryVerifier::new(authorities)));
    let mut config = match resolver {
        Some(resolver) => builder.with_client_cert_resolver(resolver),
        None => builder.with_no_client_auth(),
    };
    // A link lasts long, so stored sessions would take memory and save nothing.
    config.resumption = Resumption::disabled();
    Ok(Arc::new(config))
}

fn internal(error: rustls::Error) -> String {
    format!("cannot set up TLS: {error}")
}

/// As in OpenSSL, a certificate that is alone in its file is sent with its intermediates from `tls-ca-cert-file`.
fn resolver(mut chain: Chain, key: PrivateKey, authorities: &Authorities, now: u64) -> Arc<SingleCertAndKey> {
    if let [alone] = &chain[..]
        && let Some(own) = Certificate::parse(alone)
    {
        chain.extend(authorities.intermediates_of(&own, now));
    }
    Arc::new(CertifiedKey::new(chain, Arc::new(key)).into())
}

/// Loads the chain that this server shows, and its key.
fn identity(file: &PemFile, key_file: &PemFile) -> Result<(Chain, PrivateKey), String> {
    let (chain, encoded_key) = (file.certificates()?, key_file.private_key()?);
    let own = Certificate::parse(&chain[0]).ok_or_else(|| file.fault("its first certificate is malformed"))?;
    let subject = own.label();
    let public_key = own.key().map_err(|fault| file.fault(format!("the certificate {subject} {fault}")))?;
    let key = PrivateKey::new(&encoded_key, &public_key).map_err(|why| match why {
        KeyError::Unsupported => key_file.fault(format!("it is damaged, or of a kind that cannot sign for {subject}")),
        KeyError::OfAnotherCertificate => key_file
            .fault(format!("it is not the key of {}, whose first certificate is {subject}", file.path.display())),
    })?;
    Ok((chain, key))
}

/// Clients decide whether to trust the server's chain, so bad dates or purposes are only logged.
fn warn_about_chain(file: &PemFile, chain: &[CertificateDer], now: u64) {
    for certificate in chain.iter().filter_map(|encoded| Certificate::parse(encoded)) {
        if let Err(fault) = certificate.check_dates(now).and(certificate.check_purpose(Purpose::SERVER)) {
            file.warn(&format!("the certificate {} {fault}. Clients may refuse it", certificate.label()));
        }
    }
}

/// Loads `tls-ca-cert-file`. One faulty certificate in it does not keep the others from being used.
fn authorities(file: &PemFile, should_warn: bool, now: u64) -> Result<Authorities, String> {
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
    if should_warn {
        warnings.iter().take(MAX_WARNINGS).for_each(|warning| file.warn(warning));
    }
    Ok(authorities)
}
