//! The server's private key, with which rustls signs handshakes.
//!
//! ring handles RSA up to 4096 bits, P-256, P-384 and Ed25519. The `rsa` and `p521` crates handle the rest.

use std::sync::Arc;

use p521::ecdsa::signature::hazmat::PrehashSigner;
use rsa::pkcs1::DecodeRsaPrivateKey;
use rsa::sha2::{Sha256, Sha384, Sha512};
use rustls::crypto::ring::sign::any_supported_type;
use rustls::pki_types::PrivateKeyDer;
use rustls::sign::{Signer, SigningKey};
use rustls::{Error, SignatureAlgorithm, SignatureScheme};

use super::fields::{DerFields, INTEGER, OCTET_STRING, SEQUENCE};
use super::public_key::{Hash, KeyKind, Method, PublicKey, SCHEMES};
use crate::config::REDACTED;

/// A private key that is known to belong to the server's certificate.
#[derive(Debug)]
pub struct PrivateKey {
    secret: Secret,
    /// The signature schemes that the certificate allows, best first.
    schemes: Vec<(SignatureScheme, Method)>,
}

pub enum KeyError {
    Unsupported,
    OfAnotherCertificate,
}

impl PrivateKey {
    pub fn new(encoded: &PrivateKeyDer, public: &PublicKey) -> Result<PrivateKey, KeyError> {
        const TEST_MESSAGE: &[u8] = b"Does this key belong to the certificate?";
        let secret = Secret::parse(encoded).ok_or(KeyError::Unsupported)?;
        let schemes: Vec<_> = public.schemes().collect();
        let &(_, method) = schemes.first().ok_or(KeyError::Unsupported)?;
        let signed = secret.sign(method, TEST_MESSAGE).ok_or(KeyError::OfAnotherCertificate)?;
        public.verify(method, TEST_MESSAGE, &signed).or(Err(KeyError::OfAnotherCertificate))?;
        Ok(PrivateKey { secret, schemes })
    }
}

impl SigningKey for PrivateKey {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        let named = self.schemes.iter().find(|(scheme, _)| offered.contains(scheme));
        // In TLS 1.2 rustls leaves the schemes of RSA-PSS keys out of `offered`. Clients that have them also offer the
        // same signature by an ordinary RSA key.
        let implied = || self.schemes.iter().find(|&&(_, method)| offered.contains(&usual_scheme(method)));
        let &(scheme, method) = named.or_else(implied)?;
        Some(Box::new(ChosenScheme { secret: self.secret.clone(), scheme, method }))
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        match self.schemes[0].1 {
            Method::Pkcs1(_) | Method::Pss(..) => SignatureAlgorithm::RSA,
            Method::Ecdsa(_) => SignatureAlgorithm::ECDSA,
            Method::Ed25519 => SignatureAlgorithm::ED25519,
        }
    }
}

/// The scheme under which rustls knows `method`.
fn usual_scheme(method: Method) -> SignatureScheme {
    let row = SCHEMES.into_iter().find(|&(_, kind, listed)| listed == method && kind != KeyKind::RsaPss);
    row.expect("the method comes from this table").0
}

#[derive(Debug)]
struct ChosenScheme {
    secret: Secret,
    scheme: SignatureScheme,
    method: Method,
}

impl Signer for ChosenScheme {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        self.secret.sign(self.method, message).ok_or_else(|| Error::General("cannot sign with tls-key-file".into()))
    }

    fn scheme(&self) -> SignatureScheme {
        self.scheme
    }
}

#[derive(Clone)]
enum Secret {
    Ring(Arc<dyn SigningKey>),
    Rsa(Arc<rsa::PrivateKey>),
    P521(Arc<p521::ecdsa::SigningKey>),
}

impl std::fmt::Debug for Secret {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(REDACTED)
    }
}

impl Secret {
    fn parse(encoded: &PrivateKeyDer) -> Option<Secret> {
        let by_ring = |key: &PrivateKeyDer| any_supported_type(key).ok().map(Secret::Ring);
        by_ring(encoded).or_else(|| {
            let bare = match encoded {
                PrivateKeyDer::Pkcs8(_) => inside_pkcs8(encoded.secret_der())?,
                _ => encoded.secret_der(),
            };
            // Without its PKCS#8 wrapping, an RSA-PSS key is like any other RSA key.
            by_ring(&PrivateKeyDer::Pkcs1(bare.into()))
                .or_else(|| rsa::PrivateKey::from_pkcs1_der(bare).ok().map(|key| Secret::Rsa(key.into())))
                .or_else(|| p521_key(bare).map(|key| Secret::P521(key.into())))
        })
    }

    fn sign(&self, method: Method, message: &[u8]) -> Option<Vec<u8>> {
        match (self, method) {
            (Secret::Ring(key), _) => key.choose_scheme(&[usual_scheme(method)])?.sign(message).ok(),
            (Secret::Rsa(key), Method::Pss(Hash::Sha256, _)) => key.pss_sign::<Sha256>(message).ok(),
            (Secret::Rsa(key), Method::Pss(Hash::Sha384, _)) => key.pss_sign::<Sha384>(message).ok(),
            (Secret::Rsa(key), Method::Pss(Hash::Sha512, _)) => key.pss_sign::<Sha512>(message).ok(),
            (Secret::Rsa(key), Method::Pkcs1(Hash::Sha256)) => key.pkcs1v15_sign::<Sha256>(message).ok(),
            (Secret::Rsa(key), Method::Pkcs1(Hash::Sha384)) => key.pkcs1v15_sign::<Sha384>(message).ok(),
            (Secret::Rsa(key), Method::Pkcs1(Hash::Sha512)) => key.pkcs1v15_sign::<Sha512>(message).ok(),
            (Secret::P521(key), Method::Ecdsa(hash)) => {
                let signed: p521::ecdsa::Signature = key.sign_prehash(hash.of(message).as_ref()).ok()?;
                Some(signed.to_der().as_bytes().to_vec())
            }
            _ => None,
        }
    }
}

fn inside_pkcs8(encoded: &[u8]) -> Option<&[u8]> {
    let mut fields = DerFields::of_sequence(encoded)?;
    let (_version, _algorithm) = (fields.content(INTEGER)?, fields.content(SEQUENCE)?);
    fields.content(OCTET_STRING)
}

/// Reads a key in SEC1's form. Its length tells the curve: 66 bytes, less any leading zeros that an old tool dropped.
fn p521_key(encoded: &[u8]) -> Option<p521::ecdsa::SigningKey> {
    let mut fields = DerFields::of_sequence(encoded)?;
    let (_version, scalar) = (fields.content(INTEGER)?, fields.content(OCTET_STRING)?);
    p521::ecdsa::SigningKey::from_slice(scalar).ok().filter(|_| scalar.len() >= 64)
}
