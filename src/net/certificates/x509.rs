//! Reading an X.509 certificate, as RFC 5280 lays it out. webpki reads only version 3, and shows few of the fields.

use std::fmt;

use der::asn1::{GeneralizedTime, UtcTime};
use der::{DateTime, Decode};
use rustls::CertificateError;

use super::fields::{BIT_STRING, DerFields, INTEGER, OCTET_STRING, SEQUENCE, SET, context_tag};
use super::public_key::{Method, PublicKey};

/// An extended key usage: the end of a connection that a certificate may stand for.
#[derive(Clone, Copy)]
pub struct Purpose {
    id: &'static str,
    name: &'static str,
}

impl Purpose {
    pub const SERVER: Purpose = Purpose { id: "1.3.6.1.5.5.7.3.1", name: "serverAuth" };
    pub const CLIENT: Purpose = Purpose { id: "1.3.6.1.5.5.7.3.2", name: "clientAuth" };
}

/// Dates and keys are parsed on demand, so that a part that is never used cannot get a certificate refused.
pub struct Certificate<'a> {
    pub encoded: &'a [u8],
    pub is_version_1: bool,
    serial: &'a [u8],
    /// The part that the signature covers.
    signed: &'a [u8],
    signature_method: DerFields<'a>,
    signature: &'a [u8],
    pub issuer: Name<'a>,
    validity: DerFields<'a>,
    pub subject: Name<'a>,
    key: DerFields<'a>,
    pub extensions: Extensions<'a>,
}

#[derive(Default)]
pub struct Extensions<'a> {
    pub is_authority: bool,
    pub forbids_signing: bool,
    pub has_name_constraints: bool,
    /// The identifier of an extension that is marked critical and is not understood.
    unknown_critical: Option<String>,
    purposes: Option<DerFields<'a>>,
}

impl<'a> Certificate<'a> {
    pub fn parse(encoded: &'a [u8]) -> Option<Certificate<'a>> {
        let mut outer = DerFields::of_sequence(encoded)?;
        let (signed, signature_method, signature) = (outer.encoded()?, outer.nested(SEQUENCE)?, outer.bytes()?);
        let mut fields = DerFields::of_sequence(signed)?;
        let (version, serial) = (fields.optional(context_tag(0))?, fields.content(INTEGER)?);
        let is_consistent = fields.nested(SEQUENCE)? == signature_method;
        let (issuer, validity) = (Name(fields.encoded()?), fields.nested(SEQUENCE)?);
        let (subject, key) = (Name(fields.encoded()?), fields.nested(SEQUENCE)?);
        let _unique_ids = (fields.optional(0x81)?, fields.optional(0x82)?);
        let extensions = Extensions::parse(fields.optional(context_tag(3))?.optional(SEQUENCE)?)?;
        (is_consistent && fields.is_empty() && outer.is_empty()).then_some(Certificate {
            encoded,
            is_version_1: version.is_empty(),
            serial,
            signed,
            signature_method,
            signature,
            issuer,
            validity,
            subject,
            key,
            extensions,
        })
    }

    /// The words that follow "the certificate" in a message: the subject, or the serial number if the subject is empty.
    pub fn label(&self) -> String {
        if DerFields::of_sequence(self.subject.0).is_some_and(DerFields::is_empty) {
            let digits = self.serial.strip_prefix(&[0]).unwrap_or(self.serial).iter().take(MAX_SERIAL_LEN);
            let serial: String = digits.map(|byte| format!("{byte:02X}")).collect();
            return format!("with serial number {serial} from {}", self.issuer);
        }
        self.subject.to_string()
    }

    pub fn is_self_issued(&self) -> bool {
        self.subject == self.issuer
    }

    pub fn is_signed_by(&self, issuer: &Certificate) -> bool {
        issuer.key().is_ok_and(|key| self.check_signature(&key).is_ok())
    }

    /// This error, like those of the checks below, completes a sentence that starts with the certificate.
    pub fn key(&self) -> Result<PublicKey<'a>, String> {
        PublicKey::parse(self.key)
    }

    pub fn check_signature(&self, issuer_key: &PublicKey) -> Result<(), String> {
        let method = Method::parse(self.signature_method)?;
        issuer_key.verify(method, self.signed, self.signature).map_err(|why| format!("{why} by {}", self.issuer))
    }

    /// `now` is in seconds since 1970.
    pub fn check_dates(&self, now: u64) -> Result<(), String> {
        let mut dates = self.validity;
        match (date(&mut dates), date(&mut dates)) {
            (Some(start), _) if now < start.unix_duration().as_secs() => Err(format!("is not valid before {start}")),
            (_, Some(end)) if now > end.unix_duration().as_secs() => Err(format!("expired at {end}")),
            (Some(_), Some(_)) => Ok(()),
            _ => Err("has dates that are malformed or before 1970".into()),
        }
    }

    /// Checks what must hold for each certificate that a peer sends, whoever issued it.
    pub fn check_for(&self, purpose: Purpose, now: u64) -> Result<(), (CertificateError, String)> {
        self.check_dates(now).map_err(|fault| (CertificateError::Expired, fault))?;
        if let Some(id) = &self.extensions.unknown_critical {
            Err((CertificateError::UnhandledCriticalExtension, format!("has the unknown critical extension {id}")))
        } else {
            self.check_purpose(purpose).map_err(|fault| (CertificateError::InvalidPurpose, fault))
        }
    }

    /// A certificate that lists no purposes allows all.
    pub fn check_purpose(&self, purpose: Purpose) -> Result<(), String> {
        let has_it = |mut listed: DerFields| std::iter::from_fn(|| listed.id()).any(|id| id == purpose.id);
        let is_allowed = self.extensions.purposes.is_none_or(has_it);
        if is_allowed { Ok(()) } else { Err(format!("has an extended key usage without {}", purpose.name)) }
    }
}

fn date(fields: &mut DerFields) -> Option<DateTime> {
    let encoded = fields.encoded()?;
    let short = UtcTime::from_der(encoded).map(|time| time.to_date_time());
    short.or_else(|_| GeneralizedTime::from_der(encoded).map(|time| time.to_date_time())).ok()
}

impl<'a> Extensions<'a> {
    fn parse(mut list: DerFields<'a>) -> Option<Extensions<'a>> {
        let (mut all, mut seen) = (Extensions::default(), Vec::new());
        while !list.is_empty() {
            let mut extension = list.nested(SEQUENCE)?;
            let (id, is_critical, value) = (extension.id()?, extension.flag()?, extension.content(OCTET_STRING)?);
            match id.as_str() {
                // The key usage, whose first bit allows signatures.
                "2.5.29.15" => {
                    all.forbids_signing = DerFields(value).content(BIT_STRING)?.get(1).is_none_or(|&bits| bits < 0x80)
                }
                "2.5.29.19" => all.is_authority = DerFields::of_sequence(value)?.flag()?,
                "2.5.29.30" => all.has_name_constraints = true,
                "2.5.29.37" => all.purposes = Some(DerFields::of_sequence(value)?),
                // Alternative names, CRL distribution points and certificate transparency. None of these limits use.
                "2.5.29.17" | "2.5.29.31" | "1.3.6.1.4.1.11129.2.4.2" => {}
                _ => {
                    all.unknown_critical = all.unknown_critical.or(is_critical.then_some(id));
                    continue;
                }
            }
            // Refuse a repeated extension, since it could undo the first.
            if seen.contains(&id) {
                return None;
            }
            seen.push(id);
        }
        Some(all)
    }
}

/// An encoded subject or issuer. It is displayed quoted, escaped and truncated, because a client chooses it.
#[derive(Clone, Copy, PartialEq)]
pub struct Name<'a>(pub &'a [u8]);

impl Name<'_> {
    /// Adds parts such as `CN=app` to `parts`, until the name ends or is malformed.
    fn list_parts(self, parts: &mut Vec<String>) -> Option<()> {
        let mut sets = DerFields::of_sequence(self.0)?;
        loop {
            let mut part = sets.nested(SET)?.nested(SEQUENCE)?;
            let (id, (_, text)) = (part.id()?, part.any()?);
            let label = match id.as_str() {
                "2.5.4.3" => "CN",
                "2.5.4.6" => "C",
                "2.5.4.7" => "L",
                "2.5.4.8" => "ST",
                "2.5.4.10" => "O",
                "2.5.4.11" => "OU",
                "0.9.2342.19200300.100.1.25" => "DC",
                "1.2.840.113549.1.9.1" => "emailAddress",
                other => other,
            };
            parts.push(format!("{label}={}", String::from_utf8_lossy(&text[..text.len().min(MAX_NAME_LEN)])));
            if parts.len() == MAX_NAME_PARTS {
                return Some(());
            }
        }
    }
}

const MAX_SERIAL_LEN: usize = 20;
const MAX_NAME_LEN: usize = 200;
const MAX_NAME_PARTS: usize = 16;

impl fmt::Display for Name<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut parts = Vec::new();
        self.list_parts(&mut parts);
        write!(f, "{:?}", parts.join(", ").chars().take(MAX_NAME_LEN).collect::<String>())
    }
}
