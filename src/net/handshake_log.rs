//! Telling the operator why TLS handshakes fail, in few enough lines that no client can flood the log.

use rustls::{AlertDescription as Alert, Error, InvalidMessage, ProtocolVersion};

use super::certificates;
use crate::logging::LineLimiter;
use crate::time::Instant;

const LINES_PER_MINUTE: usize = 20;

/// Some errors of rustls list what a client sent.
const LONGEST_ERROR: usize = 200;

static ALLOWANCE: LineLimiter = LineLimiter::per_minute(LINES_PER_MINUTE);

/// Puts `error` in words. Call it on the thread that met the error, before that uses rustls again.
pub fn cause(error: &Error, version: Option<ProtocolVersion>) -> String {
    certificates::take_cause_of_refusal().unwrap_or_else(|| match error {
        Error::NoCertificatesPresented => {
            let keys =
                if version == Some(ProtocolVersion::TLSv1_2) { "RSA-PSS needs TLS 1.3" } else { "such as Ed448" };
            format!("it showed no certificate. It has none, or one with a key that is not accepted ({keys})")
        }
        Error::AlertReceived(
            alert @ (Alert::BadCertificate
            | Alert::UnsupportedCertificate
            | Alert::CertificateRevoked
            | Alert::CertificateExpired
            | Alert::CertificateUnknown
            | Alert::UnknownCA),
        ) => format!("it refused the certificate in tls-cert-file, with the alert {alert:?}"),
        Error::InvalidMessage(InvalidMessage::InvalidContentType) => "what it sent is not TLS".into(),
        other => other.to_string().escape_debug().take(LONGEST_ERROR).collect(),
    })
}

/// Failures past the allowance are logged only at the verbose level.
pub fn report(peer: &str, cause: &str, now: Instant) {
    match ALLOWANCE.take(now) {
        None => tracing::debug!("the TLS handshake with {peer} failed: {cause}"),
        Some(0) => tracing::warn!("the TLS handshake with {peer} failed: {cause}"),
        Some(more) => tracing::warn!("the TLS handshake with {peer} failed: {cause}. {more} before it were not logged"),
    }
}
