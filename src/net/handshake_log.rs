//! Telling the operator why TLS handshakes fail, in few enough lines that no client can flood the log.

use std::time::Duration;

use parking_lot::Mutex;
use rustls::{AlertDescription as Alert, Error, InvalidMessage, ProtocolVersion};

use super::certificates;
use crate::time::Instant;

const PERIOD: Duration = Duration::from_secs(60);
const LINES_PER_PERIOD: usize = 20;

/// Some errors of rustls list what a client sent.
const LONGEST_ERROR: usize = 200;

static ALLOWANCE: Mutex<Allowance> = Mutex::new(Allowance::NEW);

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
    let left_out = ALLOWANCE.lock().take(now);
    match left_out {
        None => tracing::debug!("the TLS handshake with {peer} failed: {cause}"),
        Some(0) => tracing::warn!("the TLS handshake with {peer} failed: {cause}"),
        Some(more) => tracing::warn!("the TLS handshake with {peer} failed: {cause}. {more} before it were not logged"),
    }
}

struct Allowance {
    renews_at: Instant,
    lines_left: usize,
    left_out: usize,
}

impl Allowance {
    const NEW: Allowance = Allowance { renews_at: Instant(0), lines_left: 0, left_out: 0 };

    /// If a line may be written, returns how many were left out since the last.
    fn take(&mut self, now: Instant) -> Option<usize> {
        if now >= self.renews_at {
            (self.renews_at, self.lines_left) = (now + PERIOD, LINES_PER_PERIOD);
        }
        if self.lines_left == 0 {
            self.left_out += 1;
            return None;
        }
        self.lines_left -= 1;
        Some(std::mem::take(&mut self.left_out))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_past_the_allowance_are_counted_until_the_next_period() {
        let (mut allowance, start) = (Allowance::NEW, Instant(5));
        assert!((0..LINES_PER_PERIOD).all(|_| allowance.take(start) == Some(0)));
        assert_eq!([start, start + PERIOD / 2].map(|now| allowance.take(now)), [None, None]);
        assert_eq!([start + PERIOD; 2].map(|now| allowance.take(now)), [Some(2), Some(0)]);
    }
}
