//! Certificate signature algorithms that webpki lacks: ECDSA with P-521, and the usual forms of RSA-PSS.
//!
//! webpki picks an algorithm by the exact bytes of its identifier, so each salt length needs an entry.

use std::sync::{LazyLock, OnceLock};

use der::Encode;
use rustls::pki_types::{AlgorithmIdentifier, InvalidSignature, SignatureVerificationAlgorithm, alg_id};

use super::fields::{DerFields, SEQUENCE, context_tag};
use super::public_key::{KeyKind, Method, PublicKey};

type Algorithms = &'static [&'static dyn SignatureVerificationAlgorithm];

/// OpenSSL's salt is as long as the hash, or the longest that fits the key. Salts are listed for keys of these sizes.
const USUAL_RSA_BITS: [u16; 5] = [2048, 3072, 4096, 6144, 8192];

/// The length of the object identifier that starts an RSA-PSS identifier, including its tag and length bytes.
const PSS_ID_LEN: usize = 11;

static EXTRA: LazyLock<Vec<Algorithm>> = LazyLock::new(|| {
    let p521 = |signature| Algorithm { kind: KeyKind::P521, key: alg_id::ECDSA_P521, signature };
    let mut all = Vec::from([alg_id::ECDSA_SHA256, alg_id::ECDSA_SHA384, alg_id::ECDSA_SHA512].map(p521));
    let unrestricted = AlgorithmIdentifier::from_slice(alg_id::RSA_PSS_SHA256[..PSS_ID_LEN].to_vec().leak());
    for (usual, hash_len) in [(alg_id::RSA_PSS_SHA256, 32), (alg_id::RSA_PSS_SHA384, 48), (alg_id::RSA_PSS_SHA512, 64)]
    {
        for salt in USUAL_RSA_BITS.map(|bits| bits / 8 - hash_len - 2).into_iter().chain([hash_len]) {
            let signature = with_salt(usual, salt);
            // A key that is restricted to certain parameters has the same identifier as its signatures.
            let keys =
                [(KeyKind::Rsa, alg_id::RSA_ENCRYPTION), (KeyKind::RsaPss, unrestricted), (KeyKind::RsaPss, signature)];
            all.extend(keys.map(|(kind, key)| Algorithm { kind, key, signature }));
        }
    }
    all
});

/// Returns `own` followed by the extra algorithms. The list is built once, because webpki needs it to be static.
pub fn added_to(own: Algorithms) -> Algorithms {
    static ALL: OnceLock<Vec<&dyn SignatureVerificationAlgorithm>> = OnceLock::new();
    ALL.get_or_init(|| own.iter().copied().chain(EXTRA.iter().map(|extra| extra as _)).collect())
}

/// Replaces the last parameter of `usual`, which is the length of its salt.
fn with_salt(usual: AlgorithmIdentifier, salt: u16) -> AlgorithmIdentifier {
    const SALT_FIELD_LEN: usize = 5;
    let field = |tag, content: &[u8]| [&[tag, content.len() as u8], content].concat();
    let hash_and_mask = &usual[PSS_ID_LEN + 2..usual.len() - SALT_FIELD_LEN];
    let salt = field(context_tag(2), &salt.to_der().expect("any number can be encoded"));
    let parameters = field(SEQUENCE, &[hash_and_mask, &salt].concat());
    AlgorithmIdentifier::from_slice([&usual[..PSS_ID_LEN], &parameters].concat().leak())
}

#[derive(Debug)]
struct Algorithm {
    kind: KeyKind,
    key: AlgorithmIdentifier,
    signature: AlgorithmIdentifier,
}

impl SignatureVerificationAlgorithm for Algorithm {
    fn verify_signature(&self, key: &[u8], message: &[u8], signed: &[u8]) -> Result<(), InvalidSignature> {
        let method = Method::parse(DerFields(&self.signature)).or(Err(InvalidSignature))?;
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
