//! The trusted certificate authorities of `tls-ca-cert-file`, and the search for a certificate's issuers among them.

use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;

use super::x509::{Certificate, Name};

/// The most intermediates between a certificate and a trusted authority. This is webpki's limit.
pub const MAX_INTERMEDIATES: usize = 6;

/// Each authority is trusted as it is, whatever its own dates and issuer.
#[derive(Debug, Default)]
pub struct Authorities(Vec<Authority>);

#[derive(Debug)]
struct Authority {
    subject: Vec<u8>,
    encoded: CertificateDer<'static>,
}

impl Authorities {
    pub fn add(&mut self, subject: Name, encoded: &CertificateDer<'static>) {
        self.0.push(Authority { subject: subject.0.into(), encoded: encoded.clone() });
    }

    pub fn subjects(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(|authority| &*authority.subject)
    }

    pub fn roots(&self) -> RootCertStore {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(self.0.iter().map(|authority| CertificateDer::from(&*authority.encoded)));
        roots
    }

    /// Several certificates share one name while an authority rotates its key.
    pub fn named(&self, name: Name) -> impl Iterator<Item = Certificate<'_>> {
        let named = self.0.iter().filter(move |authority| authority.subject == name.0);
        named.filter_map(|authority| Certificate::parse(&authority.encoded))
    }

    /// The peer's certificate followed by its issuers from `sent`, matched by name alone.
    pub fn likely_chain<'a>(&self, peer: Certificate<'a>, sent: &'a [CertificateDer]) -> Vec<Certificate<'a>> {
        let issuer_of = |last: &Certificate| {
            let has_ended = last.is_self_issued() || self.named(last.issuer).next().is_some();
            let mut candidates = sent.iter().filter(|_| !has_ended).filter_map(|encoded| Certificate::parse(encoded));
            candidates.find(|issuer| issuer.subject == last.issuer)
        };
        std::iter::successors(Some(peer), issuer_of).take(1 + MAX_INTERMEDIATES).collect()
    }

    /// The trusted intermediates that lead from `certificate` towards a root and are valid `now`, nearest first.
    pub fn intermediates_of(&self, certificate: &Certificate, now: u64) -> Vec<CertificateDer<'static>> {
        let issuer_of = |certificate: &Certificate| {
            self.named(certificate.issuer).find(|issuer| {
                !issuer.is_self_issued() && issuer.check_dates(now).is_ok() && certificate.is_signed_by(issuer)
            })
        };
        let issuers = std::iter::successors(issuer_of(certificate), issuer_of).take(MAX_INTERMEDIATES);
        issuers.map(|issuer| issuer.encoded.to_vec().into()).collect()
    }
}
