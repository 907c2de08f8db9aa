//! The accepted kinds of public key and signature, and signature verification.
//!
//! ring verifies all that it supports, and the `rsa` and `p521` crates verify the rest.

use p521::ecdsa::signature::hazmat::PrehashVerifier;
use ring::{digest, signature};
use rsa::pkcs1::DecodeRsaPublicKey;
use rsa::sha2::{Sha256, Sha384, Sha512};
use rustls::SignatureScheme;

use super::fields::{DerFields, INTEGER, SEQUENCE, context_tag};

const RSA_BITS: std::ops::RangeInclusive<usize> = 2048..=8192;

/// This object identifier names both a kind of key and a kind of signature.
const RSA_PSS: &str = "1.2.840.113549.1.1.10";
const ED25519: &str = "1.3.101.112";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum KeyKind {
    Rsa,
    /// An RSA key that may sign only with PSS padding.
    RsaPss,
    P256,
    P384,
    P521,
    Ed25519,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Hash {
    Sha256,
    Sha384,
    Sha512,
}

/// How a signature is made.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Method {
    Pkcs1(Hash),
    /// The number is the salt's length.
    Pss(Hash, usize),
    Ecdsa(Hash),
    Ed25519,
}

/// The signatures of a handshake, best first, each with the kind of key that it is for.
///
/// In TLS 1.2 an ECDSA scheme names only the hash, and a client takes the first that is offered. SHA-512 must come
/// after the others, since it is accepted only from P-521.
pub const SCHEMES: [(SignatureScheme, KeyKind, Method); 13] = [
    (SignatureScheme::ECDSA_NISTP384_SHA384, KeyKind::P384, Method::Ecdsa(Hash::Sha384)),
    (SignatureScheme::ECDSA_NISTP256_SHA256, KeyKind::P256, Method::Ecdsa(Hash::Sha256)),
    (SignatureScheme::ECDSA_NISTP521_SHA512, KeyKind::P521, Method::Ecdsa(Hash::Sha512)),
    (SignatureScheme::ED25519, KeyKind::Ed25519, Method::Ed25519),
    (SignatureScheme::RSA_PSS_SHA512, KeyKind::Rsa, Method::Pss(Hash::Sha512, 64)),
    (SignatureScheme::RSA_PSS_SHA384, KeyKind::Rsa, Method::Pss(Hash::Sha384, 48)),
    (SignatureScheme::RSA_PSS_SHA256, KeyKind::Rsa, Method::Pss(Hash::Sha256, 32)),
    // rustls has no names for these three, which RFC 8446 calls rsa_pss_pss.
    (SignatureScheme::Unknown(0x080b), KeyKind::RsaPss, Method::Pss(Hash::Sha512, 64)),
    (SignatureScheme::Unknown(0x080a), KeyKind::RsaPss, Method::Pss(Hash::Sha384, 48)),
    (SignatureScheme::Unknown(0x0809), KeyKind::RsaPss, Method::Pss(Hash::Sha256, 32)),
    (SignatureScheme::RSA_PKCS1_SHA512, KeyKind::Rsa, Method::Pkcs1(Hash::Sha512)),
    (SignatureScheme::RSA_PKCS1_SHA384, KeyKind::Rsa, Method::Pkcs1(Hash::Sha384)),
    (SignatureScheme::RSA_PKCS1_SHA256, KeyKind::Rsa, Method::Pkcs1(Hash::Sha256)),
];

impl Hash {
    pub fn of(self, message: &[u8]) -> digest::Digest {
        digest::digest([&digest::SHA256, &digest::SHA384, &digest::SHA512][self as usize], message)
    }

    fn parse(fields: &mut DerFields) -> Option<Hash> {
        match fields.nested(SEQUENCE)?.id()?.as_str() {
            "2.16.840.1.101.3.4.2.1" => Some(Hash::Sha256),
            "2.16.840.1.101.3.4.2.2" => Some(Hash::Sha384),
            "2.16.840.1.101.3.4.2.3" => Some(Hash::Sha512),
            _ => None,
        }
    }
}

impl Method {
    /// Reads a certificate's signature algorithm. The error completes a sentence that starts with the certificate.
    pub fn parse(mut algorithm: DerFields) -> Result<Method, String> {
        let id = algorithm.id().unwrap_or_default();
        let refusal = |name| format!("is signed with {name}, which is not accepted");
        Ok(match id.as_str() {
            "1.2.840.113549.1.1.11" => Method::Pkcs1(Hash::Sha256),
            "1.2.840.113549.1.1.12" => Method::Pkcs1(Hash::Sha384),
            "1.2.840.113549.1.1.13" => Method::Pkcs1(Hash::Sha512),
            "1.2.840.10045.4.3.2" => Method::Ecdsa(Hash::Sha256),
            "1.2.840.10045.4.3.3" => Method::Ecdsa(Hash::Sha384),
            "1.2.840.10045.4.3.4" => Method::Ecdsa(Hash::Sha512),
            ED25519 => Method::Ed25519,
            RSA_PSS => {
                let (hash, salt) = pss_parameters(algorithm).ok_or_else(|| refusal(UNSUPPORTED_PSS))?;
                Method::Pss(hash, salt)
            }
            "1.2.840.113549.1.1.4" => return Err(refusal("MD5")),
            "1.2.840.113549.1.1.5" | "1.2.840.10045.4.1" => return Err(refusal("SHA-1")),
            "1.2.840.113549.1.1.14" | "1.2.840.10045.4.3.1" => return Err(refusal("SHA-224")),
            _ => return Err(refusal(&format!("the algorithm {id}"))),
        })
    }
}

const UNSUPPORTED_PSS: &str =
    "RSA-PSS that does not use one of SHA-256, SHA-384 and SHA-512 for both its hash and its mask";

/// Reads the hash and the salt's length, as RFC 4055 lays them out.
fn pss_parameters(mut algorithm: DerFields) -> Option<(Hash, usize)> {
    const MGF1: &str = "1.2.840.113549.1.1.8";
    const DEFAULT_SALT: usize = 20;
    let mut fields = algorithm.nested(SEQUENCE)?;
    let hash = Hash::parse(&mut fields.nested(context_tag(0))?)?;
    let mut mask = fields.nested(context_tag(1))?.nested(SEQUENCE)?;
    let mut salt = fields.optional(context_tag(2))?;
    let salt = if salt.is_empty() { DEFAULT_SALT } else { salt.number()? };
    (mask.id()? == MGF1 && Hash::parse(&mut mask)? == hash && salt < RSA_BITS.end() / 8).then_some((hash, salt))
}

pub struct PublicKey<'a> {
    pub kind: KeyKind,
    bytes: &'a [u8],
    /// An RSA-PSS key may be bound to one hash, and to a shortest salt.
    restriction: Option<(Hash, usize)>,
}

impl<'a> PublicKey<'a> {
    /// Reads a certificate's key. The error completes a sentence that starts with the certificate.
    pub fn parse(mut fields: DerFields<'a>) -> Result<PublicKey<'a>, String> {
        let refusal = |what: &str| format!("has {what}, which is not accepted");
        let (Some(mut algorithm), Some(bytes)) = (fields.nested(SEQUENCE), fields.bytes()) else {
            return Err("has a malformed key".into());
        };
        let kind = match algorithm.id().unwrap_or_default().as_str() {
            "1.2.840.113549.1.1.1" => KeyKind::Rsa,
            RSA_PSS => KeyKind::RsaPss,
            ED25519 => KeyKind::Ed25519,
            "1.2.840.10045.2.1" => match algorithm.id().as_deref() {
                _ if !bytes.starts_with(&[4]) => return Err(refusal("a key that is a compressed point")),
                Some("1.2.840.10045.3.1.7") => KeyKind::P256,
                Some("1.3.132.0.34") => KeyKind::P384,
                Some("1.3.132.0.35") => KeyKind::P521,
                Some(_) => return Err(refusal("a key on a curve other than P-256, P-384 and P-521")),
                None => return Err(refusal("a key with explicit curve parameters")),
            },
            "1.3.101.113" => return Err(refusal("an Ed448 key")),
            "1.2.840.10040.4.1" => return Err(refusal("a DSA key")),
            id => return Err(refusal(&format!("a key of the algorithm {id}"))),
        };
        let restriction = (kind == KeyKind::RsaPss && !algorithm.is_empty())
            .then(|| pss_parameters(algorithm).ok_or_else(|| refusal(&format!("a key for {UNSUPPORTED_PSS}"))));
        Ok(PublicKey { restriction: restriction.transpose()?, ..PublicKey::new(kind, bytes)? })
    }

    pub fn new(kind: KeyKind, bytes: &'a [u8]) -> Result<PublicKey<'a>, String> {
        if matches!(kind, KeyKind::Rsa | KeyKind::RsaPss) {
            let bits = modulus_bits(bytes).ok_or("has a malformed key")?;
            // A few tools make a "2048-bit" key whose top bit is clear.
            if !RSA_BITS.contains(&bits.next_multiple_of(8)) {
                return Err(format!("has an RSA key of {bits} bits, and only 2048 to 8192 are accepted"));
            }
        }
        Ok(PublicKey { kind, bytes, restriction: None })
    }

    /// The schemes in which this key can sign a handshake, best first.
    pub fn schemes(&self) -> impl Iterator<Item = (SignatureScheme, Method)> {
        let usable = SCHEMES.into_iter().filter(|&(_, kind, method)| kind == self.kind && self.allows(method));
        usable.map(|(scheme, _, method)| (scheme, method))
    }

    fn allows(&self, method: Method) -> bool {
        let Some((only, shortest)) = self.restriction else { return true };
        matches!(method, Method::Pss(hash, salt) if hash == only && salt >= shortest)
    }

    /// The error completes a sentence that starts with what was signed.
    pub fn verify(&self, method: Method, message: &[u8], signed: &[u8]) -> Result<(), &'static str> {
        use {Hash::*, KeyKind::*};
        let by_ring = |algorithm: &'static dyn signature::VerificationAlgorithm| {
            signature::UnparsedPublicKey::new(algorithm, self.bytes).verify(message, signed).ok()
        };
        let outcome = match (self.kind, method) {
            _ if !self.allows(method) => None,
            (Rsa, Method::Pkcs1(Sha256)) => by_ring(&signature::RSA_PKCS1_2048_8192_SHA256),
            (Rsa, Method::Pkcs1(Sha384)) => by_ring(&signature::RSA_PKCS1_2048_8192_SHA384),
            (Rsa, Method::Pkcs1(Sha512)) => by_ring(&signature::RSA_PKCS1_2048_8192_SHA512),
            (Rsa | RsaPss, Method::Pss(Sha256, 32)) => by_ring(&signature::RSA_PSS_2048_8192_SHA256),
            (Rsa | RsaPss, Method::Pss(Sha384, 48)) => by_ring(&signature::RSA_PSS_2048_8192_SHA384),
            (Rsa | RsaPss, Method::Pss(Sha512, 64)) => by_ring(&signature::RSA_PSS_2048_8192_SHA512),
            (Rsa | RsaPss, Method::Pss(hash, salt)) => verify_pss(self.bytes, hash, salt, message, signed),
            (P256, Method::Ecdsa(Sha256)) => by_ring(&signature::ECDSA_P256_SHA256_ASN1),
            (P256, Method::Ecdsa(Sha384)) => by_ring(&signature::ECDSA_P256_SHA384_ASN1),
            (P384, Method::Ecdsa(Sha256)) => by_ring(&signature::ECDSA_P384_SHA256_ASN1),
            (P384, Method::Ecdsa(Sha384)) => by_ring(&signature::ECDSA_P384_SHA384_ASN1),
            (P256 | P384, Method::Ecdsa(Sha512)) => {
                return Err("is signed with SHA-512 and a P-256 or P-384 key, which is not accepted,");
            }
            (P521, Method::Ecdsa(hash)) => verify_p521(self.bytes, hash.of(message).as_ref(), signed),
            (Ed25519, Method::Ed25519) => by_ring(&signature::ED25519),
            _ => None,
        };
        outcome.ok_or("has no valid signature")
    }
}

fn modulus_bits(key: &[u8]) -> Option<usize> {
    let modulus = DerFields::of_sequence(key)?.content(INTEGER)?;
    Some(8 * modulus.len() - modulus.first()?.leading_zeros() as usize)
}

/// ring accepts only a salt as long as the hash, but OpenSSL signs certificates with the longest salt that fits.
fn verify_pss(key: &[u8], hash: Hash, salt: usize, message: &[u8], signed: &[u8]) -> Option<()> {
    let (key, digest) = (rsa::PublicKey::from_pkcs1_der(key).ok()?, hash.of(message));
    match hash {
        Hash::Sha256 => key.verify(rsa::Pss::<Sha256>::new_with_salt(salt), digest.as_ref(), signed),
        Hash::Sha384 => key.verify(rsa::Pss::<Sha384>::new_with_salt(salt), digest.as_ref(), signed),
        Hash::Sha512 => key.verify(rsa::Pss::<Sha512>::new_with_salt(salt), digest.as_ref(), signed),
    }
    .ok()
}

fn verify_p521(key: &[u8], digest: &[u8], signed: &[u8]) -> Option<()> {
    let key = p521::ecdsa::VerifyingKey::from_sec1_bytes(key).ok()?;
    key.verify_prehash(digest, &p521::ecdsa::Signature::from_der(signed).ok()?).ok()
}
