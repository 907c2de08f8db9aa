//! Authentication of a client or a primary for rustls: is its certificate trusted, and does it have the key?

use std::cell::Cell;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, VerifierBuilderError, WebPkiClientVerifier};
use rustls::{CertificateError, DistinguishedName, Error, ProtocolVersion, RootCertStore, SignatureScheme};

use super::authorities::Authorities;
use super::public_key::{KeyKind, Method, SCHEMES};
use super::refusal::CertRefusal;
use super::x509::{Certificate, Purpose};
use super::{algorithms, exceptions};

pub type Signature = rustls::DigitallySignedStruct;
pub type HandshakeResult = Result<HandshakeSignatureValid, Error>;
type ChainResult = Result<ClientCertVerified, Error>;

/// Authority names help a client pick its certificate. If they take more bytes than this, none is sent.
const MAX_HINT_BYTES: usize = 32 << 10;

thread_local! {
    /// A rustls error can select the alert or carry a text, but not both, so the text is passed here.
    static CAUSE: Cell<Option<String>> = const { Cell::new(None) };
}

/// Why a certificate was refused in this thread's last call of rustls, if one was.
pub fn take_cause_of_refusal() -> Option<String> {
    CAUSE.take()
}

impl From<CertRefusal> for Error {
    fn from(CertRefusal { error, cause }: CertRefusal) -> Error {
        CAUSE.set(Some(cause));
        error
    }
}

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but is far smaller than the provider that does")]
pub fn provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

#[derive(Debug)]
pub struct Verifier {
    webpki: Arc<dyn ClientCertVerifier>,
    authorities: Authorities,
    hints: Vec<DistinguishedName>,
    is_mandatory: bool,
}

impl Verifier {
    pub fn new(authorities: Authorities, is_mandatory: bool) -> Result<Verifier, VerifierBuilderError> {
        let mut provider = provider();
        let signatures = &mut provider.signature_verification_algorithms;
        signatures.all = algorithms::added_to(signatures.all);
        let webpki =
            WebPkiClientVerifier::builder_with_provider(authorities.roots().into(), provider.into()).build()?;
        let fits = authorities.subjects().map(<[u8]>::len).sum::<usize>() <= MAX_HINT_BYTES;
        let hints = authorities.subjects().filter(|_| fits).map(|subject| subject.to_vec().into()).collect();
        Ok(Verifier { webpki, authorities, hints, is_mandatory })
    }
}

impl ClientCertVerifier for Verifier {
    fn client_auth_mandatory(&self) -> bool {
        self.is_mandatory
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.hints
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        SCHEMES.map(|(scheme, ..)| scheme).into()
    }

    fn verify_client_cert(&self, client: &CertificateDer, sent: &[CertificateDer], now: UnixTime) -> ChainResult {
        if let Err(error) = self.webpki.verify_client_cert(client, sent, now) {
            reconsider(error, client, sent, &self.authorities, Purpose::CLIENT, now)?;
        }
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(&self, message: &[u8], client: &CertificateDer, signed: &Signature) -> HandshakeResult {
        check_handshake(message, client, signed, ProtocolVersion::TLSv1_2)
    }

    fn verify_tls13_signature(&self, message: &[u8], client: &CertificateDer, signed: &Signature) -> HandshakeResult {
        check_handshake(message, client, signed, ProtocolVersion::TLSv1_3)
    }
}

/// Checks a primary. As in Redis, its host name is not checked, since Sentinel names primaries by their addresses.
#[derive(Debug)]
pub struct PrimaryVerifier {
    roots: RootCertStore,
    authorities: Authorities,
}

impl PrimaryVerifier {
    pub fn new(authorities: Authorities) -> PrimaryVerifier {
        PrimaryVerifier { roots: authorities.roots(), authorities }
    }
}

impl ServerCertVerifier for PrimaryVerifier {
    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        SCHEMES.map(|(scheme, ..)| scheme).into()
    }

    fn verify_server_cert(
        &self,
        primary: &CertificateDer,
        sent: &[CertificateDer],
        _name: &ServerName,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let algorithms = algorithms::added_to(provider().signature_verification_algorithms.all);
        ParsedCertificate::try_from(primary)
            .and_then(|parsed| verify_server_cert_signed_by_trust_anchor(&parsed, &self.roots, sent, now, algorithms))
            .or_else(|error| reconsider(error, primary, sent, &self.authorities, Purpose::SERVER, now))?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(&self, message: &[u8], primary: &CertificateDer, signed: &Signature) -> HandshakeResult {
        check_handshake(message, primary, signed, ProtocolVersion::TLSv1_2)
    }

    fn verify_tls13_signature(&self, message: &[u8], primary: &CertificateDer, signed: &Signature) -> HandshakeResult {
        check_handshake(message, primary, signed, ProtocolVersion::TLSv1_3)
    }
}

/// Accepts a peer that webpki refused with `error` if it is one of the exceptions, and otherwise finds the cause.
fn reconsider(
    error: Error,
    peer: &CertificateDer,
    sent: &[CertificateDer],
    trusted: &Authorities,
    purpose: Purpose,
    now: UnixTime,
) -> Result<(), Error> {
    let (peer, now) = (parse(peer)?, now.as_secs());
    if exceptions::accept(&peer, trusted, purpose, now) {
        return Ok(());
    }
    Err(CertRefusal::explain(error, &trusted.likely_chain(peer, sent), trusted, purpose, now).into())
}

fn parse(encoded: &[u8]) -> Result<Certificate<'_>, CertRefusal> {
    let error = CertificateError::BadEncoding.into();
    Certificate::parse(encoded).ok_or_else(|| CertRefusal { error, cause: "its certificate is malformed".into() })
}

/// Verifies the peer's handshake signature, which webpki cannot do for a version 1 certificate or an RSA-PSS key.
fn check_handshake(message: &[u8], peer: &[u8], signed: &Signature, version: ProtocolVersion) -> HandshakeResult {
    let peer = parse(peer)?;
    let refuse = |fault| CertRefusal::of(&peer, CertificateError::BadSignature, fault);
    let key = peer.key().map_err(refuse)?;
    let is_allowed = |&(_, kind, method): &(_, KeyKind, _)| match version {
        // In TLS 1.2 an ECDSA scheme applies to every curve.
        ProtocolVersion::TLSv1_2 => kind == key.kind || matches!(method, Method::Ecdsa(_)),
        _ => kind == key.kind && !matches!(method, Method::Pkcs1(_)),
    };
    let (.., method) = SCHEMES.into_iter().filter(is_allowed).find(|row| row.0 == signed.scheme).ok_or_else(|| {
        refuse(format!("was shown in a handshake that is signed with {:?}, which is not for its key", signed.scheme))
    })?;
    key.verify(method, message, signed.signature())
        .map_err(|fault| refuse(format!("was shown in a handshake that {fault} by its key")))?;
    Ok(HandshakeSignatureValid::assertion())
}
