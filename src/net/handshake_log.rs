//! Logs why TLS handshakes fail, at a limited rate so that no client can flood the log.

use rustls::{AlertDescription as Alert, Error, InvalidMessage, ProtocolVersion};

use super::certificates;
use crate::logging::LineLimiter;
use crate::time::Instant;

const LINES_PER_MINUTE: usize = 20;

/// Errors are cut to this length, since some of rustls's list what the client sent.
const MAX_ERROR_LEN: usize = 200;

static RATE_LIMIT: LineLimiter = LineLimiter::per_minute(LINES_PER_MINUTE);

/// Describes `error` for the log. Call this on the thread that met the error, before that thread uses rustls again.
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
        other => other.to_string().escape_debug().take(MAX_ERROR_LEN).collect(),
    })
}

/// Failures beyond the rate limit are logged only at the verbose level.
pub fn report(peer: &str, cause: &str, now: Instant) {
    match RATE_LIMIT.take(now) {
        None => tracing::debug!("the TLS handshake with {peer} failed: {cause}"),
        Some(0) => tracing::warn!("the TLS handshake with {peer} failed: {cause}"),
        Some(more) => tracing::warn!("the TLS handshake with {peer} failed: {cause}. {more} before it were not logged"),
    }
}
