//! The signatures on certificates that webpki is given beside its own: by P-521 keys, and the usual forms of RSA-PSS.
//!
//! webpki picks an algorithm by the exact bytes that name it, so each length of salt needs an entry.

use std::sync::{LazyLock, OnceLock};

use der::Encode;
use rustls::pki_types::{AlgorithmIdentifier, InvalidSignature, SignatureVerificationAlgorithm, alg_id};

use super::fields::{Fields, SEQUENCE, numbered};
use super::public_key::{Kind, Method, PublicKey};

type Algorithms = &'static [&'static dyn SignatureVerificationAlgorithm];

/// OpenSSL signs with a salt as long as the hash, or with the longest that fits the key. These are the keys' bits.
const USUAL_RSA_BITS: [u16; 5] = [2048, 3072, 4096, 6144, 8192];

/// The object identifier at the start of an RSA-PSS identifier, with its tag and length.
const PSS_ID_LEN: usize = 11;

static EXTRA: LazyLock<Vec<Algorithm>> = LazyLock::new(|| {
    let p521 = |signature| Algorithm { kind: Kind::P521, key: alg_id::ECDSA_P521, signature };
    let mut all = Vec::from([alg_id::ECDSA_SHA256, alg_id::ECDSA_SHA384, alg_id::ECDSA_SHA512].map(p521));
    let unrestricted = AlgorithmIdentifier::from_slice(alg_id::RSA_PSS_SHA256[..PSS_ID_LEN].to_vec().leak());
    for (usual, hash_len) in [(alg_id::RSA_PSS_SHA256, 32), (alg_id::RSA_PSS_SHA384, 48), (alg_id::RSA_PSS_SHA512, 64)]
    {
        for salt in USUAL_RSA_BITS.map(|bits| bits / 8 - hash_len - 2).into_iter().chain([hash_len]) {
            let signature = with_salt(usual, salt);
            // A key that is restricted to some parameters is named by them, just as its signatures are.
            let keys = [(Kind::Rsa, alg_id::RSA_ENCRYPTION), (Kind::RsaPss, unrestricted), (Kind::RsaPss, signature)];
            all.extend(keys.map(|(kind, key)| Algorithm { kind, key, signature }));
        }
    }
    all
});

/// `own` and then the extra ones. The list is made once, because webpki needs it to last.
pub fn added_to(own: Algorithms) -> Algorithms {
    static ALL: OnceLock<Vec<&dyn SignatureVerificationAlgorithm>> = OnceLock::new();
    ALL.get_or_init(|| own.iter().copied().chain(EXTRA.iter().map(|extra| extra as _)).collect())
}

/// Replaces the last parameter of `usual`, which is the length of its salt.
fn with_salt(usual: AlgorithmIdentifier, salt: u16) -> AlgorithmIdentifier {
    const SALT_FIELD_LEN: usize = 5;
    let field = |tag, content: &[u8]| [&[tag, content.len() as u8], content].concat();
    let hash_and_mask = &usual[PSS_ID_LEN + 2..usual.len() - SALT_FIELD_LEN];
    let salt = field(numbered(2), &salt.to_der().expect("any number can be encoded"));
    let parameters = field(SEQUENCE, &[hash_and_mask, &salt].concat());
    AlgorithmIdentifier::from_slice([&usual[..PSS_ID_LEN], &parameters].concat().leak())
}

#[derive(Debug)]
struct Algorithm {
    kind: Kind,
    key: AlgorithmIdentifier,
    signature: AlgorithmIdentifier,
}

impl SignatureVerificationAlgorithm for Algorithm {
    fn verify_signature(&self, key: &[u8], message: &[u8], signed: &[u8]) -> Result<(), InvalidSignature> {
        let method = Method::parse(Fields::new(&self.signature)).or(Err(InvalidSignature))?;
        let key = PublicKey::new(self.kind, key).or(Err(InvalidSignature))?;
        key.verify(method, message, signed).or(Err(InvalidSignature))
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.key
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.signature
    }
}
