//! Client authentication for rustls: is the client's certificate trusted, and does the client have its key?

use std::cell::Cell;
use std::sync::Arc;

use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{VerifierBuilderError, WebPkiClientVerifier};
use rustls::{CertificateError, DistinguishedName, Error, ProtocolVersion, SignatureScheme};

use super::authorities::Authorities;
use super::public_key::{KeyKind, Method, SCHEMES};
use super::refusal::CertRefusal;
use super::x509::Certificate;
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
        self.webpki.verify_client_cert(client, sent, now).or_else(|error| {
            let (client, now) = (parse(client)?, now.as_secs());
            if exceptions::accept(&client, &self.authorities, now) {
                Ok(ClientCertVerified::assertion())
            } else {
                let chain = self.authorities.likely_chain(client, sent);
                Err(CertRefusal::explain(error, &chain, &self.authorities, now).into())
            }
        })
    }

    fn verify_tls12_signature(&self, message: &[u8], client: &CertificateDer, signed: &Signature) -> HandshakeResult {
        check_handshake(message, client, signed, ProtocolVersion::TLSv1_2)
    }

    fn verify_tls13_signature(&self, message: &[u8], client: &CertificateDer, signed: &Signature) -> HandshakeResult {
        check_handshake(message, client, signed, ProtocolVersion::TLSv1_3)
    }
}

fn parse(encoded: &[u8]) -> Result<Certificate<'_>, CertRefusal> {
    let error = CertificateError::BadEncoding.into();
    Certificate::parse(encoded).ok_or_else(|| CertRefusal { error, cause: "its certificate is malformed".into() })
}

/// Verifies the client's handshake signature, which webpki cannot do for a version 1 certificate or an RSA-PSS key.
fn check_handshake(message: &[u8], client: &[u8], signed: &Signature, version: ProtocolVersion) -> HandshakeResult {
    let client = parse(client)?;
    let refuse = |fault| CertRefusal::of(&client, CertificateError::BadSignature, fault);
    let key = client.key().map_err(refuse)?;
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
