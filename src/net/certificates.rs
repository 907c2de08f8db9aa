//! Reading the files that TLS needs, at start-up and again on SIGHUP.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::crypto::ring::{self, Ticketer};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{Error, RootCertStore, ServerConfig};

use crate::config::{ClientCertificates, Settings};

/// The error is a line for the operator.
pub fn load(settings: &Settings) -> Result<Arc<ServerConfig>, String> {
    let chain = Source::named("tls-cert-file", &settings.tls_cert_file)?;
    let key = Source::named("tls-key-file", &settings.tls_key_file)?;
    let (certificates, private_key) = (chain.certificates()?, key.private_key()?);
    #[expect(
        deprecated,
        reason = "ring has no post-quantum key exchange, but is far smaller than the provider that does"
    )]
    let (provider, internal) = (Arc::new(ring::default_provider()), |error| format!("cannot set up TLS: {error}"));
    let builder = ServerConfig::builder_with_provider(Arc::clone(&provider)).with_safe_default_protocol_versions();
    let builder = builder.map_err(internal)?.with_client_cert_verifier(verifier(settings, provider)?);
    let mut config = builder.with_single_cert(certificates, private_key).map_err(|error| match error {
        Error::InconsistentKeys(_) => key.fault(format!("it is not the key of {}", chain.path.display())),
        Error::InvalidCertificate(_) => chain.fault(format!("{error}. It must be an X.509 version 3 certificate")),
        _ => key.fault(error),
    })?;
    // Clients keep their own sessions, in tickets, so that those take no memory here.
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.ticketer = Ticketer::new().map_err(internal)?;
    Ok(Arc::new(config))
}

fn verifier(settings: &Settings, provider: Arc<CryptoProvider>) -> Result<Arc<dyn ClientCertVerifier>, String> {
    if settings.tls_auth_clients == ClientCertificates::No {
        return Ok(WebPkiClientVerifier::no_client_auth());
    }
    let source = Source::named("tls-ca-cert-file", &settings.tls_ca_cert_file)
        .map_err(|why| format!("{why} to check clients' certificates. Give it, or --tls-auth-clients no"))?;
    let mut roots = RootCertStore::empty();
    source.certificates()?.into_iter().try_for_each(|root| roots.add(root)).map_err(|error| source.fault(error))?;
    let builder = WebPkiClientVerifier::builder_with_provider(Arc::new(roots), provider);
    let is_optional = settings.tls_auth_clients == ClientCertificates::Optional;
    if is_optional { builder.allow_unauthenticated() } else { builder }.build().map_err(|error| source.fault(error))
}

/// A PEM file, and the setting that names it.
struct Source<'a> {
    setting: &'static str,
    path: &'a Path,
}

impl<'a> Source<'a> {
    fn named(setting: &'static str, path: &'a Option<PathBuf>) -> Result<Source<'a>, String> {
        Ok(Source { setting, path: path.as_deref().ok_or_else(|| format!("a TLS port needs --{setting}"))? })
    }

    fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, String> {
        let found = CertificateDer::pem_file_iter(self.path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        let found = found.and_then(|found| if found.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(found) });
        found.map_err(|error| self.unreadable(error, "certificate"))
    }

    fn private_key(&self) -> Result<PrivateKeyDer<'static>, String> {
        PrivateKeyDer::from_pem_file(self.path).map_err(|error| self.unreadable(error, "unencrypted private key"))
    }

    /// The parser's own errors may quote the file, which may be a key.
    fn unreadable(&self, error: pem::Error, wanted: &str) -> String {
        match error {
            pem::Error::Io(error) => self.fault(error),
            _ => self.fault(format!("it holds no {wanted} in PEM form")),
        }
    }

    fn fault(&self, why: impl ToString) -> String {
        format!("cannot use {} {}: {}", self.setting, self.path.display(), why.to_string())
    }
}
